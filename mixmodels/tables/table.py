"""A user's table, seen as a DataFrame, and the way back to the type that it came in."""

import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.tables.arrow_views import frame_without_views, with_views_of
from mixmodels.tables.detection import EXACT_INTEGERS
from mixmodels.tables.dtypes import fill_polars_series, fill_series, is_128_bit_integer, nearest_in

# By column position: the rows to fill, and their values.
Fills = Mapping[int, tuple[Array, Array]]


def _is_instance(data: Any, module: str, name: str) -> bool:
    """Test for an optional library's type without paying for its import."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))


def is_partitioned(data: Any) -> bool:
    return type(data).__module__.startswith("dask")


def _array_frame(array: Array) -> pd.DataFrame:
    if array.ndim not in (1, 2):
        raise DataError(
            f"The data has {array.ndim} dimensions. Give a table of rows by columns, or one column."
        )
    if isinstance(array, np.ma.MaskedArray):
        is_masked = np.ma.getmaskarray(array)
        if array.dtype.kind in "fiu":
            array = np.where(is_masked, np.nan, array.data.astype(np.float64))
        else:
            array = np.where(is_masked, np.array(None), array.data.astype(object))
    return pd.DataFrame(array[:, None] if array.ndim == 1 else array, copy=False)


def _as_array(data: Any) -> Array:
    if isinstance(data, np.ma.MaskedArray):
        return data
    array = np.asarray(data)
    if isinstance(data, Sequence) and array.dtype.kind == "U":
        # One word among the rows has turned all their numbers into text, so keep them as objects.
        return np.array(data, object)
    return array


def _has_fields(data: Any) -> bool:
    """Whether `data` names its columns without being a frame."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    first = data[0] if isinstance(data, Sequence) and data else data
    return isinstance(first, Mapping)


def _as_frame_or_array(data: Any) -> pd.DataFrame | Array:
    """Convert records, lists and anything that NumPy accepts. Refuse what is not a table."""
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise DataError(f"{data!r} is not a table. To read a file, use mm.read_table(path).")
    if is_partitioned(data):
        raise DataError("A Dask table does not fit here. Use mm.specify(data, ...) for it.")
    if not isinstance(data, Mapping | Sequence) and not hasattr(data, "__array__"):
        raise DataError(
            f"A {type(data).__name__} is not a table. Give a pandas or Polars DataFrame, "
            "a dense NumPy array or an xarray DataArray."
        )
    try:
        return pd.DataFrame(data) if _has_fields(data) else _as_array(data)
    except ValueError as error:
        raise DataError(
            "The rows or the columns differ in length. Mark missing cells with NaN."
        ) from error


def _polars_frame(data: Any) -> pd.DataFrame:
    """A Polars frame in pandas, with Python integers where floats would lose digits."""
    # The conversion goes through Arrow, which has no integers of 128 bits.
    too_wide = [column for column in data if is_128_bit_integer(column.dtype)]
    frame = data.with_columns(column.cast(float) for column in too_wide).to_pandas()
    for column in data:
        became_float = column.dtype.is_integer() and frame[column.name].dtype.kind == "f"
        if became_float and frame[column.name].abs().max() >= EXACT_INTEGERS:
            frame[column.name] = pd.Series(column.to_list(), dtype=object)
    return frame


def _xarray_frame(data: Any) -> pd.DataFrame:
    frame = _array_frame(data.to_numpy())
    frame.index = data.get_index(data.dims[0])
    frame.columns = data.get_index(data.dims[1]) if data.ndim == 2 else [data.name or 0]
    return frame


def _filled_array(original: Array, fills: Fills) -> Array:
    array = original.copy()
    cells = array[:, None] if array.ndim == 1 else array  # a view, so that `array` changes too
    for position, (rows, values) in fills.items():
        cells[rows, position] = nearest_in(array.dtype, values)
    return array


@dataclass(frozen=True)
class Table:
    """`frame` shows the cells; `original` is the user's own object, which is never modified."""

    frame: pd.DataFrame
    original: Any
    kind: str  # "pandas", "series", "polars", "xarray" or "array"

    @classmethod
    def of(cls, data: Any, *, copy: bool = False) -> "Table":
        """Wrap `data`. With `copy`, later changes by the user do not reach this table."""
        if isinstance(data, pd.DataFrame | pd.Series):
            data = data.copy() if copy else data
            if isinstance(data, pd.Series):
                return cls(frame_without_views(data.to_frame()), data, "series")
            return cls(frame_without_views(data), data, "pandas")
        if _is_instance(data, "polars", "DataFrame"):
            return cls(_polars_frame(data), data.clone(), "polars")
        if _is_instance(data, "polars", "Series"):
            return cls(_polars_frame(data.to_frame()), data.clone(), "polars")
        if _is_instance(data, "xarray", "DataArray"):
            data = data.copy() if copy else data
            return cls(_xarray_frame(data), data, "xarray")
        data = _as_frame_or_array(data)
        if isinstance(data, pd.DataFrame):
            return cls.of(data, copy=copy)
        data = data.copy() if copy else data
        return cls(_array_frame(data), data, "array")

    @property
    def has_names(self) -> bool:
        return self.kind != "array"

    def fill(self, fills: Fills) -> Any:
        """A copy of the original with some cells set. No other cell is converted or rewritten."""
        if self.kind == "polars":
            return self._filled_polars(fills)
        if self.kind == "array":
            return _filled_array(self.original, fills)
        if self.kind == "xarray":
            return self.original.copy(data=_filled_array(self.original.to_numpy(), fills))
        frame = self.frame.copy(deep=False)  # each column is copied once, below
        for position, (_, column) in enumerate(self.frame.items()):
            filled = fill_series(column, *fills[position]) if position in fills else column.copy()
            frame.isetitem(position, filled)
        return self.as_pandas_original(frame)

    def _filled_polars(self, fills: Fills) -> Any:
        def fill_column(position: int, column: Any) -> Any:
            return fill_polars_series(column, *fills[position]) if position in fills else column

        return self.map_polars(fill_column)

    def as_pandas_original(self, frame: pd.DataFrame) -> pd.DataFrame | pd.Series:
        """A changed copy of `self.frame`, in the form of the original DataFrame or Series."""
        if self.kind == "pandas":
            return with_views_of(self.original, frame)
        return with_views_of(self.original.to_frame(), frame).iloc[:, 0].rename(self.original.name)

    def map_polars(self, change: Callable[[int, Any], Any]) -> Any:
        """The Polars original, with each column replaced by `change(position, column)`."""
        if len(self.original.shape) == 1:
            return change(0, self.original.clone())
        columns = [
            change(position, column) for position, column in enumerate(self.original.clone())
        ]
        return type(self.original)(columns)

    def per_row(self, values: Any, columns: Sequence[Hashable] | pd.Index | None = None) -> Any:
        """One answer for each row: labelled if the table has names, else a plain array."""
        if not self.has_names:
            return np.asarray(values)
        if columns is None:
            return pd.Series(values, index=self.frame.index)
        return pd.DataFrame(values, index=self.frame.index, columns=columns)

    def like(self, frame: pd.DataFrame) -> Any:
        """New rows, as an array or Polars frame if this table is one, else as they are."""
        if self.kind == "polars":
            rows = sys.modules["polars"].from_pandas(frame)
            return rows.to_series() if len(self.original.shape) == 1 else rows
        if self.kind == "array":
            return frame.to_numpy()[:, 0] if self.original.ndim == 1 else frame.to_numpy()
        return frame
