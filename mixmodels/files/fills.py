"""Find the cells that an imputation filled."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np
import pandas as pd

from mixmodels.errors import DataError
from mixmodels.files.numerals import round_filled, spell_numbers
from mixmodels.tables.detection import as_numbers, holds_limits, holds_numbers
from mixmodels.tables.limit_text import sides_of, with_decimal_point


@dataclass(frozen=True)
class Fill:
    """New `values` for some `rows` of one column: float64, bool, or objects for levels."""

    column: int
    rows: np.ndarray
    values: np.ndarray
    as_numbers: np.ndarray | None = None  # the whole column, if it was text and no limit is left


def _past_limits(column: int, before: pd.Series, after: pd.Series, rounded: bool) -> Fill:
    """Gaps and limits in a column of text, that `after` has as numbers."""
    numbers, side = as_numbers(after), sides_of(before)
    known = before.notna().to_numpy() & (side == 0)
    rows = np.flatnonzero(~known & ~np.isnan(numbers))
    values = numbers[rows]
    if rounded:
        # Rounding to the nearest could bring a value back to its limit.
        near = round_filled(values, numbers[known])
        for at in np.flatnonzero(side[rows] * (near - values) < 0):
            away = Context(5, ROUND_FLOOR if side[rows[at]] < 0 else ROUND_CEILING)
            near[at] = float(away.create_decimal(values[at].item()))
        values = near
    whole = numbers.copy()
    whole[rows] = values
    return Fill(column, rows, values, None if np.isnan(numbers[side != 0]).any() else whole)


def find_fills(frame: pd.DataFrame, filled: pd.DataFrame, rounded: bool) -> list[Fill]:
    """The cells that are missing in `frame` and not in `filled`, matched by position."""
    if filled.shape != frame.shape:
        raise DataError(
            f"The filled table has shape {filled.shape}, but the file's has {frame.shape}. "
            "Keep every row and column."
        )
    fills = []
    for column in range(frame.shape[1]):
        before, after = frame.iloc[:, column], filled.iloc[:, column]
        if holds_numbers(after) and holds_limits(before):
            fills.append(_past_limits(column, before, after, rounded))
            continue
        rows = np.flatnonzero(before.isna().to_numpy() & after.notna().to_numpy())
        if not len(rows):
            continue
        kind = {"b": bool, "f": float, "i": float, "u": float}.get(before.dtype.kind, object)
        values = after.iloc[rows].to_numpy(kind)
        if kind is float and not np.isfinite(values).all():
            raise DataError(f"Column {before.name!r} was filled with infinity. Use finite values.")
        if kind is float and rounded:
            values = round_filled(values, before.dropna().to_numpy(float))
        fills.append(Fill(column, rows, values))
    return fills


def apply_fills(frame: pd.DataFrame, fills: list[Fill], decimal: str | None) -> pd.DataFrame:
    """The filled table, in which any numbers that stay as text have decimal points."""
    result = frame.copy()
    for fill in fills:
        column = frame.iloc[:, fill.column].copy()
        if fill.as_numbers is not None:
            column = pd.Series(fill.as_numbers, frame.index)
        elif fill.values.dtype == float and not holds_numbers(column):
            column = (with_decimal_point(column, ",") if decimal == "," else column).astype(object)
            column.iloc[fill.rows] = spell_numbers(fill.values)
        elif fill.values.dtype == float:
            fractional = column.dtype.kind != "f" and (fill.values % 1).any()
            column = column.astype(float) if fractional else column
            column.iloc[fill.rows] = pd.array(fill.values, dtype=column.dtype)
        else:
            column.iloc[fill.rows] = fill.values
        result.isetitem(fill.column, column)
    return result
