"""The PyMC variables of `AdaptivePrior`, which `families.adaptive.hyperparameters` explains."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mixmodels.families.adaptive import hyperparameters as constants
from mixmodels.families.adaptive.family import AdaptiveFamily
from mixmodels.mixtures.declarations import COMPONENT_COLUMN, COMPONENT_MATRIX
from mixmodels.models.matrix_distributions import (
    CholeskyTransform,
    bartlett,
    invert_lower,
    log_diagonal,
    wishart,
)


def _inverse_wishart_draw(df: Any, scale: Any, size: Any, *, shape: tuple[int, ...]) -> Any:
    standard = invert_lower(bartlett(df, shape), shape[-1])
    roots = pt.linalg.cholesky(scale) @ standard.swapaxes(-1, -2)
    return roots @ roots.swapaxes(-1, -2)


def _inverse_wishart_logp(value: Any, df: Any, scale: Any, *, p: int) -> Any:
    """Summed over any leading axis. Both `df` and each `scale` may be random."""
    roots = pt.linalg.cholesky(value)
    scale_roots = pt.linalg.cholesky(scale)
    log_gamma = pt.gammaln((df - np.arange(p)) / 2).sum() + p * (p - 1) / 4 * np.log(np.pi)
    logp = df * log_diagonal(scale_roots).sum(-1) - (df + p + 1) * log_diagonal(roots).sum(-1)
    logp -= ((invert_lower(roots, p) @ scale_roots) ** 2).sum((-2, -1)) / 2
    return (logp - df * p / 2 * np.log(2) - log_gamma).sum()


def _anchor_cov(family: AdaptiveFamily) -> Any:
    """An inverse Wishart that is cut off above. As with a floor, prior draws ignore the cut."""
    units = family.layout.scale
    p = len(units)
    most = constants.MOST_ANCHOR_VARIANCE * units**2

    def logp(value: Any, df: Any, scale: Any) -> Any:
        is_within = pt.all(pt.diagonal(value) <= most)
        return pt.switch(is_within, _inverse_wishart_logp(value, df, scale, p=p), -np.inf)

    return pm.CustomDist(
        "anchor_cov",
        np.float64(p + 1),
        np.diag(constants.ANCHOR_RATE * units**2),
        dist=partial(_inverse_wishart_draw, shape=(p, p)),
        logp=logp,
        support_point=lambda rv, size, df, scale: scale / 2,
        signature="(),(p,p)->(p,p)",
        class_name="AnchorCov",
        default_transform=CholeskyTransform(units),
        dims=("column", "column_"),
    )


def _signal_cov(family: AdaptiveFamily) -> Any:
    units = family.layout.scale
    p = len(units)
    extra_df = pm.LogNormal("extra_df", constants.LOG_SHARING_MEANS[0], constants.LOG_SD)
    df = family.least_df + extra_df
    typical = wishart("typical_cov", p + 1, family.prior.variance * units**2 / (p + 1), units)
    evenness = pm.Exponential("evenness", scale=constants.EVENNESS_MEAN, dims="column")
    stretch = pt.sqrt(pm.Beta("narrowing", evenness, 1.0, dims=COMPONENT_COLUMN))
    return pm.CustomDist(
        "signal_cov",
        df,
        df * stretch[:, :, None] * typical * stretch[:, None, :],
        dist=partial(_inverse_wishart_draw, shape=(family.n_components, p, p)),
        logp=partial(_inverse_wishart_logp, p=p),
        support_point=lambda rv, size, df, scale: scale / df,
        signature="(),(k,p,p)->(k,p,p)",
        class_name="SignalCov",
        default_transform=CholeskyTransform(units),
        dims=COMPONENT_MATRIX,
    )


def rows(family: AdaptiveFamily, model: Any) -> Any:
    units = family.layout.scale
    signal_cov = _signal_cov(family)
    floor = np.diag(family.prior.floor * units**2)
    cov = pm.Deterministic("cov", signal_cov + floor, dims=COMPONENT_MATRIX)
    prior_mean = family.layout.center + units * family.prior.mean
    centre = pm.Normal("centre", prior_mean, constants.CENTRE_SD * units, dims="column")
    anchor = pm.MvNormal("anchor", centre, cov=_anchor_cov(family), dims=COMPONENT_COLUMN)
    shrinkage = pm.LogNormal("shrinkage", constants.LOG_SHARING_MEANS[1], constants.LOG_SD)
    mu = pm.MvNormal("mu", anchor, cov=signal_cov / shrinkage, dims=COMPONENT_COLUMN)
    return lambda labels, new: (mu[labels], cov, 1.0)
