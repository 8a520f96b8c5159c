"""Putting new values in a column without changing its dtype or its other cells."""

from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mixmodels.arrays import Array
from mixmodels.tables.detection import decoded, holds_numbers, is_whole


def nearest_in(dtype: Any, values: Array) -> Array:
    """Floats as the nearest values that a numeric `dtype` can hold."""
    if dtype.kind not in "fiu" or values.dtype.kind != "f":
        return values
    numpy_dtype = getattr(dtype, "numpy_dtype", dtype)
    if dtype.kind == "f":
        float_range = np.finfo(numpy_dtype)
        return np.clip(values, float_range.min, float_range.max).astype(numpy_dtype)
    integer_range = np.iinfo(numpy_dtype)
    # As a float, the largest 64-bit integer rounds up and out of range. So stay just below that.
    largest = np.nextafter(integer_range.max + 1.0, 0)
    return np.clip(np.rint(values), integer_range.min, largest).astype(numpy_dtype)


def _decimals(values: Array, precision: int, scale: int) -> list[Decimal]:
    """Floats as the nearest decimals of `precision` digits, `scale` of them after the point."""
    largest = Decimal(f"{'9' * precision}e{-scale}")
    smallest = largest.copy_negate()
    rounded = (Decimal(f"{value:.{scale}f}") for value in values.tolist())
    return [min(max(value, smallest), largest) for value in rounded]


def _like_cells(column: pd.Series, values: Array) -> Any:
    """Floats in the form of the column's own cells, which may be Python objects."""
    if values.dtype.kind != "f" or column.dtype.kind != "O":
        return nearest_in(column.dtype, values)
    if isinstance(column.dtype, pd.ArrowDtype):
        decimal_type = column.dtype.pyarrow_dtype
        return _decimals(values, decimal_type.precision, decimal_type.scale)
    cell_type = infer_dtype(column.dropna())
    if cell_type == "decimal":
        return [Decimal(repr(value)) for value in values.tolist()]
    if cell_type == "integer" and is_whole(values):
        return [int(value) for value in values]
    return values


def _suits_dtype(column: pd.Series, values: Array) -> bool:
    """Whether `values` are of the sort that the column holds, such as numbers or text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return values.dtype.kind != "f" or column.dtype.categories.dtype.kind in "fiu"
    if values.dtype.kind in "fiu":
        return holds_numbers(column)
    return infer_dtype(column) == infer_dtype(values)


def fill_series(column: pd.Series, rows: Array, values: Array) -> pd.Series:
    """A copy of the column with `values` in `rows`.

    The dtype changes only if every cell is replaced by a value of another sort. That happens to
    an empty column, whose dtype was only a guess, and to text that is read as numbers.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return fill_series(column.sparse.to_dense(), rows, values).astype(dtype)
    plain = decoded(column)
    if plain is not column:
        filled = fill_series(plain, rows, values)
        return filled.astype(dtype) if filled.dtype == plain.dtype else filled
    if len(rows) == len(column) and not _suits_dtype(column, values):
        return pd.Series(values, column.index)
    if isinstance(dtype, pd.CategoricalDtype):
        new_levels = pd.Index(values).unique().difference(dtype.categories)
        column = column.cat.add_categories(new_levels)
    cells = column.array.copy()
    cells[rows] = pd.array(_like_cells(column, values), dtype=column.dtype)
    return pd.Series(cells, index=column.index, dtype=column.dtype, copy=False)


def is_128_bit_integer(polars_dtype: Any) -> bool:
    """Whether it is Int128 or UInt128. They are told by name, since older Polars lacks them."""
    return str(polars_dtype).endswith("Int128")


def _like_polars_cells(column: Any, values: Array) -> list[Any]:
    """Floats as the nearest Python values that a Polars column can hold."""
    dtype = column.dtype
    if values.dtype.kind != "f" or not dtype.is_numeric():
        return values.tolist()
    if dtype.is_decimal():
        return _decimals(values, dtype.precision, dtype.scale)
    if is_128_bit_integer(dtype):  # which NumPy does not have
        integers = [round(value) for value in values.tolist()]
        return [max(value, 0) for value in integers] if dtype.is_unsigned_integer() else integers
    numpy_dtype = column.head(0).to_numpy().dtype
    return nearest_in(numpy_dtype, values).tolist()


def fill_polars_series(column: Any, rows: Array, values: Array) -> Any:
    """As `fill_series`, for Polars."""
    import polars

    dtype = column.dtype
    new_cells = polars.Series(column.name, _like_polars_cells(column, values), strict=False)
    suits_dtype = dtype != polars.Null and dtype.is_numeric() == new_cells.dtype.is_numeric()
    if len(rows) == len(column) and not suits_dtype:
        return new_cells
    # Append the new cells, and then pick each row's cell from the old ones or the new.
    picks = np.arange(len(column))
    picks[rows] = len(column) + np.arange(len(rows))
    return polars.concat([column, new_cells.cast(dtype)]).gather(picks)
