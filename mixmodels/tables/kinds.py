"""The kinds of column. Each goes both ways: values to a model's cells, and draws to values."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError, DataWarning
from mixmodels.tables.detection import factorize, finite_numbers, holds_numbers, is_whole

GROSS_OUTLIER = 100.0  # in units of a column's scale, from its centre
UNBOUNDED = (-np.inf, np.inf)
_SMALLEST_FLOOR, _LARGEST_FLOOR = 1e-8, 1e-2
_ZERO_SPIKE = 0.03


class Cells(NamedTuple):
    """Some rows as a model sees them."""

    values: Array  # (n, p) standardised, and NaN where missing
    codes: Array  # (n, c) int32, an index among all columns' levels, or -1 where missing

    def take(self, rows: Any) -> "Cells":
        return Cells(*(array[rows] for array in self))


class Rules(NamedTuple):
    """What imputed numbers keep to, if all of their column's observed cells do.

    If `fenced`, they stay short of its gross outliers. One such value would otherwise dominate
    every conditional mean, however small the weight of its component.
    """

    non_negative: bool = False
    whole_numbers: bool = False
    fenced: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Column:
    """A column that is carried through, and the base of those that are not."""

    position: int  # in the fitted table, since names may repeat
    label: Hashable
    reason: str | None = None  # why no model holds it
    at: int = 0  # its place in `Cells`, which `Layout.of` sets

    def encode(self, column: pd.Series, cells: Cells) -> None:
        """Write the column's observed values into `cells`."""

    def decode(self, cells: Cells) -> Any:
        """The column's values in complete rows."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class Constant(Column):
    value: Any

    def decode(self, cells: Cells) -> pd.Index:
        return pd.Index([self.value]).repeat(len(cells.values))


@dataclass(frozen=True, eq=False, kw_only=True)
class Category(Column):
    """Levels that are independent of the other columns within a component."""

    levels: pd.Index
    first_code: int = 0

    @property
    def span(self) -> slice:
        """Its levels among all columns'."""
        return slice(self.first_code, self.first_code + len(self.levels))

    def encode(self, column: pd.Series, cells: Cells) -> None:
        found = level_indices(column, self.levels, self.label)
        cells.codes[:, self.at] = np.where(found < 0, -1, found + self.first_code)

    def decode(self, cells: Cells) -> pd.Index:
        return self.levels.take(cells.codes[:, self.at] - self.first_code)


def level_indices(column: pd.Series, levels: pd.Index, label: Hashable) -> Array:
    """Each cell's place among `levels`, or -1."""
    found, distinct = factorize(column)
    known = {level: index for index, level in enumerate(levels)}
    if unseen := [level for level in distinct if level not in known]:
        warnings.warn(
            f"Column {label!r} holds levels that the fit has not seen, such as {unseen[0]!r}. "
            "They stay as they are, and inform nothing.",
            DataWarning,
            stacklevel=2,
        )
    return np.array([*(known.get(level, -1) for level in distinct), -1])[found]


def spans_magnitudes(observed: Array) -> bool:
    """Whether a positive column covers orders of magnitude, and is more even in logs."""
    low, middle, high = np.quantile(observed, [0.025, 0.5, 0.975])
    return bool(high > 300 * low and high > 15 * middle)


@dataclass(frozen=True, eq=False, kw_only=True)
class Measured(Column):
    """Numbers, which a model sees as (number - center) / scale, or so for their logarithms."""

    center: float
    scale: float
    spread: float  # the range, in units of `scale`
    floor: float  # the least variance of a component, in units of `scale` squared
    logged: bool = False
    whole: bool = False
    bounds: tuple[float, float] = UNBOUNDED  # on imputed numbers
    truncation: tuple[float, float] = UNBOUNDED  # standardised: where draws fall before rounding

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

    def encode(self, column: pd.Series, cells: Cells) -> None:
        if not holds_numbers(column):
            if column.isna().all():
                return
            raise DataError(
                f"Column {self.label!r} was numeric in the fitted table, but now has dtype "
                f"{column.dtype}. Convert it, for example with pandas.to_numeric."
            )
        values = self.standardise(finite_numbers(column, self.label))
        if self.logged:  # a new zero has no logarithm: read it as a very small value
            values[np.isneginf(values)] = -self.spread
        if (np.abs(values) > 1e100).any():
            raise DataError(
                f"Column {self.label!r} holds a value too far from the others to compute with. "
                "If it is a code for a missing cell, replace it with NaN."
            )
        cells.values[:, self.at] = values

    def decode(self, cells: Cells) -> Array:
        """Clipping only undoes the slack that `truncation` allows."""
        numbers = self.restore(cells.values[:, self.at])
        return np.clip(np.rint(numbers) if self.whole else numbers, *self.bounds) + 0.0

    def limited(self, column: pd.Series, stated: tuple[float, float] | None, rules: Rules) -> Self:
        """With `stated` bounds, and those that `rules` find in the fitted table's `column`."""
        observed = finite_numbers(column, self.label)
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


KINDS = {kind.__name__: kind for kind in (Column, Constant, Category, Measured)}
