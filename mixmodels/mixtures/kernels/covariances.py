"""The conditionals of inverse Wishart matrices, and of their shared scale.

They are Proposition 4 of Lin, Lee and Ho (2006), widened to take in the normal-inverse-Wishart
priors of Zhang and Everson (2004) and of Masmela-Caita, Paiva Galletti and Prates. Gibbs draws
from them and MAP takes their modes.
"""

from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import kernel
from mixmodels.kernels.failures import draw_gamma
from mixmodels.kernels.matrices import above_floor, copy_matrix, inverse
from mixmodels.kernels.wishart import draw_wishart, update_above_floor

FIXED_SCALE, DIAGONAL_SCALE, WISHART_SCALE = range(3)


class ComponentPrior(NamedTuple):
    """The prior of the components' means and covariances.

    Each covariance is InverseWishart(df, S). Each mean is normal. If `shrinkage` is positive, its
    precision is `shrinkage` times its component's. Otherwise it is diag(`mean_precision`).

    `scale_kind` says whether the shared scale S is fixed, or is Wishart(scale_df,
    inv(diag(scale_rate))), or is diagonal with that distribution's independent gamma entries. The
    joint prior is cut off where a covariance minus diag(floor) is not positive definite.
    """

    mean: Array  # (p,)
    mean_precision: Array  # (p,)
    shrinkage: float
    df: float
    scale_kind: int
    scale_df: float
    anchor_df: Array  # (p,) added to `scale_df` for a diagonal entry that the data cannot fix
    scale_rate: Array  # (p,)
    floor: Array  # (p,)


@kernel
def conditional_scale_rate(cov: Array, prior: ComponentPrior) -> Array:
    """The inverse scale (p, p) of the shared scale's Wishart conditional.

    That conditional has scale_df + K df degrees of freedom.
    """
    p = cov.shape[1]
    rate = np.zeros((p, p))
    for i in range(p):
        rate[i, i] = prior.scale_rate[i]
    for k in range(len(cov)):
        precision = inverse(cov[k])
        for i in range(p):
            for j in range(p):
                rate[i, j] += precision[i, j]
    return rate


@kernel
def draw_covariances(
    count: Array, scatter: Array, cov: Array, prior: ComponentPrior, rng: np.random.Generator
) -> None:
    """Update `cov` (K, p, p), given the counts and the `scatter` from `conditional_scatter`."""
    # A mean whose prior scales with the covariance counts as one more row.
    df = prior.df + (1.0 if prior.shrinkage > 0.0 else 0.0)
    for k in range(len(cov)):
        update_above_floor(cov[k], df + count[k], scatter[k], prior.floor, rng)


@kernel
def draw_shared_scale(
    cov: Array, shared_scale: Array, prior: ComponentPrior, rng: np.random.Generator
) -> None:
    """Overwrite `shared_scale` with a draw given the covariances, unless it is fixed."""
    df = prior.scale_df + len(cov) * prior.df
    if prior.scale_kind == WISHART_SCALE:
        copy_matrix(draw_wishart(df, conditional_scale_rate(cov, prior), rng), shared_scale)
    elif prior.scale_kind == DIAGONAL_SCALE:
        rate = conditional_scale_rate(cov, prior)
        for i in range(len(rate)):
            shape = 0.5 * (df + prior.anchor_df[i])
            shared_scale[i, i] = 2.0 * draw_gamma(shape, rng) / rate[i, i]


@kernel
def all_above_floor(cov: Array, floor: Array) -> bool:
    """Whether cov[k] - diag(floor) is positive definite for every k."""
    above = True
    for k in range(len(cov)):
        if not above_floor(cov[k], floor):
            above = False
    return above
