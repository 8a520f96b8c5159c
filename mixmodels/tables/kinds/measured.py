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
_SMALLEST_FLOOR, _LARGEST_FLOOR = 1e-8, 1e-2
_ZERO_SPIKE = 0.03


def spans_magnitudes(observed: Array) -> bool:
    """Whether a positive column covers orders of magnitude, and is more even in logs."""
    low, middle, high = np.quantile(observed, [0.025, 0.5, 0.975])
    return bool(high > 300 * low and high > 15 * middle)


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
        ordered = np.sort(np.log(observed) if logged else observed)
        trim = max(len(ordered) // 20, 1 if len(ordered) >= 8 else 0)
        low, high = ordered[trim], ordered[-1 - trim]
        if high > low:
            reach = 10 * (high - low)
            ordered = ordered[(ordered >= low - reach) & (ordered <= high + reach)]
        # Dividing first keeps squares of extreme magnitudes finite.
        width = ordered[-1] - ordered[0]
        unit = (ordered - ordered[0]) / width
        sd, gaps = unit.std(), np.diff(unit)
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
        return np.exp(np.minimum(numbers, 700.0)) if self.logged else numbers

    def numbers(self, series: Series) -> Array:
        return read_numbers(series[self.position], self.label)[:, None]

    def encode(self, series: Series, cells: Cells) -> None:
        values = self.standardise(self.numbers(series)[:, 0])
        if self.logged:  # a new zero has no logarithm: read it as a very small value
            values[np.isneginf(values)] = -self.spread
        if (np.abs(values) > 1e100).any():
            raise DataError(
                f"Column {self.label!r} holds a value too far from the others to compute with. "
                "If it is a code for a missing cell, replace it with NaN."
            )
        cells.values[:, self.at] = values

    def from_standard(self, values: Array) -> Array:
        """Clipping only undoes the slack that `truncation` allows."""
        numbers = self.restore(values)
        return np.clip(np.rint(numbers) if self.whole else numbers, *self.bounds) + 0.0

    def decode(self, cells: Cells) -> Array:
        return self.from_standard(cells.values[:, self.at])

    def _known(self, series: Series) -> Array:
        """The numbers that imputed ones should resemble."""
        return self.numbers(series)[:, 0]

    def warn_of_outliers(self, least: float, most: float) -> None:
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
        (lower, upper), least, most = stated or UNBOUNDED, observed.min(), observed.max()
        if least < lower or most > upper:
            raise DataError(
                f"Column {self.label!r} has observed values from {least:g} to {most:g}, outside "
                f"its bounds ({lower:g}, {upper:g}). Widen the bounds, or set those cells to NaN."
            )
        whole, slack = rules.whole_numbers and is_whole(observed), np.zeros(2)
        if rules.non_negative and least >= 0 and lower == -np.inf:
            lower = 1.0 if self.logged and whole else 0.0
        if rules.fenced:
            self.warn_of_outliers(least, most)
        if rules.fenced and not stated:
            low, high = self.restore(np.array([-GROSS_OUTLIER, GROSS_OUTLIER]))
            lower, upper = (low if least < low else lower), (high if most > high else upper)
        if whole:
            lower, upper, slack = np.ceil(lower), np.floor(upper), np.array([-0.5, 0.5])
        if least == lower and not stated and (observed == lower).mean() >= _ZERO_SPIKE:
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
