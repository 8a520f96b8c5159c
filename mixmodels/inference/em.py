"""EM from one starting point, accelerated by SQUAREM (Varadhan and Roland 2008)."""

from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.errors import NumericalError
from mixmodels.inference.sources import Source
from mixmodels.kernels.checks import check_finite, checked_arithmetic
from mixmodels.kernels.records import Statistics
from mixmodels.mixtures.capabilities import LongSteps
from mixmodels.mixtures.mixture import Mixture
from mixmodels.mixtures.parts import Objective
from mixmodels.mixtures.roots import from_roots, to_roots


class Point(NamedTuple):
    params: Parameters
    stats: Statistics
    value: float  # the objective, in standardised units
    degenerate: bool


class Optimum(NamedTuple):
    """Where a run ended. `history` and `loglik` are in the data's units."""

    params: Parameters
    objective: Objective
    history: Array
    loglik: float
    converged: bool
    degenerate: bool


class Climb:
    """A run of EM that can be paused, compared with others, and resumed.

    It raises a `NumericalError` if a plain step fails. An extrapolation that fails is thrown away.
    """

    @checked_arithmetic()
    def __init__(
        self, mixture: Mixture, source: Source, objective: Objective, start: Parameters
    ) -> None:
        self.mixture, self.source, self.objective = mixture, source, objective
        # The start may lie outside the covariance family, so its value is no bar to clear.
        self.point = Point(start, source.expect(mixture, start), -np.inf, False)
        self.history: list[float] = []  # the best objective after each pass
        self.converged = self.stalled = False
        self._longest_step, self._calm_cycles, self._is_bold = 1.0, 0, True

    @property
    def rank(self) -> tuple[bool, float]:
        """Any sound optimum beats a degenerate one, whose likelihood means nothing."""
        return not self.point.degenerate, self.point.value

    def _evaluate(self, params: Parameters, degenerate: bool) -> Point:
        stats = self.source.expect(self.mixture, params)
        log_prior = self.mixture.log_prior(params) if self.objective.use_prior else 0
        value = float(stats.loglik[0] + log_prior)
        check_finite(value)  # a failure in the M-step or in the pass makes it NaN
        return Point(params, stats, value, degenerate)

    def _offer(self, stats: Statistics, params: Parameters) -> float:
        """Take an M-step and a pass, and keep the result unless it is worse. Return the gain."""
        point = self._evaluate(*self.mixture.maximise(stats, params, self.objective))
        gain = point.value - self.point.value
        if gain >= 0:
            self.point = point
        self.history.append(self.point.value)
        return gain

    def _leap(self, origin: Parameters) -> None:
        """Extrapolate from the last step and the next, then take an EM step from there."""
        mixture, point = self.mixture, self.point
        onward, _ = mixture.maximise(point.stats, point.params, self.objective)
        first, second, third = (to_roots(mixture, each) for each in (origin, point.params, onward))
        change, bend = second - first, third - 2 * second + first
        step = np.clip(np.sqrt(change @ change / (bend @ bend + 1e-300)), 1.0, self._longest_step)
        bolder: Parameters = {}
        if self._is_bold and isinstance(mixture.family, LongSteps):
            bolder = mixture.family.leap(point.params, onward)
        self.history.append(point.value)
        try:
            with checked_arithmetic():
                if step > 1:
                    onward = from_roots(mixture, first + 2 * step * change + step**2 * bend, onward)
                onward |= bolder
                stats = self.source.expect(mixture, onward)
                check_finite(stats.loglik)
                self._is_bold = self._offer(stats, onward) >= 0
        except NumericalError:
            self._is_bold = False
        if not self._is_bold:
            self._longest_step = max(step / 4, 1.0)
        elif step == self._longest_step:
            self._longest_step *= 4

    @checked_arithmetic()
    def run(self, max_iter: int, tol: float) -> "Climb":
        """Go on to `max_iter` passes in all, or until two cycles in a row gain under `tol`."""
        while len(self.history) < max_iter and not (tol and (self.converged or self.stalled)):
            before = self.point
            gain = self._offer(before.stats, before.params)
            size = max(abs(self.point.value), self.source.n_rows)
            if gain < 0:
                # EM cannot fall. Rounding can, and so can a floor or an approximate integral.
                self.converged, self.stalled = bool(gain > -max(tol, 1e-7) * size), True
                continue
            if max_iter - len(self.history) >= 2 and np.isfinite(before.value):
                self._leap(before.params)
            calm = self.point.value - before.value <= tol * size
            self._calm_cycles = self._calm_cycles + 1 if calm else 0
            self.converged = self._calm_cycles >= 2
        return self

    def optimum(self, log_jacobian: float) -> Optimum:
        point, history = self.point, np.array(self.history) + log_jacobian
        loglik, flags = (
            float(point.stats.loglik[0]) + log_jacobian,
            (self.converged, point.degenerate),
        )
        return Optimum(point.params, self.objective, history, loglik, *map(bool, flags))
