"""A table as JSON and byte arrays, with every dtype and label kept, and no pickle."""

import datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.tables.table import Table

# Each type that JSON lacks: its tag, its text, and the way back. Subclasses come first.
_TEXT_TYPES: list[tuple[Any, str, Any, Any]] = [
    (pd.Timestamp, "timestamp", pd.Timestamp.isoformat, pd.Timestamp),
    (pd.Timedelta, "duration", pd.Timedelta.isoformat, pd.Timedelta),
    (datetime.datetime, "datetime", str, datetime.datetime.fromisoformat),
    (datetime.date, "date", str, datetime.date.fromisoformat),
    (datetime.time, "time", str, datetime.time.fromisoformat),
    (Decimal, "decimal", str, Decimal),
    (UUID, "uuid", str, UUID),
    (bytes, "bytes", bytes.hex, bytes.fromhex),
]
_MISSING = {"NA": pd.NA, "NaT": pd.NaT}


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
        f"The table holds a {type(value).__name__} ({value!r}), which cannot be saved. "
        "Convert such values to text before fitting."
    )


def from_plain(value: Any) -> Any:
    if isinstance(value, list):
        return [from_plain(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    readers = {"tuple": tuple, "dict": dict, "missing": _MISSING.get}
    return (readers | {name: read for _, name, _, read in _TEXT_TYPES})[tag](from_plain(content))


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
        if pd.api.types.is_object_dtype(dtype):
            return {"objects": [to_plain(each) for each in values]}
        try:
            table = pa.Table.from_pandas(
                pd.DataFrame({"values": values.array}), preserve_index=False
            )
        except pa.ArrowException as error:
            raise DataError(
                f"Column {values.name!r} has dtype {dtype}, which cannot be saved."
            ) from error
        return {"arrow": self._pack_arrow(table)}

    def unpack_values(self, packed: dict[str, Any]) -> pd.Series:
        if "codes" in packed:
            categories = pd.Index(self.unpack_values(packed["categories"]))
            codes = self.unpack_values(packed["codes"])
            return pd.Series(pd.Categorical.from_codes(codes, categories, packed["ordered"]))
        if "dense" in packed:
            dense = self.unpack_values(packed["dense"])
            return dense.astype(pd.SparseDtype(dense.dtype, from_plain(packed["fill"])))
        if "objects" in packed:
            return pd.Series(from_plain(packed["objects"]), dtype=object)
        return self._unpack_arrow(packed["arrow"]).to_pandas()["values"].rename(None)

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

    def pack_table(self, table: Table) -> dict[str, Any]:
        if table.kind == "polars":
            return {"kind": "polars", "arrow": self._pack_arrow(table.original.to_arrow())}
        frame, original = table.frame, table.original
        packed = {
            "kind": table.kind,
            "index": self.pack_index(frame.index),
            "labels": self.pack_index(frame.columns),
            "columns": [self.pack_values(column) for _, column in frame.items()],
        }
        if table.kind == "series":
            packed["name"] = to_plain(original.name)
        if table.kind in ("array", "xarray"):
            masked = isinstance(original, np.ma.MaskedArray)
            packed |= {"dtype": original.dtype.str, "shape": original.shape, "masked": masked}
        if table.kind == "xarray":
            packed |= {"name": to_plain(original.name), "dims": to_plain(list(original.dims))}
            packed["labelled"] = [dim in original.coords for dim in original.dims]
        return packed

    def unpack_table(self, packed: dict[str, Any]) -> Table:
        if packed["kind"] == "polars":
            import polars

            return Table.of(polars.from_arrow(self._unpack_arrow(packed["arrow"])))
        frame = pd.concat(map(self.unpack_values, packed["columns"]), axis=1)
        frame.index, frame.columns = (
            self.unpack_index(packed["index"]),
            self.unpack_index(packed["labels"]),
        )
        if packed["kind"] == "pandas":
            return Table.of(frame)
        if packed["kind"] == "series":
            return Table.of(frame.iloc[:, 0].rename(from_plain(packed["name"])))
        cells = frame.to_numpy().reshape(packed["shape"])
        if packed["masked"]:
            gaps = pd.isna(cells)
            return Table.of(
                np.ma.masked_array(np.where(gaps, 0, cells).astype(packed["dtype"]), gaps)
            )
        if packed["kind"] == "array":
            return Table.of(cells.astype(packed["dtype"]))
        import xarray as xr

        dims = from_plain(packed["dims"])
        axes = zip(dims, packed["labelled"], frame.axes, strict=False)
        coords = {dim: axis for dim, labelled, axis in axes if labelled}
        return Table.of(
            xr.DataArray(cells.astype(packed["dtype"]), coords, dims, from_plain(packed["name"]))
        )
