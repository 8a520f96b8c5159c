"""Moments of a normal vector given that it is positive.

Up to three dimensions they are Tallis's (1961) formulas or, where those cancel, a quadrature with
positive weights. Above that they are averages over the points that give the mass. Means are
positive, and covariances positive semidefinite to rounding.

Measured errors, relative to the mean and to the product of two truncated standard deviations:

    dimensions    well conditioned, worst    nearly singular, 90% (worst)
                  mean      covariance       mean           covariance
    1 to 3, bulk  2e-13     3e-12            (4e-10)        (1e-9)
    4             4e-6      5e-5             5e-4 (9e-3)    2e-3 (1e-2)
    5, 6          5e-5      8e-4             4e-3 (1e-1)    1e-2 (2e-1)
    7, 8          2e-3      2e-2             5e-3 (2e-1)    2e-2 (7e-1)

In the tail, up to three dimensions, the error is at most about 1e-9 + 1e-15 |log mass|.
"""

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import kernel
from mixmodels.kernels.orthant.probabilities import integrate_rows

# The relative rounding error accepted from Tallis's formulas. With a smaller one, more rows would
# need the slow quadrature.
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
