"""Parameters as one vector of square roots, in which any extrapolation stays valid."""

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.mixtures.declarations import Space
from mixmodels.mixtures.mixture import Mixture

_KEPT = Space.HYPER, Space.OWN


def to_roots(mixture: Mixture, params: Parameters) -> Array:
    pieces = []
    for each in mixture.parameters.variables:
        value = params[each.name]
        if each.space is Space.LOGS:
            value = np.exp(value / 2)
        elif each.space is Space.POSITIVE:
            value = np.sqrt(value)
        elif each.space is Space.MATRIX:
            # Unlike a Cholesky factor, the symmetric root does not depend on the columns' order.
            variances, axes = np.linalg.eigh(value)
            value = axes * np.sqrt(np.abs(variances))[..., None, :] @ axes.swapaxes(-1, -2)
        pieces.append(value.ravel() * (each.space not in _KEPT))
    return np.concatenate(pieces)


def from_roots(mixture: Mixture, vector: Array, like: Parameters) -> Parameters:
    """Those that the vector lacks are taken from `like`."""
    params = mixture.parameters.views(vector)
    for each in mixture.parameters.variables:
        root = params[each.name]
        if each.space is Space.LOGS:
            params[each.name] = np.log(np.maximum(root**2, 1e-12))
        elif each.space is Space.MATRIX:
            params[each.name] = root @ root.swapaxes(-1, -2)
        elif each.space is Space.POSITIVE:
            params[each.name] = root**2
        elif each.space in _KEPT:
            params[each.name] = like[each.name]
    return mixture.repair(params)
