"""Parameters as one vector of square roots, in which any extrapolation stays valid."""

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.mixtures.mixture import Mixture
from mixmodels.mixtures.weights import log_shares


def to_roots(mixture: Mixture, params: Parameters) -> Array:
    pieces = []
    for name, value in sorted(params.items()):
        if name.startswith("log_"):
            value = np.exp(value / 2)
        elif name == mixture.family.matrix:
            # Unlike a Cholesky factor, the symmetric root does not depend on the columns' order.
            variances, axes = np.linalg.eigh(value)
            value = axes * np.sqrt(np.abs(variances))[:, None, :] @ axes.swapaxes(1, 2)
        elif name in ("concentration", "shared_scale"):  # the next M-step sets these
            continue
        pieces.append(value.ravel())
    return np.concatenate(pieces)


def from_roots(mixture: Mixture, vector: Array, like: Parameters) -> Parameters:
    params, start = dict(like), 0
    for name, value in sorted(like.items()):
        if name in ("concentration", "shared_scale"):
            continue
        piece = vector[start : start + value.size].reshape(value.shape)
        start += value.size
        if name == "log_weights":
            piece = log_shares(piece**2)
        elif name == "log_levels":
            for column in mixture.categorical.columns:
                piece[column.levels] = log_shares(piece[column.levels] ** 2, axis=0)
        elif name == mixture.family.matrix:
            piece = piece @ piece.swapaxes(1, 2)
        params[name] = piece
    mixture.family.raise_to_floor(params)
    return params
