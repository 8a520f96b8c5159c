"""The values that a column of numbers takes: its grid, its point masses, and where it ends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixmodels.arrays import Array
from mixmodels.tables.kinds.measured import GROSS_OUTLIER, Measured

# The usual rating scales, by their lowest and highest values. A count also starts at zero, but
# thins out towards its end.
_RATING_SCALES = [(0, 10), *((1, top) for top in range(3, 11))]
_GRID_SLACK = 1e-6  # in steps, so that rounding does not put a limit just off the grid


def is_rating_scale(values: Array) -> bool:
    """Whether distinct `values`, in order, are all the points of one of the usual scales."""
    if (values[0], values[-1]) not in _RATING_SCALES:
        return False
    return np.array_equal(values, np.arange(values[0], values[-1] + 1))


@dataclass(frozen=True, eq=False)
class Support:
    """A *heavy* value is a point mass. It takes in all the numbers that are nearest to it."""

    column: Measured
    values: Array  # the distinct ones that were measured, in order, but for gross outliers
    counts: Array  # of the cells with each
    below: Array  # how many cells lie under each, censored ones included
    total: int  # the measured and the censored cells
    step: float  # of the grid on which the values lie, or 0
    decimals: int
    is_heavy: Array
    closed: tuple[bool, bool]  # whether nothing lies past the lowest value, and past the highest
    limits: tuple[float, float]  # on fills: the column's bounds, or evident limits within them

    @property
    def is_binary(self) -> bool:
        return len(self.values) == 2 and all(self.closed)

    @property
    def is_rating(self) -> bool:
        return bool(self.is_heavy.all()) and all(self.closed) and is_rating_scale(self.values)

    @property
    def is_censored(self) -> bool:
        return bool(self.total > self.counts.sum())

    def guess(self, means: Array) -> Array:
        """From standardised conditional means. Of two values, the nearer is the likelier."""
        if self.is_binary:
            return self.snap(self.column.restore(means))
        return self.column.from_standard(means).clip(*self.limits)

    @cached_property
    def edges(self) -> Array:
        """Halfway between neighbouring values, and as far past the outer ones."""
        gaps = np.diff(self.values)
        reach = np.full(2, self.step / 2) if self.step or not len(gaps) else gaps[[0, -1]] / 2
        middles = self.values[:-1] + gaps / 2
        return np.concatenate([self.values[:1] - reach[0], middles, self.values[-1:] + reach[1]])

    def place(self, numbers: Array) -> tuple[Array, Array]:
        """The nearest value to each number, by its index, and whether that value takes it in."""
        nearest = self.edges[1:-1].searchsorted(numbers)
        is_not_below = self.closed[0] | (numbers >= self.edges[0])
        is_not_above = self.closed[1] | (numbers <= self.edges[-1])
        return nearest, is_not_below & is_not_above & self.is_heavy[nearest]

    def snap(self, numbers: Array) -> Array:
        """The nearest numbers that the column can hold."""
        lower, upper = self.limits
        snapped = numbers
        if self.step:
            origin = self.values[0]
            fewest = np.ceil((lower - origin) / self.step - _GRID_SLACK)
            most = np.floor((upper - origin) / self.step + _GRID_SLACK)
            steps = np.rint((numbers - origin) / self.step).clip(fewest, most)
            snapped = (origin + self.step * steps).round(self.decimals)
        if self.is_heavy.any():
            nearest, is_taken = self.place(numbers)
            snapped = np.where(is_taken, self.values[nearest], snapped)
        return snapped.clip(lower, upper) + 0.0  # adding zero turns -0.0 into 0.0


def without_outliers(column: Measured, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Cells' limits, with gross outliers as missing. One would dominate every conditional mean."""
    least, most = column.restore(np.array([-GROSS_OUTLIER, GROSS_OUTLIER]))
    if column.logged:  # zero has no logarithm, and is no outlier for that
        least = -np.inf
    is_gross = (lower == upper) & ((lower > most) | (lower < least))
    return np.where(is_gross, -np.inf, lower), np.where(is_gross, np.inf, upper)
