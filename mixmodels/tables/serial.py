"""A table as JSON and byte arrays, with every dtype and label kept, and no pickle."""

import datetime
from collections.abc import Hashable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.tables.table import Table


def _timedelta_parts(value: datetime.timedelta) -> list[int]:
    return [value.days, value.seconds, value.microseconds]


# Each type that JSON lacks: its tag, its plain form, and the way back. Subclasses come first.
_TEXT_TYPES: list[tuple[Any, str, Any, Any]] = [
    (pd.Timestamp, "timestamp", pd.Timestamp.isoformat, pd.Timestamp),
    (pd.Timedelta, "duration", pd.Timedelta.isoformat, pd.Timedelta),
    (datetime.datetime, "datetime", str, datetime.datetime.fromisoformat),
    (datetime.date, "date", str, datetime.date.fromisoformat),
    (datetime.time, "time", str, datetime.time.fromisoformat),
    (datetime.timedelta, "timedelta", _timedelta_parts, lambda parts: datetime.timedelta(*parts)),
    (complex, "complex", str, complex),
    (Decimal, "decimal", str, Decimal),
    (UUID, "uuid", str, UUID),
    (bytes, "bytes", bytes.hex, bytes.fromhex),
]
_MISSING = {"NA": pd.NA, "NaT": pd.NaT}
_READERS = {tag: read for _, tag, _, read in _TEXT_TYPES}
_READERS |= {"tuple": tuple, "dict": dict, "missing": _MISSING.get}


def to_plain(value: Any) -> Any:
    """A cell or a label as something that JSON holds."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, list | np.ndarray):
        return [to_plain(each) for each in value]
    if isinstance(value, tuple | dict):
        items = list(value.items()) if isinstance(value, dict) else list(value)
        return {"dict" if isinstance(value, dict) else "tuple": to_plain(items)}
    for name, marker in _MISSING.items():
        if value is marker:
            return {"missing": name}
    for kind, tag, write, _ in _TEXT_TYPES:
        if isinstance(value, kind):
            return {tag: write(value)}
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
    if isinstance(value, list):
        return [from_plain(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    return _READERS[tag](from_plain(content))


class Packer:
    """Descriptions go to JSON, and point into `blobs` for the bulk, which is in Arrow's format."""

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
                return {"objects": [to_plain(each) for each in values], "dtype": str(dtype)}
            frame = pd.DataFrame({"values": values.array})
            packed = {"arrow": self._pack_arrow(pa.Table.from_pandas(frame, preserve_index=False))}
        except (pa.ArrowException, DataError) as error:
            raise DataError(f"In {values.name!r}, of dtype {dtype}: {error}") from error
        if isinstance(dtype, pd.StringDtype):  # Arrow does not record which of four kinds it is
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
        return (
            type(index)(index, freq=packed["freq"])
            if packed["freq"] and index.dtype.kind in "mM"
            else index
        )

    def _pack_coordinate(self, coordinate: Any) -> dict[str, Any]:
        return {
            "name": to_plain(coordinate.name),
            "dims": to_plain(list(coordinate.dims)),
            "shape": coordinate.shape,
            "values": self.pack_values(pd.Series(coordinate.to_numpy().ravel())),
            "attrs": _plain_attributes(coordinate.attrs),
        }

    def _pack_xarray(self, array: Any) -> dict[str, Any]:
        others = (each for name, each in array.coords.items() if name not in array.xindexes)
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
        for each in packed["coords"]:
            name, dims, attrs = (from_plain(each[key]) for key in ("name", "dims", "attrs"))
            values = self.unpack_values(each["values"]).to_numpy().reshape(each["shape"])
            array.coords[name] = dims, values, attrs
        return array

    def pack_table(self, table: Table) -> dict[str, Any]:
        frame, original = table.frame, table.original
        packed: dict[str, Any] = {"kind": table.kind, "shape": original.shape}
        if table.kind == "polars":
            whole = original if len(original.shape) == 2 else original.to_frame()
            return packed | {"arrow": self._pack_arrow(whole.to_arrow())}
        if table.kind in ("pandas", "series"):
            frame = pd.DataFrame(original)  # with any Arrow views, which `table.frame` replaces
        packed |= {
            "index": self.pack_index(frame.index),
            "labels": self.pack_index(frame.columns),
            "columns": [self.pack_values(column) for _, column in frame.items()],
        }
        if table.kind != "array":
            packed["attrs"] = _plain_attributes(original.attrs)
        if table.kind in ("series", "xarray"):
            packed["name"] = to_plain(original.name)
        if table.kind in ("array", "xarray"):
            masked = isinstance(original, np.ma.MaskedArray)
            packed |= {"dtype": original.dtype.str, "masked": masked}
        return packed | self._pack_xarray(original) if table.kind == "xarray" else packed

    def _unpack_original(self, packed: dict[str, Any]) -> Any:
        if packed["kind"] == "polars":
            import polars

            whole = polars.DataFrame(self._unpack_arrow(packed["arrow"]))
            return whole if len(packed["shape"]) == 2 else whole.to_series()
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
        return (
            cells if packed["kind"] == "array" else self._unpack_xarray(packed, cells, frame.axes)
        )

    def unpack_table(self, packed: dict[str, Any]) -> Table:
        original = self._unpack_original(packed)
        if "attrs" in packed:
            original.attrs = from_plain(packed["attrs"])
        return Table.of(original)
