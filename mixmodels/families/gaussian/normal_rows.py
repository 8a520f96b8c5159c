"""All that a family of normal components does with rows, whatever its prior."""

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.families.gaussian import censored, filtering, runs
from mixmodels.families.gaussian import rows as mixed_rows
from mixmodels.families.gaussian.conditionals import GaussianState
from mixmodels.kernels.intervals.paths import Normals
from mixmodels.kernels.intervals.readout import Question, Readout
from mixmodels.kernels.lanes import WIDTH
from mixmodels.kernels.orthant.probabilities import MAX_DIMENSION
from mixmodels.kernels.records import Latents, Predictions, Rows, Statistics
from mixmodels.kernels.statistics import labelled_statistics
from mixmodels.mixtures.capabilities import ExactCensoring, Filtering, JointlyNormal
from mixmodels.mixtures.covariances import normal_noise
from mixmodels.mixtures.parts import Family
from mixmodels.mixtures.row_noise import RowNoise, streams
from mixmodels.tables.patterns import LONG_RUN, SMALL_TABLE, ungroup

_NO_SCALE = np.zeros((0, 0))
_LONGEST_CENSORED_RUN = 256  # rows, each of whose covariances is held until its run ends


def _has_long_runs(rows: Rows) -> bool:
    """Whether many rows share each pattern. A small table would not repay a second kernel."""
    return len(rows.values) > max(SMALL_TABLE, LONG_RUN * len(rows.n_missing))


def normal_state(params: Parameters) -> GaussianState:
    """As the row kernels take it. They read no hyperparameter."""
    return GaussianState(
        params["log_weights"],
        params["log_levels"],
        params["concentration"],
        params["mu"],
        params["cov"],
        _NO_SCALE,
    )


def _normals(params: Parameters) -> Normals:
    return Normals(params["log_weights"], params["log_levels"], params["mu"], params["cov"])


class NormalRows(Family, JointlyNormal, ExactCensoring, Filtering):
    """Its parameters include `mu` and `cov`."""

    max_censored_cells = MAX_DIMENSION

    def from_moments(self, mu: Array, cov: Array, lean: Array) -> Parameters:
        return {"mu": mu, "cov": cov}

    def expect(self, rows: Rows, params: Parameters) -> Statistics:
        kernels = runs if _has_long_runs(rows) and not rows.weights.size else mixed_rows
        return kernels.expected_statistics(rows, normal_state(params))

    def draw_rows(
        self, rows: Rows, params: Parameters, latents: Latents, rng: np.random.Generator
    ) -> Statistics:
        kernels = runs if _has_long_runs(rows) else mixed_rows
        return kernels.draw_rows(rows, normal_state(params), latents, rng)

    def statistics(
        self, params: Parameters, latents: Latents, rng: np.random.Generator
    ) -> Statistics:
        n_levels = len(params["log_levels"])
        return labelled_statistics(
            latents.completed, latents.codes, latents.labels, params["mu"], n_levels
        )

    def predict(self, rows: Rows, params: Parameters, bounds: Array, out: Predictions) -> None:
        mixed_rows.predict_rows(rows, normal_state(params), bounds, out)

    def integrate_censored(self, rows: Rows, params: Parameters, out: Predictions) -> Statistics:
        cells = ungroup(rows)
        lower = cells.limits[..., 0]
        upper = cells.limits[..., 1]
        cases = [~np.isnan(cells.values), np.isfinite(lower), np.isfinite(upper)]
        statuses = censored.MEASURED, censored.ABOVE, censored.BELOW
        status = np.select(cases, statuses, censored.MISSING).astype(np.int8)
        values = np.select(cases, [cells.values, lower, upper])

        # The kernel takes runs of rows that have the same status in every cell.
        order = np.lexsort(status.T)
        status = status[order]
        is_first = np.diff(status, axis=0, prepend=-1).any(1)
        is_first |= np.arange(len(order)) % _LONGEST_CENSORED_RUN == 0
        starts = np.append(np.flatnonzero(is_first), len(order))
        in_runs = Predictions(*map(np.zeros_like, out))
        weights = cells.row_weights[order]
        stats = censored.expected_statistics(
            values[order],
            status,
            cells.codes[order],
            weights,
            starts,
            normal_state(params),
            in_runs,
        )
        for target, source in zip(out, in_runs, strict=True):
            target[order] = source
        return stats

    def as_normal(self, params: Parameters) -> tuple[Array, Array]:
        return params["mu"], params["cov"]

    def add_expectations(
        self, question: Question, params: Parameters, readout: Readout, out: Array
    ) -> None:
        filtering.add_expectations(question, _normals(params), readout, out)

    def draw_gaps(
        self, question: Question, params: Parameters, out: Array, noise: RowNoise
    ) -> None:
        normals = _normals(params)
        for span, rng in streams(noise, len(out)):
            filtering.draw_gaps(question.take(span), normals, out[span], rng)

    def simulate(self, params: Parameters, latents: Latents, rng: np.random.Generator) -> None:
        noise = normal_noise(params["cov"], latents.labels, rng)
        latents.completed[:] = params["mu"][latents.labels] + noise

    def row_cost(self, exact: bool) -> float:
        lanes = -(-self.n_components // WIDTH) * WIDTH
        return lanes * (self.layout.size**2 + 60)
