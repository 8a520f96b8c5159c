"""The parameters of normal components, and the redrawing of empty ones."""

import math
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import kernel
from mixmodels.kernels.matrices import (
    above_floor,
    cholesky,
    copy_matrix,
)
from mixmodels.kernels.wishart import draw_inverse_wishart
from mixmodels.mixtures.kernels.covariances import FIXED_SCALE, ComponentPrior, draw_shared_scale


class GaussianState(NamedTuple):
    """The parameters of a mixture of normals."""

    log_weights: Array  # (K,), over all classes
    log_levels: Array  # (L, K), log p(level | component)
    concentration: Array  # (1,), read only under a stick-breaking prior
    mu: Array  # (K, p)
    cov: Array  # (K, p, p)
    shared_scale: Array  # (p, p)


@kernel
def redraw_empty(
    count: Array, state: GaussianState, prior: ComponentPrior, rng: np.random.Generator
) -> None:
    """Draw the shared scale given the occupied components, and the empty ones from their prior.

    Many empty components would hold the shared scale still, since they and it are drawn from each
    other. So this move runs when at least half are empty. It is rejected as a whole if any new
    covariance is below the floor.
    """
    n_components, p = state.mu.shape
    n_occupied = 0
    for k in range(n_components):
        if count[k] > 0.0:
            n_occupied += 1
    if 2 * n_occupied > n_components or prior.scale_kind == FIXED_SCALE:
        return

    # Propose. `cov` first holds the occupied components' covariances, and then the new ones.
    cov = np.zeros((n_components, p, p))
    place = 0
    for k in range(n_components):
        if count[k] > 0.0:
            copy_matrix(state.cov[k], cov[place])
            place += 1
    scale = state.shared_scale.copy()
    draw_shared_scale(cov[:n_occupied], scale, prior, rng)
    for k in range(n_components):
        if count[k] == 0.0:
            copy_matrix(draw_inverse_wishart(prior.df, scale, rng), cov[k])
            if not above_floor(cov[k], prior.floor):
                return

    # Accept. A mean whose prior scales with the covariance must be drawn again with it.
    copy_matrix(scale, state.shared_scale)
    for k in range(n_components):
        if count[k] == 0.0:
            copy_matrix(cov[k], state.cov[k])
            if prior.shrinkage > 0.0:
                root = cholesky(cov[k])
                for j in range(p - 1, -1, -1):
                    noise = rng.standard_normal() / math.sqrt(prior.shrinkage)
                    state.mu[k, j] = prior.mean[j]
                    for i in range(j, p):
                        state.mu[k, i] += root[i, j] * noise
