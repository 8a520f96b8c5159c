"""Find the cells that an imputation filled."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixmodels.errors import DataError
from mixmodels.files.numerals import round_filled


@dataclass(frozen=True)
class Fill:
    """New `values` for some `rows` of one column: float64, bool, or objects for levels."""

    column: int
    rows: np.ndarray
    values: np.ndarray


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


def apply_fills(frame: pd.DataFrame, fills: list[Fill]) -> pd.DataFrame:
    result = frame.copy()
    for fill in fills:
        column = frame.iloc[:, fill.column].copy()
        if fill.values.dtype == float:
            fractional = column.dtype.kind != "f" and (fill.values % 1).any()
            column = column.astype(float) if fractional else column
            column.iloc[fill.rows] = pd.array(fill.values, dtype=column.dtype)
        else:
            column.iloc[fill.rows] = fill.values
        result.isetitem(fill.column, column)
    return result
