"""Log probabilities that a normal vector is positive.

Two and three dimensions use the decompositions of Owen (1956) and Steck (1958), rearranged to keep
their relative accuracy in the tail. More use Genz's (1992) separation of variables on a fixed
lattice, with Botev's (2017) tilt. Nothing is random, and a row's result depends on that row alone.

Errors of the log mass, measured on random problems from the bulk to the far tail. "Nearly singular"
is a smallest eigenvalue of 1e-6. Up to three dimensions they are relative to max(1, |log mass|).

    dimensions    well conditioned      nearly singular
                  median    worst       median    90%      worst
    1 to 3                  1e-14                          6e-11
    4             4e-8      4e-7        2e-7      5e-4     8e-3
    5, 6          3e-7      4e-6        9e-7      2e-3     8e-2
    7, 8          3e-6      2e-4        2e-5      2e-3     5e-2

From four dimensions up the result is smooth in its inputs, except for a jump of the size of the
error where the order of the variables changes.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel
from mixmodels.kernels.normal import positive_part
from mixmodels.kernels.orthant.lattice import LAST_DIMENSION, lattice_rows
from mixmodels.kernels.orthant.slices import WORK_SHAPE
from mixmodels.kernels.orthant.three import trivariate_rows
from mixmodels.kernels.orthant.two import bivariate, split_correlation

MAX_DIMENSION = LAST_DIMENSION
_TOO_WIDE = f"Orthant probabilities are limited to {MAX_DIMENSION} dimensions."


@inner
def _bivariate_rows(
    means: Array, cov: Array, tolerance: float, log_mass: Array, first: Array, second: Array
) -> None:
    """`integrate_rows` in two dimensions."""
    work = np.empty(WORK_SHAPE)
    left_sd = math.sqrt(cov[0, 0])
    right_sd = math.sqrt(cov[1, 1])
    corr, spread = split_correlation(cov[0, 1] / (left_sd * right_sd))
    for row in range(len(means)):
        left = means[row, 0] / left_sd
        right = means[row, 1] / right_sd
        pair = bivariate(left, right, corr, spread, tolerance, work)
        log_mass[row], left_mean, right_mean, left_variance, covariance, right_variance = pair
        if tolerance < math.inf:
            first[row, 0] = left_sd * left_mean
            first[row, 1] = right_sd * right_mean
            second[row, 0, 0] = cov[0, 0] * left_variance
            second[row, 1, 1] = cov[1, 1] * right_variance
            second[row, 0, 1] = second[row, 1, 0] = left_sd * right_sd * covariance


@inner
def integrate_rows(
    means: Array, cov: Array, tolerance: float, log_mass: Array, first: Array, second: Array
) -> None:
    """For u ~ N(means[row], cov), fill `log_mass` (n,) with log P(u > 0).

    Unless `tolerance` is infinite, `first` (n, d) gets the mean and `second` (n, d, d) the
    covariance, given u > 0. `tolerance` bounds the relative rounding error that is accepted from
    Tallis's formulas.
    """
    size = len(cov)
    if size > MAX_DIMENSION:
        raise ValueError(_TOO_WIDE)
    if size > 3:
        lattice_rows(means, cov, tolerance, log_mass, first, second)
    elif size == 3:
        trivariate_rows(means, cov, tolerance, log_mass, first, second)
    elif size == 2:
        _bivariate_rows(means, cov, tolerance, log_mass, first, second)
    elif size == 1:
        sd = math.sqrt(cov[0, 0])
        for row in range(len(means)):
            log_mass[row], mean, variance = positive_part(means[row, 0] / sd)
            if tolerance < math.inf:
                first[row, 0] = sd * mean
                second[row, 0, 0] = cov[0, 0] * variance
    else:
        for row in range(len(means)):
            log_mass[row] = 0.0


@kernel
def log_orthant(means: Array, cov: Array, log_mass: Array) -> None:
    """Fill `log_mass` (n,) with log P(u > 0) for u ~ N(means[row], cov).

    `means` is (n, d) and `cov` (d, d), both finite, with d at most MAX_DIMENSION.
    """
    integrate_rows(means, cov, math.inf, log_mass, np.empty((0, 0)), np.empty((0, 0, 0)))
