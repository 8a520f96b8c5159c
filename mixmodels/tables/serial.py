"""A table as JSON and byte arrays, with every dtype and label kept, and no pickle."""

import datetime
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.tables.table import Table


class _TaggedType(NamedTuple):
    """A type that JSON lacks. Its values are saved as {tag: write(value)}."""

    python_type: type
    tag: str
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def _timedelta_to_parts(value: datetime.timedelta) -> list[int]:
    return [value.days, value.seconds, value.microseconds]


def _timedelta_from_parts(parts: list[int]) -> datetime.timedelta:
    return datetime.timedelta(*parts)


# The first match is used, so a subclass comes before its base.
_TAGGED_TYPES = [
    _TaggedType(pd.Timestamp, "timestamp", pd.Timestamp.isoformat, pd.Timestamp),
    _TaggedType(pd.Timedelta, "duration", pd.Timedelta.isoformat, pd.Timedelta),
    _TaggedType(datetime.datetime, "datetime", str, datetime.datetime.fromisoformat),
    _TaggedType(datetime.date, "date", str, datetime.date.fromisoformat),
    _TaggedType(datetime.time, "time", str, datetime.time.fromisoformat),
    _TaggedType(datetime.timedelta, "timedelta", _timedelta_to_parts, _timedelta_from_parts),
    _TaggedType(complex, "complex", str, complex),
    _TaggedType(Decimal, "decimal", str, Decimal),
    _TaggedType(UUID, "uuid", str, UUID),
    _TaggedType(bytes, "bytes", bytes.hex, bytes.fromhex),
]
_MISSING = {"NA": pd.NA, "NaT": pd.NaT}
_READERS = {tagged.tag: tagged.read for tagged in _TAGGED_TYPES}
_READERS |= {"tuple": tuple, "dict": dict, "missing": _MISSING.get}


