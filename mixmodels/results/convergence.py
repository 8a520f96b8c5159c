"""The standard that chains are held to: rank R-hat and effective draws (Vehtari et al. 2021).

ArviZ takes one quantity at a time, which would cost a default run more than its sweeps do.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri

from mixmodels.arrays import Array
from mixmodels.results.fitted import Fitted

R_HAT, EFFECTIVE_DRAWS = 1.01, 400
FEWEST_DRAWS = 2000  # with fewer in all, chance alone exceeds that R-hat
_MOST_WATCHED, _AT_ONCE = 200, 25
ADVICE = (
    "Sample with a larger thin=. If the chains still disagree, they are in different modes: "
    "compare their log likelihoods, or try fewer components. A model with no terms of yours can "
    "also start from the best estimate, with init=mm.fit_em(model, method='map')."
)


def _normal_scores(halves: Array) -> Array:
    values = halves.reshape(len(halves), -1)
    order, size = values.argsort(1), values.shape[1]
    is_new = np.diff(np.take_along_axis(values, order, 1), prepend=-np.inf, append=np.inf) > 0
    # Ties share the mean of their first and last places.
    firsts = np.maximum.accumulate(is_new[:, :-1] * np.arange(size), axis=1)
    lasts = size - 1 - np.maximum.accumulate(is_new[:, :0:-1] * np.arange(size), axis=1)[:, ::-1]
    scores, table = np.empty(values.shape), ndtri((np.arange(2 * size) / 2 + 0.625) / (size + 0.25))
    np.put_along_axis(scores, order, table[firsts + lasts], 1)
    return scores.reshape(halves.shape)


def _variances(halves: Array) -> tuple[Array, Array]:
    within = halves.var(2, ddof=1).mean(1)
    return within, within * (1 - 1 / halves.shape[2]) + halves.mean(2).var(1, ddof=1)


def _r_hat(halves: Array) -> Array:
    within, total = _variances(halves)
    return np.sqrt(total / within)


def _effective(halves: Array) -> Array:
    """By Geyer's initial monotone sequence."""
    (_, n_halves, n), (within, total) = halves.shape, _variances(halves)
    size = fft.next_fast_len(2 * n)
    power = np.abs(fft.rfft(halves - halves.mean(2, keepdims=True), size)) ** 2
    lagged = fft.irfft(power.mean(1), size)[:, : max((n - 1) // 2, 1) * 2] / n
    rho = 1 - (within[:, None] - lagged) / total[:, None]
    rho[:, 0] = 1.0
    pairs = np.maximum(np.minimum.accumulate(rho[:, ::2] + rho[:, 1::2], axis=1), 0.0)
    last = np.minimum((pairs > 0).sum(1), pairs.shape[1] - 1)
    time = 2 * pairs[:, :-1].sum(1) - 1 + np.maximum(rho[np.arange(len(rho)), 2 * last], 0.0)
    return n_halves * n / np.maximum(time, 1 / np.log10(n_halves * n))


def measures(values: Array) -> tuple[Array, Array, Array]:
    """Rank R-hat, bulk ESS and tail ESS of varying `values` (chain, draw, quantity)."""
    values, half = np.moveaxis(values, 2, 0), values.shape[1] // 2
    halves = np.concatenate([values[..., :half], values[..., -half:]], axis=1)
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95], axis=(1, 2), keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        scores = _normal_scores(halves)
        r_hat = np.fmax(_r_hat(scores), _r_hat(_normal_scores(np.abs(halves - middle))))
        bulk, tail = (
            _effective(scores),
            np.fmin(*(_effective(1.0 * (halves <= end)) for end in (low, high))),
        )
    # A count that rarely varies has no tail to measure.
    return r_hat, bulk, np.where(np.isnan(tail), bulk, tail)


def watched(values: Array) -> Array:
    """(chain, draw, quantity): at most 200 of the entries that vary, evenly spaced."""
    values = values.reshape(*values.shape[:2], -1 if values.size else 0)
    varying = np.flatnonzero(values.max((0, 1)) > values.min((0, 1)))
    count = min(len(varying), _MOST_WATCHED)
    return values[..., varying[np.arange(count) * len(varying) // max(count, 1)]].astype(float)


def label_free(fitted: Fitted) -> Iterator[tuple[str, Array]]:
    """What no relabelling can alter, the cheapest to compute first."""
    is_traced = not np.isnan(fitted.draws.loglik).any()
    yield "occupied components", (fitted.draws.counts > 0).sum(-1)
    if is_traced:
        yield "log likelihood", fitted.draws.loglik
    yield "imputed cells", fitted.imputed_cells
    if not is_traced and (loglik := fitted.total_loglik) is not None:
        yield "log likelihood", loglik


def relabelled(fitted: Fitted) -> Iterator[tuple[str, Array]]:
    """The parameters on which chains must agree, with labels aligned."""
    mixture, draws = fitted.mixture, fitted.aligned
    lasting = mixture.law.lasting(draws.counts)
    for name, (dims, values) in mixture.identified(draws.params).items():
        if "component" in dims:
            values = values.compress(lasting, axis=2 + dims.index("component"))
        yield (
            name,
            values[(..., *np.tril_indices(values.shape[-1]))] if "column_" in dims else values,
        )


class Shortfall(NamedTuple):
    name: str
    r_hat: float
    effective: float

    @property
    def factor(self) -> float:
        """Roughly how many times as long the chains must be."""
        return max(EFFECTIVE_DRAWS / self.effective, (self.r_hat**2 - 1) / (R_HAT**2 - 1))

    def __str__(self) -> str:
        return (
            f"for the {self.name}, R-hat is {self.r_hat:.3f} and there are {self.effective:.0f} "
            f"effective draws, where {R_HAT} and {EFFECTIVE_DRAWS} are wanted"
        )


def shortfall(quantities: Iterator[tuple[str, Array]], slack: float = 1.0) -> Shortfall | None:
    """The first quantities whose chains would have to be over `slack` times as long."""
    for name, values in quantities:
        values = watched(values)
        for first in range(0, values.shape[2], _AT_ONCE):
            r_hat, *sizes = measures(values[..., first : first + _AT_ONCE])
            if (found := Shortfall(name, np.nanmax(r_hat), np.nanmin(sizes))).factor > slack:
                return found
    return None
