"""The values that a column of numbers takes: its grid, its heavy ties, and where it ends."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.limits import is_evident_share, positive_limit, possible_whole
from mixmodels.tables.kinds import Measured, Rules
from mixmodels.tables.kinds.measured import GROSS_OUTLIER

_HEAVY_SHARE, _FEWEST_TIES, _PILE = 0.04, 3, 5
_MOST_LISTED, _MOST_DECIMALS = 25, 6
# Fewer distinct values than this may share a step by chance.
_FEWEST_ON_GRID, _FEWEST_IN_FLAG = 10, 6


def grid_of(values: Array, is_listed: bool) -> tuple[float, int]:
    """The step between distinct `values`, or 0 if they have none, and their decimals."""
    for decimals in range(_MOST_DECIMALS + 1):
        scaled = values * 10.0**decimals
        # The tolerance is a narrow float's rounding, where that is small against a step.
        slack = np.minimum(2e-7 * np.abs(scaled), 0.01)
        if np.abs(scaled).max() < 2**50 and (np.abs(scaled - np.rint(scaled)) <= slack).all():
            step = np.gcd.reduce(np.diff(np.rint(scaled)).astype(np.int64))
            return (
                step if is_listed or len(values) >= _FEWEST_ON_GRID else 1
            ) / 10**decimals, decimals
    return 0.0, 0


def _is_rating(values: Array) -> bool:
    """The usual scales. A count starts at zero, and thins out towards its end."""
    whole = np.array_equal(values, np.arange(values[0], values[0] + min(len(values), 11)))
    return whole and (values[0], values[-1]) in [(0, 10), *((1, top) for top in range(3, 11))]


@dataclass(frozen=True, eq=False)
class Support:
    column: Measured
    values: Array  # the distinct ones that were measured, but for gross outliers
    counts: Array
    below: Array  # how many cells lie under each, censored ones included
    total: int
    step: float
    decimals: int
    is_heavy: Array  # which values stand for an interval
    closed: tuple[bool, bool]  # whether nothing lies past the lowest value, and the highest
    limits: tuple[float, float]  # on fills: the column's bounds, or evident limits within them

    @classmethod
    def of(
        cls, column: Measured, low: Array, high: Array, rules: Rules, is_stated: list[bool]
    ) -> Self:
        """From cells' limits that include the extremes. `is_stated` marks the user's bounds."""
        values, counts = np.unique(low[low == high], return_counts=True)
        tops, bottoms = (
            np.sort(high[(low < high) & (high < np.inf)]),
            np.sort(low[(low < high) & (low > -np.inf)]),
        )
        below = (
            counts.cumsum()
            - counts
            + tops.searchsorted(values, "right")
            + bottoms.searchsorted(values)
        )
        n, is_censored = counts.sum(), np.array([len(tops), len(bottoms)]) > 0
        total = n + len(tops) + len(bottoms)

        is_listed = len(values) <= min(_MOST_LISTED, n / 4) and (counts == 1).sum() <= max(
            2, n / 50
        )
        is_listed &= not is_censored.any()
        step, decimals = grid_of(values, is_listed)
        is_heavy = counts >= max(_HEAVY_SHARE * n, _FEWEST_TIES)
        is_dense = is_listed or 2 * len(values) * step > np.ptp(values)
        ends = counts[[0, -1]]
        closed = (is_heavy[[0, -1]] | (ends >= _PILE)) & (is_dense | (ends > 2 * np.median(counts)))
        is_flag = len(values) == 2 and n >= _FEWEST_IN_FLAG and not is_censored.any()
        closed |= is_flag or (is_listed and _is_rating(values))
        closed = (closed & np.logical_not(is_stated)) | (values[[0, -1]] == column.bounds)
        closed &= ~is_censored & (len(values) > 1)
        closed[0] &= rules.non_negative or is_stated[0] or values[0] != 0
        if step and not decimals and not column.whole:  # fractions are wanted
            step, is_listed, is_heavy[:] = 0.0, False, False
        if total < _FEWEST_ON_GRID or is_censored.any():
            step, decimals = float(column.whole), 0
        is_heavy &= is_dense | (counts > 2 * np.median(counts))
        is_heavy |= is_listed
        is_heavy[[0, -1]] |= closed
        lower, upper = column.bounds
        if lower == 0 < values[0] and not is_stated[0] and not is_censored[0]:
            lower = positive_limit(column, values[0])
        is_free_above = not is_stated[1] and not is_censored[1]
        if is_free_above and is_evident_share(column.label, values, counts):
            upper = min(upper, possible_whole(values))
        return cls(
            column,
            values,
            counts,
            below,
            total,
            step,
            decimals,
            is_heavy,
            (closed[0], closed[1]),
            (lower, upper),
        )

    @property
    def is_flag(self) -> bool:
        return len(self.values) == 2 and all(self.closed)

    @property
    def is_rating(self) -> bool:
        return bool(self.is_heavy.all()) and all(self.closed) and _is_rating(self.values)

    def guess(self, means: Array) -> Array:
        """From standardised conditional means. Of two values, the nearer is the likelier."""
        if self.is_flag:
            return self.snap(self.column.restore(means))
        return self.column.from_standard(means).clip(*self.limits)

    @cached_property
    def edges(self) -> Array:
        """Halfway between neighbouring values, and as far past the outer ones."""
        values = self.values
        middles = values[:-1] + np.diff(values) / 2
        reach = (
            np.full(2, self.step / 2)
            if self.step or len(values) < 2
            else np.diff(values)[[0, -1]] / 2
        )
        return np.concatenate([values[:1] - reach[0], middles, values[-1:] + reach[1]])

    def place(self, numbers: Array) -> tuple[Array, Array]:
        """The nearest value to each number, by its index, and whether that value takes it in."""
        at = self.edges[1:-1].searchsorted(numbers)
        inside = (self.closed[0] | (numbers >= self.edges[0])) & (
            self.closed[1] | (numbers <= self.edges[-1])
        )
        return at, inside & self.is_heavy[at]

    def snap(self, numbers: Array) -> Array:
        """The nearest numbers that the column can hold."""
        lower, upper = self.limits
        origin = self.values[0]
        snapped = numbers
        if self.step:
            fewest, most = (np.array([lower, upper]) - origin) / self.step
            steps = np.rint((numbers - origin) / self.step).clip(
                np.ceil(fewest - 1e-6), np.floor(most + 1e-6)
            )
            snapped = (origin + self.step * steps).round(self.decimals)
        if self.is_heavy.any():
            at, taken = self.place(numbers)
            snapped = np.where(taken, self.values[at], snapped)
        return snapped.clip(lower, upper) + 0.0

    @property
    def description(self) -> str:
        values, counts, (floor, ceiling) = self.values, self.counts, self.closed
        is_count = self.step == 1 and values[0] == 0 and self.column.whole
        if self.total > counts.sum():
            return self.column.description
        if self.is_flag:
            return "flag"
        if self.is_heavy.all() and floor and ceiling and (self.is_rating or not is_count):
            name = "rating" if self.is_rating else "list"
            return f"{name} of {len(values)} values, from {values[0]:g} to {values[-1]:g}"
        is_skewed = (
            np.average((values - self.column.center) ** 3, weights=counts) > self.column.scale**3
        )
        name = "skewed amount" if self.column.logged or is_skewed else "number"
        name = "count" if is_count and len(values) * 4 > values[-1] and not ceiling else name
        piled = counts[[0, -1]] >= max(_FEWEST_TIES, 2 * np.median(counts))
        notes = {
            "many zeros" if values[0] == 0 else f"a floor at {values[0]:g}": floor
            and piled[0]
            and name != "count",
            f"a ceiling at {values[-1]:g}": ceiling and piled[1],
            f"steps of {self.step:g}": self.step > 1.5 * 10.0**-self.decimals,
        }
        found = [note for note, holds in notes.items() if holds]
        return name + " with " * bool(found) + " and ".join(found)


def without_outliers(column: Measured, low: Array, high: Array) -> tuple[Array, Array]:
    """Gross outliers inform nothing. One would otherwise dominate every conditional mean."""
    least, most = column.restore(np.array([-GROSS_OUTLIER, GROSS_OUTLIER]))
    gross = (low == high) & ((low > most) | ((low < least) & (not column.logged)))
    return np.where(gross, -np.inf, low), np.where(gross, np.inf, high)
