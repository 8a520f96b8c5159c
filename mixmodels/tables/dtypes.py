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
    plain = getattr(dtype, "numpy_dtype", dtype)
    if dtype.kind == "f":
        return np.clip(values, np.finfo(plain).min, np.finfo(plain).max).astype(plain)
    limits = np.iinfo(plain)
    return np.clip(np.rint(values), limits.min, np.nextafter(limits.max + 1.0, 0)).astype(plain)


def _decimals(values: Array, precision: int, scale: int) -> list[Decimal]:
    most = Decimal(f"{'9' * precision}e{-scale}")
    rounded = (Decimal(f"{value:.{scale}f}") for value in values.tolist())
    return [min(max(value, most.copy_negate()), most) for value in rounded]


def _like_cells(column: pd.Series, values: Array) -> Any:
    """Floats in the form of the column's own cells, which may be Python objects."""
    if values.dtype.kind != "f" or column.dtype.kind != "O":
        return nearest_in(column.dtype, values)
    if isinstance(column.dtype, pd.ArrowDtype):
        exact = column.dtype.pyarrow_dtype
        return _decimals(values, exact.precision, exact.scale)
    held = infer_dtype(column.dropna())
    if held == "decimal":
        return [Decimal(repr(value)) for value in values.tolist()]
    return list(map(int, values)) if held == "integer" and is_whole(values) else values


def fill_series(column: pd.Series, rows: Array, values: Array) -> pd.Series:
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return fill_series(column.sparse.to_dense(), rows, values).astype(dtype)
    if (plain := decoded(column)) is not column:
        filled = fill_series(plain, rows, values)
        return filled.astype(dtype) if filled.dtype == plain.dtype else filled
    if isinstance(dtype, pd.CategoricalDtype):
        if (
            len(rows) == len(column)
            and values.dtype.kind == "f"
            and dtype.categories.dtype.kind not in "fiu"
        ):
            return pd.Series(values, column.index)
        column = column.cat.add_categories(pd.Index(values).unique().difference(dtype.categories))
    elif len(rows) == len(column):
        numbers = values.dtype.kind in "fiu"
        if not (holds_numbers(column) if numbers else infer_dtype(column) == infer_dtype(values)):
            return pd.Series(values, column.index)  # an empty column's dtype was a mere guess
    cells = column.array.copy()
    cells[rows] = pd.array(_like_cells(column, values), dtype=column.dtype)
    return pd.Series(cells, index=column.index, dtype=column.dtype, copy=False)


def fill_polars_series(column: Any, rows: Array, values: Array) -> Any:
    import polars

    dtype, cells = column.dtype, values.tolist()
    if dtype.is_decimal() and values.dtype.kind == "f":
        cells = _decimals(values, dtype.precision, dtype.scale)
    elif str(dtype).endswith("Int128") and values.dtype.kind == "f":
        cells = [
            max(round(cell), 0) if dtype.is_unsigned_integer() else round(cell) for cell in cells
        ]
    elif dtype.is_numeric() and not str(dtype).endswith("Int128"):
        cells = nearest_in(column.head(0).to_numpy().dtype, values).tolist()
    extra = polars.Series(column.name, cells, strict=False)
    if len(rows) == len(column) and (
        dtype == polars.Null or dtype.is_numeric() != extra.dtype.is_numeric()
    ):
        return extra
    source = np.arange(len(column))
    source[rows] = len(column) + np.arange(len(rows))
    return polars.concat([column, extra.cast(dtype)]).gather(source)
