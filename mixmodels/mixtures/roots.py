"""Parameters as one vector of square roots, in which EM can extrapolate its steps.

Squaring any real vector gives positive numbers and positive semidefinite matrices again, so no
extrapolation can leave the parameter space.
"""

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.mixtures.declarations import Space
from mixmodels.mixtures.mixture import Mixture

# Parameters in these spaces are not extrapolated, and are zeros in the vector.
_KEPT = Space.HYPER, Space.OWN
# A probability is raised to this, so that a root of zero has a finite logarithm.
_LEAST_PROBABILITY = 1e-12


def to_roots(mixture: Mixture, params: Parameters) -> Array:
    """All parameters end to end, with square roots in place of those that must be positive."""
    pieces = []
    for variable in mixture.parameters.variables:
        value = params[variable.name]
        if variable.space is Space.LOGS:
            value = np.exp(value / 2)
        elif variable.space is Space.POSITIVE:
            value = np.sqrt(value)
        elif variable.space is Space.MATRIX:
            # Unlike a Cholesky factor, the symmetric root does not depend on the columns' order.
            variances, axes = np.linalg.eigh(value)
            value = axes * np.sqrt(np.abs(variances))[..., None, :] @ axes.swapaxes(-1, -2)
        elif variable.space in _KEPT:
            value = 0.0 * value  # a NaN stays NaN
        pieces.append(value.ravel())
    return np.concatenate(pieces)


def from_roots(mixture: Mixture, vector: Array, like: Parameters) -> Parameters:
    """The inverse of `to_roots`. Parameters that are not extrapolated are taken from `like`."""
    params = mixture.parameters.views(vector)
    for variable in mixture.parameters.variables:
        name = variable.name
        root = params[name]
        if variable.space is Space.LOGS:
            params[name] = np.log(np.maximum(root**2, _LEAST_PROBABILITY))
        elif variable.space is Space.MATRIX:
            params[name] = root @ root.swapaxes(-1, -2)
        elif variable.space is Space.POSITIVE:
            params[name] = root**2
        elif variable.space in _KEPT:
            params[name] = like[name]
    return mixture.repair(params)
