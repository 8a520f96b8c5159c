"""Weights that are a multinomial logit in a row's covariates (Dayton and Macready, 1988).

The row kernels know one set of weights for all rows. So `log_weights` holds the components' shares
of the whole table, and each row's own weights enter as scores on top of those.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.kernels.records import Statistics
from mixmodels.mixtures.declarations import Variable, Variables
from mixmodels.mixtures.kernels import logit
from mixmodels.mixtures.parts import Block, Objective, Sweep
from mixmodels.mixtures.weights import DirichletWeights, log_shares
from mixmodels.tables.labels import plain_labels

COEFFICIENTS = "coefficients"
TERM = "term"
_DIMS = ("component", TERM)
# A log odds ratio past this, for one sd of a number or for a level, is a sign of separation.
_SEPARATED = 10.0
# The same under the prior, which stops a separated coefficient well short of that.
_SEPARATED_UNDER_PRIOR = 5.5
# This share of the rows is added to the information, which is singular without a prior.
_RIDGE = 1e-10


def design_of(covariates: Array) -> Array:
    """(n, q): the standardised terms, after a one for the intercept."""
    return np.column_stack([np.ones(len(covariates)), covariates])


@dataclass(frozen=True, eq=False)
class LogitWeights(DirichletWeights):
    is_held: bool = False  # whether the M-step leaves the coefficients as they are

    varies_by_row = True
    parameters = (*DirichletWeights.parameters, Variable(COEFFICIENTS, _DIMS, start=0.0))

    def _by_term(self, field: str, of_intercept: float) -> Array:
        values = (value for column in self.layout.covariates for value in getattr(column, field))
        return np.array([of_intercept, *values])

    @cached_property
    def centers(self) -> Array:
        return self._by_term("centers", 0.0)

    @cached_property
    def scales(self) -> Array:
        return self._by_term("scales", 1.0)

    @cached_property
    def reaches(self) -> Array:
        return self._by_term("reaches", 1.0)

    @cached_property
    def terms(self) -> list[str]:
        names = (str(name) for column in self.layout.covariates for name in column.names)
        return plain_labels(["intercept", *names])

    def coordinates(self) -> dict[str, Any]:
        return {TERM: self.terms}

    def start_from(self, counts: Array, params: Parameters) -> None:
        super().start_from(counts, params)
        params[COEFFICIENTS][:, 0] = params["log_weights"] - params["log_weights"].mean()

    def adopt(self, variables: Variables, params: Parameters) -> None:
        if COEFFICIENTS not in variables:
            self.start_from(np.exp(params["log_weights"]), params)

    def row_scores(self, params: Parameters, covariates: Array) -> Array:
        """A row whose covariates are not known has the shares of the whole table."""
        logs = logit.log_probabilities(params[COEFFICIENTS], design_of(covariates))
        if np.isnan(covariates).any():
            logs[np.isnan(covariates).any(1)] = params["log_weights"]
        return logs - params["log_weights"]

    def row_sums(self, params: Parameters, covariates: Array, counts: Array) -> Array:
        """The gradient and the information, laid end to end and cut into lines of K numbers.

        In that form they can travel below `Statistics.level_counts`, and be added up over chunks.
        """
        gradient, information = logit.gradient_and_information(
            params[COEFFICIENTS], design_of(covariates), counts
        )
        return np.concatenate([gradient.ravel(), information.ravel()]).reshape(-1, len(gradient))

    def gradient_and_information(
        self, stats: Statistics, params: Parameters, objective: Objective
    ) -> tuple[Array, Array]:
        """Of the expected log likelihood, with any prior. The gradient is also the objective's."""
        coefficients = params[COEFFICIENTS]
        size = coefficients.size
        # Past the levels' own counts stands what `row_sums` gave.
        sums = stats.level_counts[self.layout.level_starts[-1] :].flatten()
        gradient = sums[:size].reshape(coefficients.shape)
        information = sums[size:].reshape(size, size)
        if objective.use_prior:
            logit.add_prior(coefficients, gradient, information)
            return gradient, information
        return gradient, information + _RIDGE * stats.count.sum() * np.eye(size)

    def maximise(self, stats: Statistics, params: Parameters, objective: Objective) -> bool:
        """One Newton step, which is enough for EM to converge as fast (Lange, 1995)."""
        params["log_weights"] = log_shares(stats.count)
        if not self.is_held:
            gradient, information = self.gradient_and_information(stats, params, objective)
            moved = params[COEFFICIENTS] + logit.safe_step(gradient, information, self.reaches)
            params[COEFFICIENTS] = moved - moved.mean(0)
        return False

    def log_prior(self, params: Parameters) -> float:
        return -(params[COEFFICIENTS] ** 2).sum() / (2 * logit.PRIOR_SD**2)

    def n_parameters(self, objective: Objective) -> int:
        return (self.n_components - 1) * len(self.terms)

    def _draw(self, sweep: Sweep) -> None:
        assert sweep.covariates is not None
        params = sweep.params
        design = design_of(sweep.covariates)
        coefficients = params[COEFFICIENTS]
        logit.draw_coefficients(coefficients, design, sweep.latents.labels, self.reaches, sweep.rng)
        probabilities = np.exp(logit.log_probabilities(coefficients, design))
        params["log_weights"][:] = log_shares(np.ones(len(design)) @ probabilities)

    def blocks(self) -> Iterator[Block]:
        yield Block("weights", (COEFFICIENTS,), self._draw)

    def export(self, params: Parameters) -> Variables:
        """The slopes are in the data's units, and the intercept is at the covariates' means."""
        return super().export(params) | {COEFFICIENTS: (_DIMS, params[COEFFICIENTS] / self.scales)}

    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        params[COEFFICIENTS] = variables[COEFFICIENTS] * self.scales
        if "weights" in variables:
            super().absorb(variables, params)
        else:  # a point of PyMC's lacks them, and any shares give the same rows' weights
            params["log_weights"][...] = -np.log(self.n_components)

    def separation(self, draws: Sequence[Parameters], use_prior: bool) -> str | None:
        slopes = np.array([params[COEFFICIENTS][:, 1:] for params in draws])
        largest = np.median(np.ptp(slopes, axis=1), axis=0)
        limit = _SEPARATED_UNDER_PRIOR if use_prior else _SEPARATED
        terms = [term for term, size in zip(self.terms[1:], largest, strict=True) if size > limit]
        if not terms:
            return None
        consequence = "rest on the prior" if use_prior else "and their standard errors mean little"
        return (
            f"The covariates {terms} separate some components perfectly, or nearly so. Their "
            f"coefficients {consequence}. Merge rare levels, or drop those covariates."
        )
