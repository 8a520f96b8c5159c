"""A column of numbers as one latent, by a rising map that is straight between its knots.

A warp only chooses the latent's scale. The margin is left to the mixture, since one that is fixed
at the observed cells' is biased when gaps depend on other columns (Feldman and Kowal 2024).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from mixmodels.arrays import Array
from mixmodels.imputation.support import Support

PLAIN, LOGARITHMIC, SCORES = range(3)
_KNOT_SPACING = 0.45
_BEYOND = np.array([0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 5, 10, 60])
# The stretch of latents that sets the slope of a tail. Normal scores follow single values at their
# ends, so they need a longer one, lest one stray value make the whole tail steep.
_SMOOTH_SPAN = 0.7
_SCORES_SPAN = 1.7
_REMOTE_LATENT = -3.0  # below which a straight tail gives few enough draws to be left straight
_CURVE_POINTS, _FURTHEST = 2048, 10.0


def _with_tail(numbers: Array, latents: Array, bound: float, span: float) -> tuple[Array, Array]:
    """Go on upwards at the slope of the last `span` of latents, and never reach the `bound`."""
    back = max(latents[-1] - span, latents[0])
    straight = _BEYOND * (numbers[-1] - np.interp(back, latents, numbers)) / (latents[-1] - back)
    room = bound - numbers[-1] if bound > numbers[-1] else np.inf
    # It is straight for half of the room.
    over = np.maximum(straight - room / 2, 0)
    reach = np.minimum(straight, room / 2) + over / (1 + 2 * over / room)
    return np.append(numbers, numbers[-1] + reach), np.append(latents, latents[-1] + _BEYOND)


def _with_positive_tail(support: Support, numbers: Array, latents: Array) -> Array:
    """The `numbers` at the knots, with a lower tail that falls no faster than a log-normal's.

    On its own scale a skewed amount has much of a normal's mass below its smallest value. A
    straight tail would turn all that into numbers near zero, whose logarithms are gross outliers.
    """
    first = len(_BEYOND)  # the knot at which the tail starts
    zero_is_remote = np.interp(support.limits[0], numbers, latents) < _REMOTE_LATENT
    if zero_is_remote or numbers[first] <= 0:
        return numbers
    logs = np.log(support.values)
    mean = np.average(logs, weights=support.counts)
    sd = np.sqrt(np.average((logs - mean) ** 2, weights=support.counts))
    log_normal = numbers[first] * np.exp(sd * (latents[:first] - latents[first]))
    return np.append(np.maximum(numbers[:first], log_normal), numbers[first:])


def _smooth_knots(support: Support, scores: Array, may_bend: bool) -> tuple[Array, Array]:
    """The straight or logarithmic map that comes nearest to the normal `scores`."""
    values, edges, weights = support.values, support.edges, support.counts.astype(float)
    weights[[0, -1]] = np.where(
        support.closed, np.minimum(weights[[0, -1]], 1e-3 + (len(values) < 4)), weights[[0, -1]]
    )
    some = slice(None, None, -(-len(values) // 400))
    points, scores, weights = values[some], scores[some], weights[some] / weights[some].sum()
    is_censored = support.total > support.counts.sum()
    poles = [np.nan]
    if may_bend:
        spread = np.ptp(np.interp([-1, 1], scores, points)) or np.ptp(values)
        away = np.zeros(0) if is_censored else spread * np.array([0.01, 0.03, 0.1, 0.3, 1, 3])
        if edges[0] > 0 or (values[0] > 0 and (is_censored or support.column.logged)):
            poles.append(0.0)
        # Beside a huge number a small distance rounds to nothing, and the log of that is infinite.
        poles += [pole for pole in values[0] - away if pole < values[0]]
        poles += [pole for pole in values[-1] + away if pole > values[-1]]

    def bent(numbers: Array, pole: float) -> Array:
        if np.isnan(pole):
            return (numbers - values[0]) / np.ptp(edges)
        return np.sign(numbers - pole) * np.log(np.abs(numbers - pole))

    table = np.array([bent(points, pole) for pole in poles])
    centers, middle = table @ weights, scores @ weights
    table, scores = table - centers[:, None], scores - middle
    # A far pole can round all the points to one number, which then fits nothing.
    slopes = (table * scores) @ weights / np.maximum(table**2 @ weights, 1e-300)
    misses = 1 - slopes**2 * (table**2 @ weights) / (scores**2 @ weights)
    best = int(
        np.argmin(
            misses
            + (np.array(poles) != 0) * 0.003 * ~np.isnan(poles)
            + ~np.isnan(poles) * 3 / support.total
        )
    )
    pole, slope = poles[best], np.sqrt(scores**2 @ weights / (table[best] ** 2 @ weights))
    ends = middle + slope * (bent(values[[0, -1]], pole) - centers[best])
    if is_censored:  # much of it lies past what was measured
        ends = np.array([min(ends[0], -3.3), max(ends[1], 3.3)]) if pole == 0 else ends
    latents = np.linspace(ends[0], ends[1], 2 if np.isnan(pole) else 100)
    table = centers[best] + (latents - middle) / slope
    side = np.sign(values[0] - pole)
    numbers = (
        values[0] + table * np.ptp(edges) if np.isnan(pole) else pole + side * np.exp(side * table)
    )
    return numbers, latents


def _has_empty_stretch(support: Support) -> bool:
    """Normal scores would close it, and blur the clusters on its two sides."""
    side = max(len(support.values) // 20, 4)
    values = support.values
    if support.is_heavy.all() or len(values) <= 2 * side:
        return False
    return bool(
        (
            np.diff(values[side - 1 : 1 - side])
            > 0.7 * (values[2 * side - 1 :] - values[: 1 - 2 * side])
        ).any()
    )


def _score_knots(support: Support, scores: Array) -> tuple[Array, Array]:
    """A heavy value gets its own share of the normal. The rest is smoothed by having few knots."""
    heavy, below = support.is_heavy, support.below
    wanted = np.linspace(scores[0], scores[-1], 2 + int(np.ptp(scores) / _KNOT_SPACING))
    some = np.unique(np.minimum(scores.searchsorted(wanted), len(scores) - 1))
    some = some[~heavy[some]]
    cuts = np.flatnonzero(np.append(heavy, False) | np.append(False, heavy))
    shares = np.append(below, below[-1] + support.counts[-1])[cuts].clip(0.25, support.total - 0.25)
    numbers = np.append(support.values[some], support.edges[cuts])
    order = np.argsort(numbers)
    return numbers[order], np.append(scores[some], ndtri(shares / support.total))[order]


@dataclass(frozen=True, eq=False)
class Warp:
    support: Support
    numbers: Array
    latents: Array
    is_tight: bool  # whether a floor or ceiling stands for itself alone, and not for all past it

    width, n_answers = 1, 1

    @classmethod
    def of(cls, support: Support, style: int) -> Self:
        scores = ndtri((support.below + support.counts / 2) / support.total)
        is_censored = support.total > support.counts.sum()
        style = LOGARITHMIC if is_censored else style
        span = _SMOOTH_SPAN
        if support.is_flag:
            numbers, latents = (
                support.values,
                ndtri(support.counts[0] / support.total) + np.array([-0.5, 0.5]),
            )
        elif len(scores) < 3 + 2 * is_censored:
            numbers = support.column.restore(latents := np.linspace(-3.0, 3.0, 50))
        elif style == SCORES and not _has_empty_stretch(support):
            numbers, latents = _score_knots(support, scores)
            span = _SCORES_SPAN
        else:
            numbers, latents = _smooth_knots(
                support, scores, style == LOGARITHMIC or support.column.logged
            )
        lower, upper = np.add(support.column.bounds, [-support.step / 2, support.step / 2])
        if is_censored:
            lower, upper = support.column.bounds
        numbers, latents = _with_tail(
            -numbers[::-1], -latents[::-1], np.inf if support.closed[0] else -lower, span
        )
        numbers, latents = _with_tail(
            -numbers[::-1], -latents[::-1], np.inf if support.closed[1] else upper, span
        )
        if support.limits[0] > support.column.bounds[0] and not support.closed[0]:
            numbers = _with_positive_tail(support, numbers, latents)
        return cls(support, numbers, latents, style == PLAIN and not support.is_flag)

    @property
    def observed_ends(self) -> Array:
        """The latents of the lowest and the highest value."""
        return self.latents[[len(_BEYOND), -1 - len(_BEYOND)]]

    @property
    def ends(self) -> Array:
        """Latents stop here, so that a far value cannot drag its row's gaps without limit."""
        return self.observed_ends + np.array([-_FURTHEST, _FURTHEST])

    @cached_property
    def _cuts(self) -> Array:
        cuts = np.interp(self.support.edges, self.numbers, self.latents)
        is_open = np.logical_and(self.support.closed, not self.is_tight)
        cuts[[0, -1]] = np.where(is_open, [-np.inf, np.inf], cuts[[0, -1]])
        return cuts

    def encode(self, limits: Array) -> Array:
        """From limits on the numbers (n, 2) to limits on the latents (n, 1, 2)."""
        latents = np.interp(limits, self.numbers, self.latents).clip(*self.ends)
        if self.support.is_heavy.any():
            at, taken = self.support.place(limits)
            latents = np.where(taken, self._cuts[at + np.arange(2)], latents)
        return np.where(np.isinf(limits), limits, latents)[:, None]

    def decode(self, latents: Array) -> Array:
        return self.support.snap(np.interp(latents[..., 0], self.latents, self.numbers))

    @cached_property
    def curve(self) -> Array:
        """What is averaged for a best guess, at even steps between `ends`. Over many orders of
        magnitude the far components would decide a mean, so there it is the logarithm."""
        support = self.support
        numbers = np.interp(
            np.linspace(self.ends[0], self.ends[1], _CURVE_POINTS), self.latents, self.numbers
        )
        at, taken = support.place(numbers)
        numbers = np.where(taken, support.values[at], numbers).clip(*support.limits)
        return support.column.standardise(numbers).clip(-1e3, 1e3)

    @property
    def floor(self) -> float:
        """The least variance of a component, so that none collapses on ties."""
        gaps = np.diff(np.interp(self.support.values, self.numbers, self.latents))
        is_tied = (self.support.counts > 1) & ~self.support.is_heavy
        return max(np.median(gaps) ** 2 / 24 if is_tied.any() and len(gaps) else 0.0, 1e-6)

    @property
    def rounding(self) -> float:
        """The least noise beside factors, which may explain all but the last digit."""
        ends = self.support.values[[0, -1]]
        slope = np.ptp(np.interp(ends, self.numbers, self.latents)) / (np.ptp(ends) or 1.0)
        return float(np.clip((self.support.step * slope) ** 2 / 24, 1e-12, self.floor))
