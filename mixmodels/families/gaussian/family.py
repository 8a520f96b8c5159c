"""The family of normal components."""

from collections.abc import Iterator

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.families.gaussian import censored, chain, conditionals, runs, split_merge
from mixmodels.families.gaussian import rows as mixed_rows
from mixmodels.families.gaussian.conditionals import GaussianState
from mixmodels.kernels.lanes import WIDTH
from mixmodels.kernels.orthant.probabilities import MAX_DIMENSION
from mixmodels.kernels.records import Latents, Predictions, Rows, Statistics
from mixmodels.kernels.statistics import labelled_statistics
from mixmodels.kernels.trace import Run
from mixmodels.mixtures.covariance_families import CODES, count_parameters
from mixmodels.mixtures.covariances import SHARED_SCALE, InverseWishartFamily
from mixmodels.mixtures.declarations import COMPONENT_COLUMN, COMPONENT_MATRIX, Space, Variable
from mixmodels.mixtures.kernels import centres
from mixmodels.mixtures.kernels.covariances import draw_covariances
from mixmodels.mixtures.kernels.discrete import DiscretePrior
from mixmodels.mixtures.parts import Block, Objective, Sweep
from mixmodels.tables.patterns import LONG_RUN, SMALL_TABLE, ungroup


def _has_long_runs(rows: Rows) -> bool:
    """A small table would not repay compiling a second kernel."""
    return len(rows.values) > max(SMALL_TABLE, LONG_RUN * len(rows.n_missing))


class GaussianFamily(InverseWishartFamily):
    graph = "mixmodels.families.gaussian.graph:rows"
    centre, matrix, covariance_codes = "mu", "cov", CODES
    max_censored_cells = MAX_DIMENSION
    parameters = (
        Variable("mu", COMPONENT_COLUMN, power=1, located=True),
        Variable("cov", COMPONENT_MATRIX, power=1, space=Space.MATRIX),
        SHARED_SCALE,
    )

    def from_moments(self, mu: Array, cov: Array, lean: Array) -> Parameters:
        return {"mu": mu, "cov": cov}

    def expect(self, rows: Rows, params: Parameters) -> Statistics:
        kernels = runs if _has_long_runs(rows) else mixed_rows
        return kernels.expected_statistics(rows, GaussianState(**params))

    def draw_rows(
        self, rows: Rows, params: Parameters, latents: Latents, rng: np.random.Generator
    ) -> Statistics:
        kernels = runs if _has_long_runs(rows) else mixed_rows
        return kernels.draw_rows(rows, GaussianState(**params), latents, rng)

    def statistics(self, params: Parameters, latents: Latents) -> Statistics:
        mu, n_levels = params["mu"], len(params["log_levels"])
        return labelled_statistics(latents.completed, latents.codes, latents.labels, mu, n_levels)

    def predict(self, rows: Rows, params: Parameters, bounds: Array, out: Predictions) -> None:
        mixed_rows.predict_rows(rows, GaussianState(**params), bounds, out)

    def integrate_censored(self, rows: Rows, params: Parameters, out: Predictions) -> Statistics:
        values, codes, limits = ungroup(rows)
        lower, upper = np.isfinite(limits).transpose(2, 0, 1)
        kinds = censored.MEASURED, censored.ABOVE, censored.BELOW
        known = [~np.isnan(values), lower, upper]
        status = np.select(known, kinds, censored.MISSING).astype(np.int8)
        values = np.select(known, [values, limits[..., 0], limits[..., 1]])
        order = np.lexsort(status.T)
        status, found = status[order], Predictions(*map(np.zeros_like, out))
        # Runs are cut short, since each row's covariances are held until its run ends.
        is_first = np.diff(status, axis=0, prepend=-1).any(1) | (np.arange(len(order)) % 256 == 0)
        runs = status, codes[order], np.append(np.flatnonzero(is_first), len(order))
        stats = censored.expected_statistics(values[order], *runs, GaussianState(**params), found)
        for target, source in zip(out, found, strict=True):
            target[order] = source
        return stats

    def as_normal(self, params: Parameters) -> tuple[Array, Array]:
        return params["mu"], params["cov"]

    def simulate(self, params: Parameters, latents: Latents, rng: np.random.Generator) -> None:
        latents.completed[:] = params["mu"][latents.labels] + self.noise(
            params, latents.labels, rng
        )

    def row_cost(self, exact: bool) -> float:
        return -(-self.n_components // WIDTH) * WIDTH * (self.layout.size**2 + 60)

    def run_chain(
        self, run: Run, params: Parameters, law: DiscretePrior, rng: np.random.Generator
    ) -> None:
        chain.run_sweeps(run, GaussianState(**params), self.prior, law, rng)

    def split_or_merge(self, sweep: Sweep, law: DiscretePrior) -> None:
        state, count = GaussianState(**sweep.params), sweep.stats.count
        split_merge.split_or_merge(sweep.latents, count, state, self.prior, law, sweep.rng)

    def _draw_means(self, sweep: Sweep) -> None:
        params = sweep.params
        centres.draw_means(sweep.stats, params["mu"], params["cov"], self.prior, sweep.rng)

    def _draw_covariances(self, sweep: Sweep) -> None:
        params, stats, prior = sweep.params, sweep.stats, self.prior
        scatter = centres.conditional_scatter(stats, params["mu"], params["shared_scale"], prior)
        draw_covariances(stats.count, scatter, params["cov"], prior, sweep.rng)

    def _redraw_empty(self, sweep: Sweep) -> None:
        conditionals.redraw_empty(
            sweep.stats.count, GaussianState(**sweep.params), self.prior, sweep.rng
        )

    def blocks(self) -> Iterator[Block]:
        yield Block("means", ("mu",), self._draw_means)
        yield Block("covariances", ("cov",), self._draw_covariances)
        yield from self.scale_blocks()
        if self.scale_name:
            yield Block("empty_components", ("mu", "cov", self.scale_name), self._redraw_empty)

    def maximise(self, stats: Statistics, params: Parameters, objective: Objective) -> bool:
        scatter = self.maximise_centres(stats, params, objective)
        return self.maximise_matrices(scatter, stats.count, params, objective)

    def n_parameters(self, objective: Objective) -> int:
        p = self.layout.size
        return self.n_components * p + count_parameters(objective.covariance, self.n_components, p)