def to_plain(value: Any) -> Any:
    """A cell or a label as something that JSON holds."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, list | np.ndarray):
        return [to_plain(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": to_plain(list(value))}
    if isinstance(value, dict):
        return {"dict": to_plain(list(value.items()))}
    for name, marker in _MISSING.items():
        if value is marker:
            return {"missing": name}
    for tagged in _TAGGED_TYPES:
        if isinstance(value, tagged.python_type):
            return {tagged.tag: tagged.write(value)}
    raise DataError(
        f"A value of type {type(value).__name__} cannot be saved. Convert it to text, and refit."
    )


def _plain_attributes(attributes: Mapping[Hashable, Any]) -> Any:
    """Attributes do not bear on the fit, so those that cannot be saved are dropped."""
    items = []
    for item in attributes.items():
        with suppress(DataError):
            items.append(to_plain(item))
    return {"dict": items}


def from_plain(value: Any) -> Any:
    """The inverse of `to_plain`."""
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    return _READERS[tag](from_plain(content))


class Packer:
    """Turns tables and their parts into descriptions that JSON holds, and back.

    Most cells go into `blobs`, as bytes in Arrow's format, and a description gives their number
    in that list. Each `pack_` method has an `unpack_` method as its inverse.
    """

    def __init__(self, blobs: list[Array]) -> None:
        self.blobs = blobs

    def _pack_arrow(self, table: pa.Table) -> int:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        self.blobs.append(np.frombuffer(sink.getvalue(), np.uint8))
        return len(self.blobs) - 1

    def _unpack_arrow(self, number: int) -> pa.Table:
        return pa.ipc.open_stream(self.blobs[number].tobytes()).read_all()

    def pack_values(self, values: pd.Series | pd.Index) -> dict[str, Any]:
        """Describe a column. The keys of the description say which form it was saved in."""
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            codes = self.pack_values(pd.Series(pd.Categorical(values).codes))
            return {
                "codes": codes,
                "categories": self.pack_values(dtype.categories),
                "ordered": dtype.ordered,
            }
        if isinstance(dtype, pd.SparseDtype):
            return {
                "dense": self.pack_values(pd.Series(np.asarray(values))),
                "fill": to_plain(dtype.fill_value),
            }
        try:
            if isinstance(dtype, pd.ArrowDtype):
                table = pa.table({"values": pa.array(values.array)})
                return {"arrow_backed": self._pack_arrow(table)}
            if pd.api.types.is_object_dtype(dtype) or dtype.kind == "c":
                return {"objects": [to_plain(cell) for cell in values], "dtype": str(dtype)}
            frame = pd.DataFrame({"values": values.array})
            packed = {"arrow": self._pack_arrow(pa.Table.from_pandas(frame, preserve_index=False))}
        except (pa.ArrowException, DataError) as error:
            raise DataError(f"In {values.name!r}, of dtype {dtype}: {error}") from error
        if isinstance(dtype, pd.StringDtype):
            # Arrow records neither how pandas stored the text nor how it marked the gaps.
            return packed | {"storage": dtype.storage, "na_value": to_plain(dtype.na_value)}
        return packed

    def unpack_values(self, packed: dict[str, Any]) -> pd.Series:
        if "codes" in packed:
            categories = pd.Index(self.unpack_values(packed["categories"]))
            codes = self.unpack_values(packed["codes"])
            return pd.Series(pd.Categorical.from_codes(codes, categories, packed["ordered"]))
        if "dense" in packed:
            dense = self.unpack_values(packed["dense"])
            return dense.astype(pd.SparseDtype(dense.dtype, from_plain(packed["fill"])))
        if "objects" in packed:
            return pd.Series(from_plain(packed["objects"]), dtype=packed["dtype"])
        if "arrow_backed" in packed:
            cells = self._unpack_arrow(packed["arrow_backed"])["values"]
            return pd.Series(pd.arrays.ArrowExtensionArray(cells))
        values = self._unpack_arrow(packed["arrow"]).to_pandas()["values"].rename(None)
        if "storage" not in packed:
            return values
        if from_plain(packed["na_value"]) is pd.NA:
            return values.astype(pd.StringDtype(packed["storage"]))
        # Before pandas 3, text with NaN for its gaps is held as objects.
        is_text = isinstance(values.dtype, pd.StringDtype)
        return values.astype(pd.StringDtype(packed["storage"], np.nan)) if is_text else values

    def pack_index(self, index: pd.Index) -> dict[str, Any]:
        names = to_plain(list(index.names))
        if isinstance(index, pd.RangeIndex):
            return {"names": names, "range": [index.start, index.stop, index.step]}
        levels = [self.pack_values(index.get_level_values(i)) for i in range(index.nlevels)]
        return {
            "names": names,
            "levels": levels,
            "freq": getattr(getattr(index, "freq", None), "freqstr", None),
        }

    def unpack_index(self, packed: dict[str, Any]) -> pd.Index:
        names = from_plain(packed["names"])
        if "range" in packed:
            return pd.RangeIndex(*packed["range"], name=names[0])
        levels = [self.unpack_values(level) for level in packed["levels"]]
        if len(levels) > 1:
            return pd.MultiIndex.from_arrays(levels, names=names)
        index = pd.Index(levels[0], dtype=levels[0].dtype, name=names[0], tupleize_cols=False)
        if packed["freq"] and index.dtype.kind in "mM":
            return type(index)(index, freq=packed["freq"])
        return index

    def _pack_coordinate(self, coordinate: Any) -> dict[str, Any]:
        return {
            "name": to_plain(coordinate.name),
            "dims": to_plain(list(coordinate.dims)),
            "shape": coordinate.shape,
            "values": self.pack_values(pd.Series(coordinate.to_numpy().ravel())),
            "attrs": _plain_attributes(coordinate.attrs),
        }

    def _pack_xarray(self, array: Any) -> dict[str, Any]:
        """What a DataArray has beyond its cells and the labels of its rows and columns."""
        others = [coord for name, coord in array.coords.items() if name not in array.xindexes]
        return {
            "dims": to_plain(list(array.dims)),
            "labelled": [dim in array.xindexes for dim in array.dims],
            "coords": list(map(self._pack_coordinate, others)),
        }

    def _unpack_xarray(self, packed: dict[str, Any], cells: Array, axes: list[pd.Index]) -> Any:
        import xarray as xr

        dims = from_plain(packed["dims"])
        array = xr.DataArray(cells, dims=dims, name=from_plain(packed["name"]))
        for dim, labelled, axis in zip(dims, packed["labelled"], axes, strict=False):
            if isinstance(axis, pd.MultiIndex):
                array = array.assign_coords(xr.Coordinates.from_pandas_multiindex(axis, dim))
            elif labelled:
                array.coords[dim] = dim, axis
        for coord in packed["coords"]:
            name = from_plain(coord["name"])
            values = self.unpack_values(coord["values"]).to_numpy().reshape(coord["shape"])
            array.coords[name] = from_plain(coord["dims"]), values, from_plain(coord["attrs"])
        return array

    def pack_table(self, table: Table) -> dict[str, Any]:
        """Describe the user's original table, so that it comes back in the same type."""
        original = table.original
        packed: dict[str, Any] = {"kind": table.kind, "shape": original.shape}
        if table.kind == "polars":
            polars_frame = original if len(original.shape) == 2 else original.to_frame()
            return packed | {"arrow": self._pack_arrow(polars_frame.to_arrow())}
        frame = table.frame
        if table.kind in ("pandas", "series"):
            frame = pd.DataFrame(original)  # with any Arrow views, which `table.frame` replaces
        packed["index"] = self.pack_index(frame.index)
        packed["labels"] = self.pack_index(frame.columns)
        packed["columns"] = [self.pack_values(column) for _, column in frame.items()]
        if table.kind != "array":
            packed["attrs"] = _plain_attributes(original.attrs)
        if table.kind in ("series", "xarray"):
            packed["name"] = to_plain(original.name)
        if table.kind in ("array", "xarray"):
            packed["dtype"] = original.dtype.str
            packed["masked"] = isinstance(original, np.ma.MaskedArray)
        if table.kind == "xarray":
            packed |= self._pack_xarray(original)
        return packed

    def _unpack_original(self, packed: dict[str, Any]) -> Any:
        if packed["kind"] == "polars":
            import polars

            polars_frame = polars.DataFrame(self._unpack_arrow(packed["arrow"]))
            return polars_frame if len(packed["shape"]) == 2 else polars_frame.to_series()
        frame = pd.concat(map(self.unpack_values, packed["columns"]), axis=1)
        frame.index = self.unpack_index(packed["index"])
        frame.columns = self.unpack_index(packed["labels"])
        if packed["kind"] == "pandas":
            return frame
        if packed["kind"] == "series":
            return frame.iloc[:, 0].rename(from_plain(packed["name"]))
        cells = frame.to_numpy().reshape(packed["shape"])
        if packed["masked"]:
            gaps = pd.isna(cells)
            return np.ma.masked_array(np.where(gaps, 0, cells).astype(packed["dtype"]), gaps)
        cells = cells.astype(packed["dtype"])
        if packed["kind"] == "array":
            return cells
        return self._unpack_xarray(packed, cells, frame.axes)

    def unpack_table(self, packed: dict[str, Any]) -> Table:
        original = self._unpack_original(packed)
        if "attrs" in packed:
            original.attrs = from_plain(packed["attrs"])
        return Table.of(original)
