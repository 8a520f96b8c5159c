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
    concentration: Array  # (1,), read by the stick-breaking law alone
    mu: Array  # (K, p)
    cov: Array  # (K, p, p)
    shared_scale: Array  # (p, p)


@kernel
def redraw_empty(
    count: Array, state: GaussianState, prior: ComponentPrior, rng: np.random.Generator
) -> None:
    """The shared scale given the occupied components, and then the empty ones from their prior.

    It runs where most are empty, and would hold the scale still. A draw below the floor is refused.
    """
    (n_components, p), size = state.mu.shape, 0
    for k in range(n_components):
        size += count[k] > 0.0
    if 2 * size > n_components or prior.scale_kind == FIXED_SCALE:
        return
    cov, scale, at = np.zeros((n_components, p, p)), state.shared_scale.copy(), 0
    for k in range(n_components):
        copy_matrix(state.cov[k], cov[at])
        at += count[k] > 0.0
    draw_shared_scale(cov[:size], scale, prior, rng)
    for k in range(n_components):
        if count[k] == 0.0:
            copy_matrix(draw_inverse_wishart(prior.df, scale, rng), cov[k])
            if not above_floor(cov[k], prior.floor):
                return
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
