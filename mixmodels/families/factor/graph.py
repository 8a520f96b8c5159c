"""Factor components in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mixmodels.families.factor.adaptive import AdaptiveFactorFamily
from mixmodels.families.factor.conditionals import LOADING_DF
from mixmodels.families.factor.family import NARROW, FactorFamily, covariance
from mixmodels.mixtures.declarations import COMPONENT_COLUMN, COMPONENT_MATRIX


def _inverse_gamma(shape: Any, rate: Any, *rest: Any) -> Any:
    return pm.InverseGamma.dist(shape, rate, size=rest[-1])


def _noise_logp(value: Any, shape: Any, rate: Any, floor: Any) -> Any:
    """The floor cuts the joint prior, as it does for matrices, and prior draws ignore it."""
    return pt.switch(value > floor, pm.logp(pm.InverseGamma.dist(shape, rate), value), -np.inf)


def rows(family: FactorFamily, model: Any) -> Any:
    prior, (center, scale) = family.prior, (family.layout.center, family.layout.scale)
    delta = pm.Gamma("delta", prior.scale_df / 2, prior.scale_rate / (2 * scale**2), dims="column")
    noise = pm.CustomDist(
        "noise",
        *(prior.df / 2, delta / 2, prior.floor * scale**2),
        dist=_inverse_gamma,
        logp=_noise_logp,
        support_point=lambda rv, size, shape, rate, floor: pt.full(size, rate / shape + 2 * floor),
        class_name="Noise",
        default_transform=pm.distributions.transforms.log,
        dims=COMPONENT_COLUMN,
    )
    variance = pm.CustomDist(
        "factor_variance",
        *(prior.shape, prior.rate),
        dist=_inverse_gamma,
        # From the prior's mode, where factors have vanished, they would take long to grow.
        support_point=lambda rv, size, *_: pt.full(size, 0.3, dtype="float64"),
        class_name="FactorVariance",
        default_transform=pm.distributions.transforms.log,
        dims=("component", "factor"),
    )
    sds = scale[:, None] * pt.sqrt(variance)[:, None, :]
    if isinstance(family, AdaptiveFactorFamily):
        dims = (*COMPONENT_COLUMN, "factor")
        sds /= pt.sqrt(pm.Gamma("loading_precision", LOADING_DF / 2, LOADING_DF / 2, dims=dims))
    loadings = pm.Normal("loadings", 0.0, sds, dims=(*COMPONENT_COLUMN, "factor"))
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
        own = pm.Normal.dist(shape=(len(model.coords["row"]), family.n_factors)) if new else factors
        members = pt.eq(labels[:, None], np.arange(family.n_components))
        spread = (members[:, :, None] * own[:, None, :]).reshape((own.shape[0], -1))
        return mu[labels] + spread @ loadings.swapaxes(1, 2).reshape((-1, len(scale))), noise, 1.0

    return normals
