"""Factor components in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mixmodels.families.factor.adaptive import AdaptiveFactorFamily
from mixmodels.families.factor.conditionals import LOADING_DF
from mixmodels.families.factor.family import NARROW, FactorFamily, covariance
from mixmodels.mixtures.declarations import COMPONENT_COLUMN, COMPONENT_MATRIX

# Where PyMC's chains start each factor's variance. At the prior's mode the factors have vanished,
# and they would take long to grow from there.
_FIRST_FACTOR_VARIANCE = 0.3


def _inverse_gamma(shape: Any, rate: Any, *rest: Any) -> Any:
    return pm.InverseGamma.dist(shape, rate, size=rest[-1])


def _noise_logp(value: Any, shape: Any, rate: Any, floor: Any) -> Any:
    """The log density above the floor. As for matrices, prior draws ignore the floor."""
    return pt.switch(value > floor, pm.logp(pm.InverseGamma.dist(shape, rate), value), -np.inf)


def _add_noise(family: FactorFamily) -> Any:
    """Add the noise variances and their shared scale to the current model."""
    prior = family.prior
    scale = family.layout.scale
    delta = pm.Gamma("delta", prior.scale_df / 2, prior.scale_rate / (2 * scale**2), dims="column")
    return pm.CustomDist(
        "noise",
        prior.df / 2,
        delta / 2,
        prior.floor * scale**2,
        dist=_inverse_gamma,
        logp=_noise_logp,
        support_point=lambda rv, size, shape, rate, floor: pt.full(size, rate / shape + 2 * floor),
        class_name="Noise",
        default_transform=pm.distributions.transforms.log,
        dims=COMPONENT_COLUMN,
    )


def _add_loadings(family: FactorFamily) -> Any:
    """Add the loadings and the variances that shrink them to the current model."""
    variance = pm.CustomDist(
        "factor_variance",
        family.prior.shape,
        family.prior.rate,
        dist=_inverse_gamma,
        support_point=lambda rv, size, *_: pt.full(size, _FIRST_FACTOR_VARIANCE, dtype="float64"),
        class_name="FactorVariance",
        default_transform=pm.distributions.transforms.log,
        dims=("component", "factor"),
    )
    dims = (*COMPONENT_COLUMN, "factor")
    sds = family.layout.scale[:, None] * pt.sqrt(variance)[:, None, :]
    if isinstance(family, AdaptiveFactorFamily):
        sds /= pt.sqrt(pm.Gamma("loading_precision", LOADING_DF / 2, LOADING_DF / 2, dims=dims))
    return pm.Normal("loadings", 0.0, sds, dims=dims)


def rows(family: FactorFamily, model: Any) -> Any:
    """Add the components to the model, and return the function that gives the rows' normals."""
    prior = family.prior
    center = family.layout.center
    scale = family.layout.scale
    noise = _add_noise(family)
    loadings = _add_loadings(family)
    mu = pm.Normal(
        "mu",
        center + scale * prior.mean,
        scale / np.sqrt(prior.mean_precision),
        dims=COMPONENT_COLUMN,
    )
    if len(scale) <= NARROW:
        pm.Deterministic("cov", covariance(loadings, noise, len(scale)), dims=COMPONENT_MATRIX)
    factors = pm.Normal("factors", dims=("row", "factor"))

    def normals(labels: Any, new: bool) -> tuple[Any, Any, float]:
        scores = factors
        if new:
            scores = pm.Normal.dist(shape=(len(model.coords["row"]), family.n_factors))
        # Each row's factors go in its component's slot, so one matrix product serves all rows.
        members = pt.eq(labels[:, None], np.arange(family.n_components))
        slotted = (members[:, :, None] * scores[:, None, :]).reshape((scores.shape[0], -1))
        stacked = loadings.swapaxes(1, 2).reshape((-1, len(scale)))
        return mu[labels] + slotted @ stacked, noise, 1.0

    return normals
