"""The priors of `families.gaussian.constrained` in PyMC."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mixmodels.arrays import Array
from mixmodels.families.gaussian.constrained import ConstrainedFamily, DiagonalFamily, TiedFamily
from mixmodels.mixtures.declarations import COMPONENT_COLUMN, COMPONENT_MATRIX
from mixmodels.models.matrix_distributions import inverse_wisharts, wishart


def _add_means(family: ConstrainedFamily) -> Any:
    prior = family.full.prior
    units = family.layout.scale
    mean = family.layout.center + units * prior.mean
    return pm.Normal("mu", mean, units / np.sqrt(prior.mean_precision), dims=COMPONENT_COLUMN)


def tied_rows(family: TiedFamily, model: Any) -> Any:
    """Add the components, and return the function that gives the rows' normal distributions."""
    prior = family.full.prior
    units = family.layout.scale
    scale = 2 * wishart("B", prior.scale_df, units**2 / prior.scale_rate / 2, units)
    shared = inverse_wisharts("shared_cov", prior.df, scale, None, prior.floor * units**2, units)
    cov = pm.Deterministic("cov", pt.stack([shared] * family.n_components), dims=COMPONENT_MATRIX)
    mu = _add_means(family)

    def normals(labels: Any, new: bool) -> tuple[Any, Any, float]:
        return mu[labels], cov, 1.0

    return normals


def _draw_variances(shape: Any, scale: Any, size: Any) -> Any:
    return pm.InverseGamma.dist(shape, scale, size=size)


def _variance_logp(value: Any, shape: Any, scale: Any, *, floor: Array) -> Any:
    """The floor cuts off the joint prior, so its normalising constant is left out."""
    return pt.switch(value > floor, pm.logp(pm.InverseGamma.dist(shape, scale), value), -np.inf)


def diagonal_rows(family: DiagonalFamily, model: Any) -> Any:
    """As `tied_rows`."""
    shape = (-1,) * len(family.delta_dims)
    rate = family.delta_rate.reshape(shape) / 2
    floor = family.floor.reshape(shape)
    delta = pm.Gamma("delta", family.full.prior.scale_df / 2, rate, dims=family.delta_dims or None)
    variances = pm.CustomDist(
        "variances",
        family.nu / 2,
        delta / 2,
        dist=_draw_variances,
        logp=partial(_variance_logp, floor=floor),
        support_point=lambda rv, size, shape, scale: pt.full_like(rv, scale / shape + 2 * floor),
        class_name="Variances",
        default_transform=pm.distributions.transforms.log,
        dims=family.variance_dims or None,
    )
    p = family.layout.size
    diagonals = pt.broadcast_to(variances.reshape(family.shape), (family.n_components, p))
    pm.Deterministic("cov", diagonals[..., None] * np.eye(p), dims=COMPONENT_MATRIX)
    mu = _add_means(family)

    def normals(labels: Any, new: bool) -> tuple[Any, Any, float]:
        return mu[labels], diagonals, 1.0

    return normals
