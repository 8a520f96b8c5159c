"""Wishart draws, and inverse Wishart draws that respect a floor on the covariance.

All use Bartlett's decomposition, which builds a Wishart matrix from a triangular factor of
independent chi and normal entries.
"""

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

# The Metropolis steps that follow a draw below the floor. More would mix better, and take longer.
_SMALL_STEPS = 2
# A column of Bartlett's factor is kept if the floor is more than about this share of the variance
# that goes with it. A higher share redraws more columns, but more proposals then break the floor.
_NEAR_FLOOR = 0.5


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
    """The inverse Wishart draw for a Bartlett factor, given the Cholesky `root` of the scale."""
    return square(multiply_lower(root, invert_lower(bartlett)))


@inner
def draw_wishart(df: float, rate: Array, rng: np.random.Generator) -> Array:
    """A draw from Wishart(df, inv(rate))."""
    bartlett = _bartlett(len(rate), df, rng)
    return gram(multiply_lower(bartlett, invert_lower(cholesky(rate))))


@inner
def draw_inverse_wishart(df: float, scale: Array, rng: np.random.Generator) -> Array:
    return _covariance(cholesky(scale), _bartlett(len(scale), df, rng))


@inner
def update_above_floor(
    cov: Array, df: float, scale: Array, floor: Array, rng: np.random.Generator
) -> None:
    """Update `cov` by a Markov step whose target is the inverse Wishart, cut off at the floor.

    A plain draw is exact when it lands above the floor. Whether it does is independent of `cov`,
    so any other valid step may run when it does not. Without such a step, tied values in one
    column would freeze the whole matrix. The step used here first redraws the columns of
    Bartlett's factor that are far from the floor, and then makes small Metropolis moves in all.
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
    current = multiply_lower(invert_lower(cholesky(cov)), root)  # the Bartlett factor of `cov`
    for attempt in range(1 + _SMALL_STEPS):
        trial = _bartlett(size, df, rng)
        step = df ** -rng.random()  # log-uniform between 1 / df and 1
        log_ratio = 0.0
        if attempt == 0:
            # Keep the columns near the floor. The others are fresh draws, and so need no ratio.
            for j in range(size):
                nearness = 0.0
                for i in range(j + 1):
                    nearness += df * floor[i] * whitener[j, i] ** 2
                if nearness > _NEAR_FLOOR:
                    for i in range(j, size):
                        trial[i, j] = current[i, j]
        else:
            for j in range(size):
                # The diagonal entry takes a random walk in its logarithm.
                log_change = step * rng.standard_normal() / math.sqrt(df)
                trial[j, j] = current[j, j] * math.exp(log_change)
                log_ratio += (df - size + 1 + j) * log_change
                log_ratio -= 0.5 * (trial[j, j] ** 2 - current[j, j] ** 2)
                # This autoregression is reversible for a standard normal, and so needs no ratio.
                for i in range(j + 1, size):
                    trial[i, j] = math.sqrt(1.0 - step * step) * current[i, j] + step * trial[i, j]
        proposal = _covariance(root, trial)
        if math.log(rng.random()) < log_ratio and above_floor(proposal, floor):
            current = trial
            copy_matrix(proposal, cov)
