"""Numbers of which some are known only to lie past a limit."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.tables.detection import as_numbers, holds_numbers
from mixmodels.tables.kinds.base import UNBOUNDED, Cells, Column, Rules, Series
from mixmodels.tables.kinds.measured import Measured
from mixmodels.tables.limit_text import numbers_of, sides_of

_FARTHEST_LIMIT = 1e6  # standardised limits are clipped here, so that arithmetic on them holds


def _as_stored(limits: Array, dtype: Any) -> Array:
    """Round limits as a column of this dtype would hold them.

    A narrow float that was set to its limit may otherwise seem to lie just inside it.
    """
    dtype = getattr(dtype, "numpy_dtype", dtype)
    return limits.astype(dtype) if dtype in ("f2", "f4") else limits


@dataclass(frozen=True, eq=False, kw_only=True)
class Limit(Column):
    """A column that holds another's limits."""

    is_read = True


@dataclass(frozen=True, eq=False, kw_only=True)
class Censored(Measured):
    """As in `pm.Censored`, a value at or past a limit is known only to lie past it."""

    limits: tuple[float, float] = UNBOUNDED
    limits_at: tuple[int | None, int | None] = (None, None)  # columns that hold them instead
    grouping: str | None = None  # if cells of text hold them: the marks between thousands

    description = "censored number"

    @property
    def has_intervals(self) -> bool:
        return True

    def _limit(self, series: Series, side: int) -> Array:
        """Each row's lower limit if `side` is 0, or its upper limit if `side` is 1."""
        n_rows = len(series[self.position])
        at = self.limits_at[side]
        if at is None or at not in series or series[at].isna().all():
            return np.full(n_rows, self.limits[side])
        if not holds_numbers(series[at]):
            raise DataError(
                f"Column {series[at].name!r} gives the limits of {self.label!r}, but has dtype "
                f"{series[at].dtype}. Convert it to numbers."
            )
        return as_numbers(series[at])

    def _is_text(self, series: Series) -> bool:
        return self.grouping is not None and not holds_numbers(series[self.position])

    def read(self, series: Series) -> tuple[Array, Array]:
        """Each cell's number or limit, and -1 if its value lies below that, 1 if above, or 0."""
        if self._is_text(series):
            text = series[self.position]
            return numbers_of(text, self.grouping or "", self.label), sides_of(text)
        numbers = Measured.numbers(self, series)[:, 0]
        lower, upper = self._limit(series, 0), self._limit(series, 1)
        crossed = lower >= upper
        if crossed.any():
            row = crossed.argmax()
            raise DataError(
                f"The limits of column {self.label!r} cross in row "
                f"{series[self.position].index[row]!s}: the lower is {lower[row]:g}, and the upper "
                f"{upper[row]:g}. Give (lower, upper), with the lower below the upper."
            )
        dtype = series[self.position].dtype
        below = numbers <= _as_stored(lower, dtype)
        above = numbers >= _as_stored(upper, dtype)
        side = above.astype(float) - below.astype(float)
        return np.select([below, above], [lower, upper], numbers), side

    def numbers(self, series: Series) -> Array:
        numbers, side = self.read(series)
        return np.where(side == 0, numbers, np.nan)[:, None]

    def encode(self, series: Series, cells: Cells) -> None:
        super().encode(series, cells)
        numbers, side = self.read(series)
        # A value above its limit has that limit as its lower end, and one below as its upper end.
        for end, rows in enumerate((side > 0, side < 0)):
            limits = self.standardise(numbers[rows])
            cells.limits[rows, self.at, end] = limits.clip(-_FARTHEST_LIMIT, _FARTHEST_LIMIT)

    def gaps(self, series: Series) -> Array:
        return np.isnan(self.numbers(series)[:, 0])

    def fills(self, series: Series, gaps: Array, values: Array) -> tuple[Array, Array] | None:
        numbers, side = self.read(series)
        side = side[gaps]
        # Multiplying by the side lets both cases be treated as values above a limit.
        limit = numbers[gaps] * side
        # Rounding must not bring a value back to its limit.
        whole = self.whole or series[self.position].dtype.kind in "iu"
        past = np.floor(limit) + 1 if whole else np.nextafter(limit, np.inf)
        values = np.where(side == 0, values, side * np.maximum(side * values, past))
        values = values + 0.0  # turns -0.0 into 0.0
        if not self._is_text(series):
            return super().fills(series, gaps, values)
        numbers[gaps] = values
        return np.arange(len(numbers)), numbers

    def _known(self, series: Series) -> Array:
        return self.read(series)[0]

    def limited(self, series: Series, stated: tuple[float, float] | None, rules: Rules) -> Self:
        numbers, side = self.read(series)
        below = numbers[side < 0].min(initial=np.inf)
        above = numbers[side > 0].max(initial=-np.inf)
        if stated and (below <= stated[0] or above >= stated[1]):
            raise DataError(
                f"The bounds of column {self.label!r} leave no room past its limits. Widen them."
            )
        # A value that lies below a limit of zero or less must be negative.
        rules = rules._replace(non_negative=rules.non_negative and below > 0)
        return super().limited(series, stated, rules)
