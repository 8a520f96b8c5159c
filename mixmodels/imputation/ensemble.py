"""Combining the members' answers: best guesses from all of them, and draws from one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from mixmodels.arrays import Array
from mixmodels.imputation.agreement import Agreements
from mixmodels.imputation.members import MemberPredictor
from mixmodels.imputation.reweighting import Reweighting
from mixmodels.imputation.scales import Levels, Scale
from mixmodels.inference.threads import map_threads
from mixmodels.mixtures.row_noise import SameForEachRow
from mixmodels.tables.kinds import is_known

Weigh = Callable[[Array], Array]  # from completions (n, draws, columns) to their log weights

_SIMULATED_FOR_EACH_ROW = 6  # new rows, which give the model's side of the reweighting
_RULED_OUT = -200.0  # the log weight of a completion that breaks a rule
_FURTHEST = 1e3  # standard deviations that one draw may count for in a mean


def _winsorised_mean(means: Array) -> Array:
    """Over the first axis, with a quarter at each end drawn in.

    A steep transformation can throw one chain's mean far out.
    """
    ordered = np.sort(means, axis=0)
    trim = len(means) // 4
    return ordered.clip(ordered[trim], ordered[-1 - trim]).mean(0)


def _weighted_expectations(scale: Scale, values: Array, weights: Array) -> Array:
    """What a member's `expectations` would be, from one column's weighted `values` (n, draws)."""
    if not isinstance(scale, Levels):
        standardised = scale.column.standardise(values).clip(-_FURTHEST, _FURTHEST)
        return (weights * standardised).sum(1, keepdims=True)
    n_rows = len(values)
    n_levels = len(scale.counts)
    places = values.astype(int) + n_levels * np.arange(n_rows)[:, None]
    return np.bincount(places.ravel(), weights.ravel(), n_rows * n_levels).reshape(n_rows, -1)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """From cells (n, the model's columns, 2) to values (n, columns). No row affects another."""

    scales: Sequence[Scale]
    agreements: Agreements
    members: Sequence[MemberPredictor]
    n_candidates: int
    reweighting: Reweighting | None = None

    def _best(self, by_column: Sequence[Array], cells: Array) -> Array:
        """From each column's expectations (members, n, its answers)."""
        values = cells[..., 0].copy()
        chances = {}
        for j, (scale, expectations) in enumerate(zip(self.scales, by_column, strict=True)):
            gaps = ~is_known(cells[:, j])
            if isinstance(scale, Levels):
                chances[j] = expectations.mean(0)
                values[gaps, j] = chances[j][gaps].argmax(1)
            else:
                guesses = scale.guess(_winsorised_mean(expectations[:, gaps, 0]))
                values[gaps, j] = guesses.clip(*cells[gaps, j].T)
        self.agreements.mend(values, cells, chances)
        return values

    def guess(self, cells: Array, groups: Array) -> Array:
        """Conditional means, and the most probable levels."""
        cells = self.agreements.narrowed(cells)
        by_member = map_threads(lambda member: member.expectations(cells, groups), self.members)
        return self._best([np.array(column) for column in zip(*by_member, strict=True)], cells)

    def _candidates(
        self, cells: Array, groups: Array, count: int, rng: np.random.Generator | None
    ) -> tuple[Array, Array]:
        """`count` completions from each member, with log weights that exclude the forbidden.

        With no `rng`, a row's completions depend on its own cells alone.
        """
        by_member = [
            member.draw(cells, groups, count, rng or SameForEachRow(number))
            for number, member in enumerate(self.members)
        ]
        values = np.hstack(by_member)
        log_weights = np.zeros(values.shape[:2], np.float32)
        log_weights.flat[self.agreements.broken(values, cells)] = _RULED_OUT
        return values, log_weights

    def weighted_guess(self, cells: Array, groups: Array, weigh: Weigh) -> Array:
        """As `guess`, by importance sampling, for rows of which `weigh` knows more."""
        cells = self.agreements.narrowed(cells)
        count = -(-2 * self.n_candidates**2 // len(self.members))
        values, log_weights = self._candidates(cells, groups, count, None)
        weights = softmax(log_weights + weigh(values), axis=1)
        by_column = [
            _weighted_expectations(scale, values[..., j], weights)[None]
            for j, scale in enumerate(self.scales)
        ]
        return self._best(by_column, cells)

    def reweighted(self, cells: Array, rng: np.random.Generator) -> "Ensemble":
        """Of one member, with a reweighting that is fitted to these rows. They have no groups."""
        no_groups = np.zeros(len(cells), int)
        completed = self.members[0].draw(cells, no_groups, 1, rng)[:, 0]
        flat = Reweighting.choose(self.scales, completed, is_known(cells))
        if flat is None:
            return self
        empty_row = np.tile([-np.inf, np.inf], (1, len(self.scales), 1))
        n_simulated = _SIMULATED_FOR_EACH_ROW * len(cells)
        simulated = self._candidates(empty_row, no_groups[:1], n_simulated, rng)
        completions = self._candidates(cells, no_groups, self.n_candidates, rng)
        return replace(self, reweighting=flat.fit(completions, simulated, rng))

    def weighted_draws(
        self,
        cells: Array,
        groups: Array,
        count: int,
        rng: np.random.Generator | None,
        weigh: Weigh | None,
    ) -> tuple[Array, Array]:
        """`count` completions of narrowed `cells` from each member, and their log weights."""
        values, log_weights = self._candidates(cells, groups, count, rng)
        if self.reweighting:
            log_weights = log_weights + self.reweighting.log_weights(values)
        if weigh:
            log_weights = log_weights + weigh(values)
        return values, log_weights

    def draw(
        self, cells: Array, groups: Array, rng: np.random.Generator, weigh: Weigh | None = None
    ) -> Array:
        """One completion, by importance resampling."""
        cells = self.agreements.narrowed(cells)
        if weigh:  # its weights can be very uneven
            count = self.n_candidates**2
        elif self.reweighting or self.agreements.classes:
            count = self.n_candidates
        else:
            count = 1
        candidates, log_weights = self.weighted_draws(cells, groups, count, rng, weigh)
        chosen = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(1)
        values = candidates[np.arange(len(candidates)), chosen]
        self.agreements.mend(values, cells, {})
        return values
