"""Moments of a normal vector given that it is positive."""

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import kernel
from mixmodels.kernels.orthant import integrate_rows

_TOLERANCE = 1e-9


@kernel
def truncated_moments(
    means: Array, cov: Array, log_mass: Array, first: Array, second: Array
) -> None:
    """For u ~ N(means[row], cov), fill the log mass and moments of u > 0.

    `means` is (n, d) and `cov` (d, d), both finite, with d at most MAX_DIMENSION. `log_mass` (n,)
    gets log P(u > 0), `first` (n, d) the mean and `second` (n, d, d) the covariance given u > 0.
    """
    integrate_rows(means, cov, _TOLERANCE, log_mass, first, second)
