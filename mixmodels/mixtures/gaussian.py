"""The family of normal components."""

from collections.abc import Iterator, Mapping

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.kernels import components, gaussian_chain, gaussian_rows, gaussian_runs
from mixmodels.kernels.lanes import WIDTH
from mixmodels.kernels.records import GaussianState, Latents, Predictions, Rows, Statistics
from mixmodels.kernels.statistics import labelled_statistics
from mixmodels.mixtures.covariance_families import count_parameters
from mixmodels.mixtures.covariances import InverseWishartFamily
from mixmodels.mixtures.parts import (
    COMPONENT_COLUMN,
    COMPONENT_MATRIX,
    Block,
    CompiledRun,
    Objective,
    Sweep,
    Variables,
)
from mixmodels.tables.patterns import LONG_RUN, SMALL_TABLE


def as_state(params: Parameters) -> GaussianState:
    return GaussianState(**params)


def _has_long_runs(rows: Rows) -> bool:
    """A small table would not repay compiling a second kernel."""
    return len(rows.values) > max(SMALL_TABLE, LONG_RUN * len(rows.n_missing))


class GaussianFamily(InverseWishartFamily):
    matrix = "cov"
    has_compiled_chain = True

    def from_moments(self, mu: Array, cov: Array, lean: Array) -> Parameters:
        return {"mu": mu, "cov": cov, "shared_scale": self.modal_scale(cov)}

    def expect(self, rows: Rows, params: Parameters) -> Statistics:
        kernels = gaussian_runs if _has_long_runs(rows) else gaussian_rows
        return kernels.expected_statistics(rows, as_state(params))

    def draw_rows(
        self, rows: Rows, params: Parameters, latents: Latents, rng: np.random.Generator
    ) -> Statistics:
        kernels = gaussian_runs if _has_long_runs(rows) else gaussian_rows
        return kernels.draw_rows(rows, as_state(params), latents, rng)

    def statistics(self, params: Parameters, latents: Latents) -> Statistics:
        n_levels = len(params["log_levels"])
        return labelled_statistics(
            latents.completed, latents.codes, latents.labels, params["mu"], n_levels
        )

    def predict(self, rows: Rows, params: Parameters, bounds: Array, out: Predictions) -> None:
        gaussian_rows.predict_rows(rows, as_state(params), bounds, out)

    def row_means(self, params: Parameters, latents: Latents) -> Array:
        return params["mu"][latents.labels]

    def row_cost(self, exact: bool) -> float:
        return -(-self.n_components // WIDTH) * WIDTH * (len(self.layout.numeric) ** 2 + 60)

    def run_chain(self, run: CompiledRun) -> None:
        gaussian_chain.run_sweeps(
            run.rows, as_state(run.params), run.latents, self.prior, *run.rest
        )

    def _draw_means(self, sweep: Sweep) -> None:
        params = sweep.params
        components.draw_means(sweep.stats, params["mu"], params["cov"], self.prior, sweep.rng)

    def _draw_covariances(self, sweep: Sweep) -> None:
        params, stats, prior = sweep.params, sweep.stats, self.prior
        scatter = components.conditional_scatter(stats, params["mu"], params["shared_scale"], prior)
        components.draw_covariances(stats.count, scatter, params["cov"], prior, sweep.rng)

    def blocks(self) -> Iterator[Block]:
        yield Block("means", ("mu",), self._draw_means)
        yield Block("covariances", ("cov",), self._draw_covariances)
        yield from self._scale_blocks()

    def maximise(self, stats: Statistics, params: Parameters, objective: Objective) -> bool:
        prior, scale = self.prior, params["shared_scale"]
        if not objective.use_prior:
            prior, scale = prior._replace(shrinkage=1e-100), np.zeros_like(scale)
        still = np.zeros_like(stats.center)
        params["mu"] = components.conditional_means(stats, params["cov"], prior, still)
        scatter = components.conditional_scatter(stats, params["mu"], scale, prior)
        return self._maximise_matrices(scatter, stats.count, params, objective)

    def log_prior(self, params: Parameters) -> float:
        gap, precision = params["mu"] - self.prior.mean, np.linalg.inv(params["cov"])
        distance = self.prior.shrinkage * np.einsum("ki,kij,kj->", gap, precision, gap)
        distance += (gap**2 * self.prior.mean_precision).sum()
        return self._log_prior_of_matrices(params, precision) - distance / 2

    def n_parameters(self, objective: Objective) -> int:
        p = len(self.layout.numeric)
        return self.n_components * p + count_parameters(objective.covariance, self.n_components, p)

    def export(self, params: Parameters) -> Variables:
        return {
            "mu": (COMPONENT_COLUMN, self.layout.center + self.layout.scale * params["mu"]),
            "cov": (COMPONENT_MATRIX, params["cov"] * self.area),
        } | self._export_scale(params)

    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        params["mu"] = (variables["mu"] - self.layout.center) / self.layout.scale
        self._absorb_matrices(variables, params)
