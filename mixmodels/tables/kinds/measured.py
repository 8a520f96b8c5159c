"""Columns of measured numbers."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError, warn
from mixmodels.tables.detection import finite_numbers, holds_numbers, is_whole
from mixmodels.tables.kinds.base import UNBOUNDED, Cells, Numeric, Rules, Series

GROSS_OUTLIER = 100.0  # in units of a column's scale, from its centre
# The limits on the floor under a component's standardised variance. A lower floor allows tighter
# clusters, and also lets a component collapse further on ties.
_SMALLEST_FLOOR = 1e-8
_LARGEST_FLOOR = 1e-2
# If this share of a column lies exactly at its lower bound, that is taken as a point mass.
_POINT_MASS_SHARE = 0.03
# A column spans orders of magnitude if its high quantile is over these multiples of its low
# quantile and of its median. Lower ratios would take more columns in logs.
_HIGH_OVER_LOW = 300
_HIGH_OVER_MEDIAN = 15
# The bulk of a column leaves out one value in this many at each end, and at least one value if the
# column has `_FEWEST_TO_TRIM`. More trimming withstands more outliers, and may cut off a cluster.
_TRIM_ONE_IN = 20
_FEWEST_TO_TRIM = 8
_OUTLIER_REACH = 10  # values further from the bulk than this many of its widths do not set a scale
_LARGEST_LOG = 700.0  # its exponential is still finite
_LARGEST_CELL = 1e100  # standardised. Sums of squares of such cells are still finite


def spans_magnitudes(observed: Array) -> bool:
    """Whether a positive column covers orders of magnitude, and is more even in logs."""
    low, middle, high = np.quantile(observed, [0.025, 0.5, 0.975])
    return bool(high > _HIGH_OVER_LOW * low and high > _HIGH_OVER_MEDIAN * middle)


def _without_outliers(ordered: Array) -> Array:
    """Drop those of the sorted values that lie very far from their bulk."""
    trim = len(ordered) // _TRIM_ONE_IN
    if len(ordered) >= _FEWEST_TO_TRIM:
        trim = max(trim, 1)
    low, high = ordered[trim], ordered[-1 - trim]
    if high > low:
        reach = _OUTLIER_REACH * (high - low)
        return ordered[(ordered >= low - reach) & (ordered <= high + reach)]
    return ordered


def read_numbers(column: pd.Series, label: Hashable) -> Array:
    """A column that was numeric in the fitted table. An empty one may have any dtype."""
    if holds_numbers(column):
        return finite_numbers(column, label)
    if column.notna().any():
        raise DataError(
            f"Column {label!r} was numeric in the fitted table, but now has dtype "
            f"{column.dtype}. Convert it, for example with pandas.to_numeric."
        )
    return np.full(len(column), np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class Measured(Numeric):
    """Numbers, which a model sees as (number - center) / scale, or so for their logarithms."""

    logged: bool = False
    whole: bool = False
    bounds: tuple[float, float] = UNBOUNDED  # on imputed numbers

    @classmethod
    def of(cls, observed: Array, logged: bool, **place: Any) -> Self:
        """Scaled by the mean, standard deviation and range, with gross outliers set aside.

        Values that tie were rounded, to a step no larger than their smallest gap h. That alone
        adds a variance of h**2 / 12, so a component with under half of it has collapsed on ties.
        """
        ordered = _without_outliers(np.sort(np.log(observed) if logged else observed))
        # Dividing first keeps squares of extreme magnitudes finite.
        width = ordered[-1] - ordered[0]
        unit = (ordered - ordered[0]) / width
        sd = unit.std()
        gaps = np.diff(unit)
        step = gaps[gaps > 0].min() / sd if (gaps == 0).any() else 0.0
        floor = min(max(step**2 / 24, _SMALLEST_FLOOR), _LARGEST_FLOOR)
        place |= {"center": ordered[0] + width * unit.mean(), "scale": width * sd}
        return cls(spread=1 / sd, floor=floor, logged=logged, **place)

    def standardise(self, numbers: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            numbers = np.log(np.maximum(numbers, 0.0)) if self.logged else numbers
            return (numbers - self.center) / self.scale

    def restore(self, values: Array) -> Array:
        numbers = self.center + self.scale * values
        return np.exp(np.minimum(numbers, _LARGEST_LOG)) if self.logged else numbers

    def numbers(self, series: Series) -> Array:
        return read_numbers(series[self.position], self.label)[:, None]

    def encode(self, series: Series, cells: Cells) -> None:
        values = self.standardise(self.numbers(series)[:, 0])
        if self.logged:  # a new zero has no logarithm: read it as a very small value
            values[np.isneginf(values)] = -self.spread
        if (np.abs(values) > _LARGEST_CELL).any():
            raise DataError(
                f"Column {self.label!r} holds a value too far from the others to compute with. "
                "If it is a code for a missing cell, replace it with NaN."
            )
        cells.values[:, self.at] = values

    def from_standard(self, values: Array) -> Array:
        """Turn draws into the table's numbers, rounded if the column is whole."""
        numbers = self.restore(values)
        if self.whole:
            numbers = np.rint(numbers)
        # Clipping only undoes the slack that `truncation` allows. Adding zero turns -0.0 into 0.0.
        return np.clip(numbers, *self.bounds) + 0.0

    def decode(self, cells: Cells) -> Array:
        return self.from_standard(cells.values[:, self.at])

    def _known(self, series: Series) -> Array:
        """The numbers that imputed ones should resemble."""
        return self.numbers(series)[:, 0]

    def warn_of_outliers(self, least: float, most: float) -> None:
        """Warn if the column's least or greatest value is a gross outlier."""
        distances = np.abs(self.standardise(np.array([least, most])))
        if distances.max() > GROSS_OUTLIER:
            warn(
                f"Column {self.label!r} holds {(least, most)[distances.argmax()]:g}, over "
                f"{GROSS_OUTLIER:g} standard deviations from its other values. If that is an error "
                "or a code for a missing cell, mark it as missing."
            )

    def limited(self, series: Series, stated: tuple[float, float] | None, rules: Rules) -> Self:
        observed = self._known(series)
        observed = observed[~np.isnan(observed)]
        lower, upper = stated or UNBOUNDED
        least, most = observed.min(), observed.max()
        if least < lower or most > upper:
            raise DataError(
                f"Column {self.label!r} has observed values from {least:g} to {most:g}, outside "
                f"its bounds ({lower:g}, {upper:g}). Widen the bounds, or set those cells to NaN."
            )
        whole = rules.whole_numbers and is_whole(observed)
        slack = np.zeros(2)  # how far past the bounds a draw may fall, before it is rounded
        if rules.non_negative and least >= 0 and lower == -np.inf:
            lower = 1.0 if self.logged and whole else 0.0
        if rules.fenced:
            self.warn_of_outliers(least, most)
        if rules.fenced and not stated:
            low, high = self.restore(np.array([-GROSS_OUTLIER, GROSS_OUTLIER]))
            if least < low:
                lower = low
            if most > high:
                upper = high
        if whole:
            lower, upper = np.ceil(lower), np.floor(upper)
            slack = np.array([-0.5, 0.5])
        if least == lower and not stated and (observed == lower).mean() >= _POINT_MASS_SHARE:
            # Many exact zeros are a point mass, which truncated draws would never hit.
            slack[0] = -np.inf
        low, high = self.standardise(np.array([lower, upper]) + slack)
        return replace(self, whole=whole, bounds=(lower, upper), truncation=(low, high))


@dataclass(frozen=True, eq=False, kw_only=True)
class Coded(Measured):
    """Numbers of which some, such as -999, stand for a missing cell. Those inform nothing."""

    codes: tuple[float, ...]

    def numbers(self, series: Series) -> Array:
        numbers = super().numbers(series)
        return np.where(np.isin(numbers, self.codes), np.nan, numbers)
