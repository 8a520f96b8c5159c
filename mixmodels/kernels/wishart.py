"""Wishart draws, and inverse Wishart draws that respect a floor on the covariance."""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner
from mixmodels.kernels.failures import draw_gamma
from mixmodels.kernels.matrices import (
    above_floor,
    cholesky,
    copy_matrix,
    gram,
    invert_lower,
    multiply_lower,
    square,
)


@inner
def _bartlett(size: int, df: float, rng: np.random.Generator) -> Array:
    """A lower triangular A of independent entries, such that A'A is Wishart(df, I)."""
    result = np.zeros((size, size))
    for i in range(size):
        result[i, i] = math.sqrt(2.0 * draw_gamma(0.5 * (df - size + 1 + i), rng))
        for j in range(i):
            result[i, j] = rng.standard_normal()
    return result


@inner
def _covariance(root: Array, bartlett: Array) -> Array:
    return square(multiply_lower(root, invert_lower(bartlett)))


@inner
def draw_wishart(df: float, rate: Array, rng: np.random.Generator) -> Array:
    return gram(multiply_lower(_bartlett(len(rate), df, rng), invert_lower(cholesky(rate))))


@inner
def draw_inverse_wishart(df: float, scale: Array, rng: np.random.Generator) -> Array:
    return _covariance(cholesky(scale), _bartlett(len(scale), df, rng))


@inner
def update_above_floor(
    cov: Array, df: float, scale: Array, floor: Array, rng: np.random.Generator
) -> None:
    """Move `cov` by a kernel that keeps the inverse Wishart, cut off at the floor, invariant.

    A plain draw is exact when it lands above the floor. Whether it does is independent of `cov`,
    so any other valid kernel may run when it does not. Without one, tied values would freeze
    the whole matrix. Ours redraws the columns of Bartlett's factor that are far from the floor,
    and then takes small Metropolis steps in all of them.
    """
    proposal = draw_inverse_wishart(df, scale, rng)
    if above_floor(proposal, floor):
        copy_matrix(proposal, cov)
        return
    size = len(cov)
    root = cholesky(scale)
    if math.isnan(root[-1, -1]):
        # Every step below would be refused, and the chain would keep its old matrix in silence.
        cov.fill(math.nan)
        return
    whitener = invert_lower(root)
    current = multiply_lower(invert_lower(cholesky(cov)), root)
    for attempt in range(3):
        trial = _bartlett(size, df, rng)
        step, log_ratio = df ** -rng.random(), 0.0
        for j in range(size):
            if attempt == 0:
                nearness = 0.0
                for i in range(j + 1):
                    nearness += df * floor[i] * whitener[j, i] ** 2
                if nearness > 0.5:
                    for i in range(j, size):
                        trial[i, j] = current[i, j]
                continue
            log_change = step * rng.standard_normal() / math.sqrt(df)
            trial[j, j] = current[j, j] * math.exp(log_change)
            log_ratio += (df - size + 1 + j) * log_change
            log_ratio -= 0.5 * (trial[j, j] ** 2 - current[j, j] ** 2)
            for i in range(j + 1, size):  # reversible for a standard normal, so no ratio
                trial[i, j] = math.sqrt(1.0 - step * step) * current[i, j] + step * trial[i, j]
        proposal = _covariance(root, trial)
        if math.log(rng.random()) < log_ratio and above_floor(proposal, floor):
            current = trial
            copy_matrix(proposal, cov)
