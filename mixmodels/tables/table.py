"""A user's table, seen as a DataFrame, and the way back to the type that it came in."""

import sys
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError

# By column position: the rows to fill, and their values.
Fills = Mapping[int, tuple[Array, Any]]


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
        numbers = array.dtype.kind in "fiu"
        array = np.where(
            np.ma.getmaskarray(array),
            np.nan if numbers else np.array(None),
            array.data.astype(np.float64 if numbers else object),
        )
    return pd.DataFrame(array[:, None] if array.ndim == 1 else array, copy=False)


def _as_dtype(values: Any, dtype: Any) -> Any:
    """A column of integers keeps its dtype, so it can only take the nearest one that fits."""
    if dtype.kind not in "iu" or np.asarray(values).dtype.kind != "f":
        return values
    limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
    return np.clip(np.rint(values), limits.min, np.nextafter(limits.max + 1.0, 0)).astype(
        limits.dtype
    )


def _fill_series(column: pd.Series, rows: Array, values: Any) -> Any:
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return _fill_series(column.sparse.to_dense(), rows, values).astype(dtype)
    if isinstance(dtype, pd.CategoricalDtype):
        column = column.cat.add_categories(pd.Index(values).unique().difference(dtype.categories))
    elif len(rows) == len(column) and np.asarray(values).dtype.kind not in "fiu":
        column = column.astype(object)  # an empty column's dtype says nothing of its levels
    filled = column.array.copy()
    values = _as_dtype(np.asarray(values), dtype)
    filled[rows] = pd.array(values, dtype=column.dtype)
    return pd.Series(filled, index=column.index, dtype=column.dtype, copy=False)


@dataclass(frozen=True)
class Table:
    """`frame` shows the cells; `original` is the user's own object, which is never modified."""

    frame: pd.DataFrame
    original: Any
    kind: str

    @classmethod
    def of(cls, data: Any, *, copy: bool = False) -> "Table":
        """Wrap `data`. With `copy`, later changes by the user do not reach this table."""
        if isinstance(data, pd.DataFrame | pd.Series):
            data = data.copy() if copy else data
            if isinstance(data, pd.Series):
                return cls(data.to_frame(), data, "series")
            return cls(data, data, "pandas")
        if _is_instance(data, "polars", "DataFrame"):
            return cls(data.to_pandas(), data.clone(), "polars")
        if _is_instance(data, "xarray", "DataArray"):
            data = data.copy() if copy else data
            frame = _array_frame(data.to_numpy())
            frame.index = data.get_index(data.dims[0])
            frame.columns = data.get_index(data.dims[1]) if data.ndim == 2 else [data.name or 0]
            return cls(frame, data, "xarray")
        if isinstance(data, Mapping):
            return cls.of(pd.DataFrame(dict(data)))
        if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
            raise DataError(f"{data!r} is not a table. To read a file, use mm.read_table(path).")
        if is_partitioned(data):
            raise DataError("A Dask table does not fit here. Use mm.specify(data, ...) for it.")
        if not isinstance(data, np.ndarray | Sequence) and not hasattr(data, "__array__"):
            raise DataError(
                f"A {type(data).__name__} is not a table. Give a pandas or Polars DataFrame, "
                "a dense NumPy array or an xarray DataArray."
            )
        try:
            array = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
        except ValueError as error:
            raise DataError("The rows differ in length. Mark missing cells with NaN.") from error
        array = array.copy() if copy else array
        return cls(_array_frame(array), array, "array")

    @property
    def has_names(self) -> bool:
        return self.kind != "array"

    def fill(self, fills: Fills) -> Any:
        """A copy of the original with some cells set. No other cell is converted or rewritten."""
        if self.kind == "polars":
            return self._fill_polars(fills)
        if self.kind in ("array", "xarray"):
            array = (self.original if self.kind == "array" else self.original.to_numpy()).copy()
            cells = array[:, None] if array.ndim == 1 else array
            for position, (rows, values) in fills.items():
                cells[rows, position] = _as_dtype(values, array.dtype)
            return array if self.kind == "array" else self.original.copy(data=array)
        frame = self.frame.copy(deep=False)  # each column is copied once, below
        for position, (_, column) in enumerate(self.frame.items()):
            filled = _fill_series(column, *fills[position]) if position in fills else column.copy()
            frame.isetitem(position, filled)
        return frame if self.kind == "pandas" else frame.iloc[:, 0].rename(self.original.name)

    def _fill_polars(self, fills: Fills) -> Any:
        polars = sys.modules["polars"]
        result = self.original.clone()
        for position, (rows, values) in fills.items():
            column = result.to_series(position)
            values = np.asarray(values)
            if column.dtype.is_integer():
                values = _as_dtype(values, column.head(0).to_numpy().dtype)
            extra = polars.Series(column.name, values.tolist(), strict=False)
            dtype = extra.dtype if column.dtype == polars.Null else column.dtype
            source = np.arange(len(column))
            source[rows] = len(column) + np.arange(len(rows))
            joined = polars.concat([column.cast(dtype), extra.cast(dtype)])
            result = result.with_columns(joined.gather(source))
        return result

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
            return sys.modules["polars"].from_pandas(frame)
        if self.kind == "array":
            return frame.to_numpy()[:, 0] if self.original.ndim == 1 else frame.to_numpy()
        return frame
