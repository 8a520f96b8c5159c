"""The density of a table under a mixture of normals, with its labels and gaps summed out.

The gradient needs no further pass over the rows. By Fisher's identity it is the expected gradient
of the completed rows' log density, and so a function of the E-step's statistics. For a component
with precision Q, expected count N, and expected total T and scatter S of its residuals, it is

    N for the log weight,    Q T for the mean,    (Q S Q - N Q) / 2 for the covariance.
"""

from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.gaussian import varying
from mixmodels.families.gaussian.varying import RowResults, VaryingNormals
from mixmodels.inference.sources import Chunk, MemorySource, add_up
from mixmodels.inference.threads import map_threads
from mixmodels.kernels.checks import check_finite
from mixmodels.kernels.matrices import inverse_each
from mixmodels.kernels.records import Latents, Statistics
from mixmodels.tables.kinds import Cells


class Evaluation(NamedTuple):
    log_density: Array  # (n,)
    gradient: VaryingNormals  # of the weighted sum of the log densities


def _as_doubles(normals: VaryingNormals) -> VaryingNormals:
    """Arrays of one kind, so that the kernels are compiled only once."""
    return VaryingNormals(*(np.require(array, float, ["C", "WRITEABLE"]) for array in normals))


def _is_definite(cov: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(cov)).all())
    except np.linalg.LinAlgError:
        return False


class MarginalTable:
    """A table of numbers (n, p), in which NaN is a gap, sorted by its patterns of gaps."""

    def __init__(self, values: Array) -> None:
        self.values = np.array(values, float)
        self.has_infinity = np.isinf(self.values).any(1)
        finite = np.where(self.has_infinity[:, None], np.nan, self.values)
        cells = Cells.plain(finite, np.zeros((len(finite), 0), np.int32))
        self.chunks = MemorySource.of(cells).chunks if len(finite) else []

    def _check_shapes(self, normals: VaryingNormals) -> None:
        """The kernels check no index."""
        n_rows, p = self.values.shape
        n_components = len(normals.cov)
        w_shape, mu_shape, cov_shape = (array.shape for array in normals)
        if (
            n_components == 0
            or w_shape not in ((1, n_components), (n_rows, n_components))
            or mu_shape not in ((1, n_components, p), (n_rows, n_components, p))
            or cov_shape != (n_components, p, p)
        ):
            raise ValueError(
                f"For {n_rows} rows of {p} columns and K components, w must have the shape (K,) or "
                f"({n_rows}, K), mu (K, {p}) or ({n_rows}, K, {p}), and the covariances "
                f"(K, {p}, {p}). With a first axis for the rows, they have {w_shape} and "
                f"{mu_shape}, and the covariances {cov_shape}."
            )

    def evaluate(self, normals: VaryingNormals, row_weights: Array) -> Evaluation:
        """The log densities are NaN if a covariance is not positive definite."""
        normals = _as_doubles(normals)
        self._check_shapes(normals)
        gradient = VaryingNormals(*map(np.zeros_like, normals))
        log_density = np.full(len(self.values), np.nan)
        if not self.chunks or not _is_definite(normals.cov):
            return Evaluation(log_density, gradient)

        weights_vary = len(normals.log_weights) > 1
        means_vary = len(normals.mu) > 1
        out = RowResults(
            log_density,
            gradient.log_weights if weights_vary else gradient.log_weights[:0],
            gradient.mu if means_vary else gradient.mu[:0],
        )
        row_weights = np.require(row_weights, float, ["C", "WRITEABLE"])

        def of_chunk(chunk: Chunk) -> Statistics:
            return varying.densities_and_statistics(
                chunk.rows, chunk.order, normals, row_weights, out
            )

        stats = add_up(map_threads(of_chunk, self.chunks))
        log_density[np.isnan(log_density) | self.has_infinity] = -np.inf
        precision = inverse_each(normals.cov)
        with np.errstate(all="ignore"):
            if not weights_vary:
                gradient.log_weights[0] = stats.count
            if not means_vary:
                gradient.mu[0] = (precision @ stats.total[..., None])[..., 0]
            expected = precision @ stats.scatter @ precision
            gradient.cov[:] = (expected - stats.count[:, None, None] * precision) / 2
        return Evaluation(log_density, gradient)

    def draw(self, normals: VaryingNormals, rng: np.random.Generator) -> tuple[Array, Array]:
        """The labels (n,) and the completed table (n, p), given the observed cells."""
        normals = _as_doubles(normals)
        self._check_shapes(normals)
        n_rows, p = self.values.shape
        labels = np.empty(n_rows, np.int64)
        residuals = np.empty((n_rows, p))
        for _, rows, order in self.chunks:
            count = len(order)
            latents = Latents(
                np.zeros(count, np.int32), np.zeros((count, p)), np.zeros((count, 0)), rows.codes
            )
            varying.draw_residuals(rows, order, normals, latents, rng)
            labels[order] = latents.labels
            residuals[order] = latents.completed
        check_finite(residuals)
        means = normals.mu[np.arange(n_rows) % len(normals.mu), labels]
        return labels, np.where(np.isnan(self.values), means + residuals, self.values)
