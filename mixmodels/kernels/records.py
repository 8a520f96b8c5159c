"""The bundles of arrays that kernels take and give.

Shapes use n rows, p numeric columns, c categorical columns, L levels over all of those, and
K components. Everything is in standardised units.
"""

from typing import NamedTuple

from mixmodels.arrays import Array


class Rows(NamedTuple):
    """Rows sorted by their pattern of missing numeric cells."""

    values: Array  # (n, p), zero where missing
    codes: Array  # (n, c) int32, an index among all L levels, or -1 where missing
    starts: Array  # (patterns + 1,) the first row of each pattern
    columns: Array  # (patterns, p) int16, the observed columns and then the missing ones
    n_missing: Array  # (patterns,)


class Statistics(NamedTuple):
    """Sufficient statistics of d-vectors, taken about a centre to avoid cancellation."""

    center: Array  # (K, d)
    count: Array  # type: ignore[assignment]  # (K,)
    total: Array  # (K, d)
    scatter: Array  # (K, d, d)
    level_counts: Array  # (L, K), of observed categorical cells
    loglik: Array  # (1,)


class Latents(NamedTuple):
    """One draw of what the rows hide, in the order of `Rows`."""

    labels: Array  # (n,) int32
    completed: Array  # (n, p)
    half_normals: Array  # (n, p) in the skew-normal family, else (n, 0)
    codes: Array  # (n, c), as in `Rows`


class Predictions(NamedTuple):
    """What one set of parameters says about each row, in the order of `Rows`."""

    log_density: Array  # (n,)
    responsibilities: Array  # (n, K)
    means: Array  # (n, p), set in the missing cells


FIXED_SCALE, DIAGONAL_SCALE, WISHART_SCALE = range(3)


class ComponentPrior(NamedTuple):
    """Covariances are InverseWishart(df, S), and a mean's precision is `shrinkage` times its
    component's if that is positive, and otherwise diag(`mean_precision`).

    The shared scale S is fixed, or Wishart(scale_df, inv(diag(scale_rate))), or has that
    distribution's independent gamma diagonal. The joint prior is cut off where a covariance
    minus diag(floor) is not positive definite.
    """

    mean: Array  # (p,)
    mean_precision: Array  # (p,)
    shrinkage: float
    df: float
    scale_kind: int
    scale_df: float
    scale_rate: Array  # (p,)
    floor: Array  # (p,)


DIRICHLET, STICKS, PER_CLASS = range(3)


class DiscretePrior(NamedTuple):
    """The law of the weights, and Dirichlet priors on each categorical column's levels."""

    law: int
    weight_count: float
    class_count: float
    concentration_shape: float
    concentration_rate: float
    level_starts: Array  # (c + 1,); with one weight vector per class, the class is column 0
    level_counts: Array  # (L,)


class GaussianState(NamedTuple):
    """The parameters of a mixture of normals."""

    log_weights: Array  # (K,), over all classes
    log_levels: Array  # (L, K), log p(level | component)
    concentration: Array  # (1,), read by the stick-breaking law alone
    mu: Array  # (K, p)
    cov: Array  # (K, p, p)
    shared_scale: Array  # (p, p)


class Trace(NamedTuple):
    """The draws of one chain. The last five are empty when latents are not kept."""

    parameters: Array  # (draws, all parameters laid end to end)
    counts: Array  # (draws, K)
    loglik: Array  # (draws,)
    labels: Array  # (draws, n) int16, in the table's order
    cells: Array  # (draws, missing cells), in the table's row-major order
    half_normals: Array  # (draws, n, as many as a row has)
    row_at: Array  # (n,) where each of the table's rows stands in `Latents`
    cell_at: Array  # (missing cells, 2) likewise, with the column


class SkewState(NamedTuple):
    """The parameters of a mixture of skew normals. The first three are as in `GaussianState`."""

    log_weights: Array
    log_levels: Array
    concentration: Array
    location: Array  # (K, p)
    skew: Array  # (K, p)
    scale: Array  # (K, p, p)
    shared_scale: Array  # (p, p)
