"""A rising map between a column's numbers and one latent, which is straight between its knots."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixmodels.arrays import Array
from mixmodels.tables.kinds.base import CURVE_POINTS, Curve
from mixmodels.tables.kinds.support import Support

# How far the knots of each tail lie past the observed values, in the latent's units.
TAIL_KNOTS = np.array([0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 5, 10, 60])
# Latents stop this far past them, so that a far value cannot drag its row's gaps without limit.
_FURTHEST = 10.0
_HIGHEST_CURVE = 1e3  # in the column's standard deviations
_LEAST_FLOOR = 1e-6
_LEAST_ROUNDING = 1e-12


def _floor_for(step: float) -> float:
    """The variance under which a fit has collapsed: half of what rounding to a `step` adds."""
    return step**2 / 24


@dataclass(frozen=True, eq=False)
class Transformation:
    support: Support
    numbers: Array  # at the knots, of which each tail has `TAIL_KNOTS`
    latents: Array
    # Whether a floor or a ceiling stands for its own narrow interval, and not for all past it.
    is_tight: bool

    @property
    def observed_ends(self) -> Array:
        """The latents of the lowest and the highest value."""
        return self.latents[[len(TAIL_KNOTS), -1 - len(TAIL_KNOTS)]]

    @property
    def ends(self) -> Array:
        return self.observed_ends + np.array([-_FURTHEST, _FURTHEST])

    def latents_of(self, numbers: Array) -> Array:
        return np.interp(numbers, self.numbers, self.latents)

    def log_slopes(self, latents: Array) -> Array:
        """The log of the map's derivative, from numbers to latents, at these `latents`."""
        piece = self.latents[1:-1].searchsorted(latents, "right")
        with np.errstate(divide="ignore"):
            return np.log(np.diff(self.latents)[piece]) - np.log(np.diff(self.numbers)[piece])

    @cached_property
    def _cuts(self) -> Array:
        """The latents between which each value's interval lies, if it is heavy."""
        cuts = self.latents_of(self.support.edges)
        is_open = np.logical_and(self.support.closed, not self.is_tight)
        cuts[[0, -1]] = np.where(is_open, [-np.inf, np.inf], cuts[[0, -1]])
        return cuts

    def encode(self, limits: Array) -> Array:
        """From limits on the numbers (n, 2) to limits on the latents (n, 2)."""
        latents = self.latents_of(limits).clip(*self.ends)
        if self.support.is_heavy.any():
            nearest, is_taken = self.support.place(limits)
            latents = np.where(is_taken, self._cuts[nearest + np.arange(2)], latents)
        return np.where(np.isinf(limits), limits, latents)

    def decode(self, latents: Array) -> Array:
        return self.support.snap(np.interp(latents, self.latents, self.numbers))

    @cached_property
    def curve(self) -> Curve:
        """What is averaged for a best guess: the number, standardised.

        Over many orders of magnitude the far components would decide a mean, so there it is the
        number's logarithm.
        """
        support = self.support
        low, high = self.ends
        numbers = np.interp(np.linspace(low, high, CURVE_POINTS), self.latents, self.numbers)
        nearest, is_taken = support.place(numbers)
        numbers = np.where(is_taken, support.values[nearest], numbers).clip(*support.limits)
        heights = support.column.standardise(numbers).clip(-_HIGHEST_CURVE, _HIGHEST_CURVE)
        return Curve(self.ends, heights)

    @cached_property
    def floor(self) -> float:
        """The least variance of a component, so that none collapses on ties."""
        gaps = np.diff(self.latents_of(self.support.values))
        has_ties = ((self.support.counts > 1) & ~self.support.is_heavy).any()
        if not has_ties or not len(gaps):
            return _LEAST_FLOOR
        return max(_floor_for(np.median(gaps)), _LEAST_FLOOR)

    @property
    def rounding(self) -> float:
        """The least noise beside factors, which may explain all but the last digit."""
        ends = self.support.values[[0, -1]]
        slope = np.ptp(self.latents_of(ends)) / (np.ptp(ends) or 1.0)
        return float(np.clip(_floor_for(self.support.step * slope), _LEAST_ROUNDING, self.floor))
