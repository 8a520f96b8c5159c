"""The prior of factor components, and their full conditional distributions.

Each `set_` function draws from its conditional. Given no generator, it takes the mode instead.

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
LOADING_DF = 2.0  # of the loadings' t prior. Fewer let single loadings stand out more
MARGIN = 1.001  # keeps a clipped noise inside the parameter space
# The least variance of a starting factor, in units of the noise. EM cannot grow one from zero.
_LEAST_START_VARIANCE = 0.05


class FactorPrior(NamedTuple):
    """The constants of the prior in this module's docstring, in standardised units."""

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
    """Draw gamma variables, or with no generator take the modes of their logarithms."""
    return shapes / rates if rng is None else rng.standard_gamma(shapes, rates.shape) / rates


def _loading_precisions(params: Parameters) -> Array:
    """The prior precision (K, p, q) of each loading."""
    if "loading_precision" in params:
        local = params["loading_precision"]
    else:
        local = np.ones(params["loadings"].shape)
    return local / params["factor_variance"][:, None]


def set_loading_precision(params: Parameters, rng: Generator) -> None:
    rates = (LOADING_DF + params["loadings"] ** 2 / params["factor_variance"][:, None]) / 2
    params["loading_precision"][:] = _gammas(np.full(rates.shape, (LOADING_DF + 1) / 2), rates, rng)


def set_regressions(
    stats: Statistics, params: Parameters, prior: FactorPrior, rng: Generator, weight: float = 1.0
) -> None:
    """Set the means and loadings together. `weight` multiplies their prior's precision."""
    coefficients = regress_columns(
        stats,
        params["noise"],
        prior.mean - stats.center,
        weight * prior.mean_precision,
        weight * _loading_precisions(params),
        _normals(stats.total[..., 1:].shape, rng),
    )
    params["mu"][:] = stats.center + coefficients[..., 0]
    params["loadings"][:] = coefficients[..., 1:]


def errors(stats: Statistics, params: Parameters) -> tuple[Array, Array]:
    """(K, p): each column's count of rows, and its sum of squared errors."""
    slopes = np.concatenate([(params["mu"] - stats.center)[..., None], params["loadings"]], axis=2)
    grams = stats.scatter[:, : slopes.shape[1]]
    is_shared = grams.shape[1] == 1  # as for completed rows, whose columns share one Gram matrix
    fitted = slopes @ grams[:, 0] if is_shared else (grams @ slopes[..., None])[..., 0]
    squares = stats.total[..., -1] + (slopes * (fitted - 2 * stats.total[..., :-1])).sum(2)
    return np.broadcast_to(grams[..., 0, 0], squares.shape), np.maximum(squares, 0.0)


def set_noise(stats: Statistics, params: Parameters, prior: FactorPrior, rng: Generator) -> None:
    count, squares = errors(stats, params)
    shapes = (count + prior.df) / 2
    rates = (squares + params["delta"]) / 2
    precisions = _gammas(shapes, rates, rng)
    most = np.broadcast_to(1 / prior.floor, rates.shape)
    past = precisions >= most
    if rng is None:
        precisions = np.minimum(precisions, most / MARGIN)
    elif past.any():
        # Noises below the floor are drawn again, by inverting the truncated distribution function.
        shares = gammainc(shapes[past], (rates * most)[past]) * rng.random(past.sum())
        again = gammaincinv(shapes[past], shares) / rates[past]
        precisions[past] = np.where(shares > 1e-300, again, most[past] / MARGIN)
    params["noise"][:] = 1 / precisions


def set_delta(params: Parameters, prior: FactorPrior, rng: Generator) -> None:
    shapes = (prior.scale_df + len(params["noise"]) * prior.df) / 2
    rates = (prior.scale_rate + (1 / params["noise"]).sum(0)) / 2
    params["delta"][:] = _gammas(shapes, rates, rng)


def set_factor_variance(params: Parameters, prior: FactorPrior, rng: Generator) -> None:
    rates = prior.rate + (params.get("loading_precision", 1.0) * params["loadings"] ** 2).sum(1) / 2
    shapes = np.full(rates.shape, prior.shape + len(prior.mean) / 2)
    params["factor_variance"][:] = 1 / _gammas(shapes, rates, rng)


def expand(
    stats: Statistics, params: Parameters, prior: FactorPrior, rng: Generator, weight: float = 1.0
) -> Array:
    """Shift, shear and stretch the factors, and undo that in the parameters (Liu and Wu 1999).

    Many columns pin the factors down, so plain updates would hardly move these directions. Returns
    the affine maps (K, q, 1 + q) from the old factors to the new, with the intercepts first.
    """
    n_components, p, q = params["loadings"].shape
    grams = stats.scatter[:, -1].copy()
    slopes = np.concatenate(
        [(params["mu"] - prior.mean)[:, None], params["loadings"].swapaxes(1, 2)], axis=1
    )
    slopes = np.ascontiguousarray(slopes)
    precisions = weight * _loading_precisions(params)
    normals = _normals((n_components, q, q + 1), rng)
    maps = shear_factors(grams, slopes, weight * prior.mean_precision, precisions, normals)

    # A stretch changes the loadings' prior density. In a draw, its Jacobian cancels that change.
    prior_shape = prior.shape + p / 2 if rng is None else prior.shape
    shapes = stats.count[:, None] / 2 + weight * prior_shape
    rates = np.einsum("kii->ki", grams)[:, 1:] / 2 + weight * prior.rate / params["factor_variance"]
    squared_sizes = _gammas(np.broadcast_to(shapes, rates.shape), rates, rng)
    is_occupied = stats.count[:, None] > 0.5
    sizes = np.sqrt(np.where(is_occupied, squared_sizes, 1.0))
    params["mu"][:] = prior.mean + slopes[:, 0]
    params["loadings"][:] = slopes[:, 1:].swapaxes(1, 2) / sizes[:, None]
    if weight == 1:
        params["factor_variance"][:] /= sizes**2
    return sizes[..., None] * maps[:, 1:]


def principal_loadings(centred: Array, noise: Array, rank: int) -> tuple[Array, Array]:
    """The best loadings (p, rank) for this noise, and each factor's variance in units of it."""
    sds = np.sqrt(noise)
    variances, axes = leading_directions(centred / sds, rank)
    sizes = np.sqrt(np.maximum(variances - 1, _LEAST_START_VARIANCE))
    return sds[:, None] * axes * sizes, variances
