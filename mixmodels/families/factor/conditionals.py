"""The prior of factor components, and their conditionals. With no generator each gives its mode.

mu[k, j] ~ N(mean, 1 / mean_precision)     loadings[k, j, h] ~ N(0, factor_variance[k, h])
noise[k, j] ~ InvGamma(df / 2, delta[j] / 2), above the floor
delta[j] ~ Gamma(scale_df / 2, scale_rate / 2)     factor_variance ~ InvGamma(shape, rate)

Under `AdaptivePrior` each loading also has a gamma `loading_precision`. Its prior is then a t,
under which a factor can belong to a few columns among many.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv

from mixmodels.arrays import Array, Parameters
from mixmodels.families.factor.kernels import regress_columns, shear_factors
from mixmodels.kernels.directions import leading_directions
from mixmodels.kernels.records import Statistics

Generator = np.random.Generator | None
LOADING_DF = 2.0
MARGIN = 1.001  # keeps a clipped noise inside the parameter space


class FactorPrior(NamedTuple):
    mean: Array  # (p,)
    mean_precision: Array  # (p,)
    df: float
    scale_df: Array  # (p,)
    scale_rate: Array  # (p,)
    floor: Array  # (p,)
    shape: float
    rate: float


def _normals(shape: tuple[int, ...], rng: Generator) -> Array:
    return np.zeros(shape) if rng is None else rng.standard_normal(shape)


def _gammas(shapes: Array, rates: Array, rng: Generator) -> Array:
    """The mode is that of the logarithm."""
    return shapes / rates if rng is None else rng.standard_gamma(shapes, rates.shape) / rates


def _loading_precisions(params: Parameters) -> Array:
    local = (
        params["loading_precision"]
        if "loading_precision" in params
        else np.ones(params["loadings"].shape)
    )
    return local / params["factor_variance"][:, None]


def set_loading_precision(params: Parameters, rng: Generator) -> None:
    rates = (LOADING_DF + params["loadings"] ** 2 / params["factor_variance"][:, None]) / 2
    params["loading_precision"][:] = _gammas(np.full(rates.shape, (LOADING_DF + 1) / 2), rates, rng)


def set_regressions(
    stats: Statistics, params: Parameters, prior: FactorPrior, rng: Generator, weight: float = 1.0
) -> None:
    """The means and loadings together. `weight` multiplies their prior's precision."""
    precisions = weight * prior.mean_precision, weight * _loading_precisions(params)
    normals = _normals(stats.total[..., 1:].shape, rng)
    found = regress_columns(stats, params["noise"], prior.mean - stats.center, *precisions, normals)
    params["mu"][:], params["loadings"][:] = stats.center + found[..., 0], found[..., 1:]


def errors(stats: Statistics, params: Parameters) -> tuple[Array, Array]:
    """(K, p): each column's count of rows, and its sum of squared errors."""
    slopes = np.concatenate([(params["mu"] - stats.center)[..., None], params["loadings"]], axis=2)
    grams = stats.scatter[:, : slopes.shape[1]]
    fitted = slopes @ grams[:, 0] if grams.shape[1] == 1 else (grams @ slopes[..., None])[..., 0]
    squares = stats.total[..., -1] + (slopes * (fitted - 2 * stats.total[..., :-1])).sum(2)
    return np.broadcast_to(grams[..., 0, 0], squares.shape), np.maximum(squares, 0.0)


def set_noise(stats: Statistics, params: Parameters, prior: FactorPrior, rng: Generator) -> None:
    count, squares = errors(stats, params)
    shapes, rates = (count + prior.df) / 2, (squares + params["delta"]) / 2
    precisions, most = _gammas(shapes, rates, rng), np.broadcast_to(1 / prior.floor, rates.shape)
    if rng is None:
        precisions = np.minimum(precisions, most / MARGIN)
    elif (past := precisions >= most).any():  # those are drawn again, by inversion
        shares = gammainc(shapes[past], (rates * most)[past]) * rng.random(past.sum())
        again = gammaincinv(shapes[past], shares) / rates[past]
        precisions[past] = np.where(shares > 1e-300, again, most[past] / MARGIN)
    params["noise"][:] = 1 / precisions


def set_delta(params: Parameters, prior: FactorPrior, rng: Generator) -> None:
    shapes = (prior.scale_df + len(params["noise"]) * prior.df) / 2
    params["delta"][:] = _gammas(shapes, (prior.scale_rate + (1 / params["noise"]).sum(0)) / 2, rng)


def set_factor_variance(params: Parameters, prior: FactorPrior, rng: Generator) -> None:
    rates = prior.rate + (params.get("loading_precision", 1.0) * params["loadings"] ** 2).sum(1) / 2
    shapes = np.full(rates.shape, prior.shape + len(prior.mean) / 2)
    params["factor_variance"][:] = 1 / _gammas(shapes, rates, rng)


def expand(
    stats: Statistics, params: Parameters, prior: FactorPrior, rng: Generator, weight: float = 1.0
) -> Array:
    """Shift, shear and stretch the factors, and undo that in the parameters (Liu and Wu 1999).

    Many columns pin the factors down, so plain updates would hardly move these directions. Returns
    the maps (K, q, 1 + q) from a one and the old factors to the new.
    """
    grams, (n_components, p, q) = stats.scatter[:, -1].copy(), params["loadings"].shape
    slopes = np.concatenate(
        [(params["mu"] - prior.mean)[:, None], params["loadings"].swapaxes(1, 2)], axis=1
    )
    slopes, precisions = np.ascontiguousarray(slopes), weight * _loading_precisions(params)
    normals = _normals((n_components, q, q + 1), rng)
    maps = shear_factors(grams, slopes, weight * prior.mean_precision, precisions, normals)
    # A draw moves the loadings' mass as well as their density, and the two cancel.
    shapes = stats.count[:, None] / 2 + weight * (prior.shape + (p / 2 if rng is None else 0))
    rates = np.einsum("kii->ki", grams)[:, 1:] / 2 + weight * prior.rate / params["factor_variance"]
    sizes = np.sqrt(
        np.where(stats.count[:, None] > 0.5, _gammas(shapes + 0 * rates, rates, rng), 1.0)
    )
    params["mu"][:] = prior.mean + slopes[:, 0]
    params["loadings"][:] = slopes[:, 1:].swapaxes(1, 2) / sizes[:, None]
    params["factor_variance"][:] /= sizes**2 if weight == 1 else 1.0
    return sizes[..., None] * maps[:, 1:]


def principal_loadings(centred: Array, noise: Array, rank: int) -> tuple[Array, Array]:
    """The best loadings (p, rank) for this noise, and each factor's variance in units of it."""
    sds = np.sqrt(noise)
    variances, axes = leading_directions(centred / sds, rank)
    return sds[:, None] * axes * np.sqrt(np.maximum(variances - 1, 0.05)), variances
