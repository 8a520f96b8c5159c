"""Read a Parquet file, and write it back with the same schema."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from mixmodels.errors import DataError
from mixmodels.files import limits
from mixmodels.files.fills import Fill
from mixmodels.files.int96 import with_exact_timestamps
from mixmodels.files.numerals import numeric_codes
from mixmodels.files.options import ReadOptions
from mixmodels.files.parsing import assemble, check_text_columns, to_series
from mixmodels.tables.arrow_views import cells_without_views
from mixmodels.tables.detection import EXACT_INTEGERS


@dataclass(frozen=True)
class ParquetSource:
    """A Parquet file's table, of which `frame` shows the `columns` that hold data."""

    frame: pd.DataFrame
    table: pa.Table
    columns: list[int]

    def keeps(self, output_format: str) -> bool:
        return output_format == "parquet"

    def write(self, fills: list[Fill], path: Path) -> None:
        table = self.table
        for fill in fills:
            index = self.columns[fill.column]
            field = table.field(index)
            cells = cells_without_views(table.column(index))
            column = _filled(cells.combine_chunks(), fill)
            if column.type == cells.type:
                column = column.cast(field.type)
            table = table.set_column(index, field.with_type(column.type), column)
            if column.type != field.type:
                table = _forget_pandas_type(table, field.name)
        pq.write_table(table, path)


def _check_size(metadata: pq.FileMetaData) -> None:
    row_groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    unpacked_bytes = sum(group.total_byte_size for group in row_groups)
    limits.check_limit(metadata.num_columns, limits.MAX_COLUMNS, "columns")
    limits.check_limit(metadata.num_rows * metadata.num_columns, limits.MAX_CELLS, "cells")
    limits.check_limit(unpacked_bytes, limits.MAX_UNPACKED_BYTES, "bytes when unpacked")


def read_parquet(path: Path, options: ReadOptions) -> ParquetSource:
    try:
        with pq.ParquetFile(path) as file:
            _check_size(file.metadata)
            table = with_exact_timestamps(file.read(), path)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        cause = " ".join(str(error).split())
        raise DataError(
            f"The file is damaged, cut short or not Parquet ({cause}). Export it again."
        ) from error
    # pandas stores an unnamed index under such a name, and it is not data.
    columns = [
        index
        for index, name in enumerate(table.column_names)
        if not name.startswith("__index_level_")
    ]
    if not columns or not table.num_rows:
        raise DataError("The table is empty. Export it again.")
    names = [table.column_names[index] for index in columns]
    check_text_columns(names, options)
    values = [
        _to_pandas(table.column(index), name in options.text, options)
        for index, name in zip(columns, names, strict=True)
    ]
    return ParquetSource(assemble(values, names), table, columns)


def _to_pandas(column: pa.ChunkedArray, as_text: bool, options: ReadOptions) -> pd.Series:
    """A column in pandas, with the user's codes for a missing cell made missing."""
    column = cells_without_views(column)
    if pa.types.is_nested(column.type):
        return column.to_pandas()
    if pa.types.is_decimal(column.type):
        # Through text, because Arrow's direct cast does not give the nearest float.
        column = column.cast(pa.string())
        if not as_text:
            column = column.cast(pa.float64())
    series = to_series(column)
    if pa.types.is_integer(column.type) and (series.abs() >= EXACT_INTEGERS).any():
        # A missing cell would turn these into floats, which lose digits.
        nullable = pd.UInt64Dtype() if column.type == pa.uint64() else pd.Int64Dtype()
        series = column.to_pandas(types_mapper=lambda _: nullable)
    if options.na:
        numeric = series.dtype.kind in "iuf"
        codes = numeric_codes(options.na) if numeric else list(map(str, options.na))
        series = series.mask(series.isin(codes))
    if as_text:
        series = to_series(column.cast(pa.large_string())).mask(series.isna())
    return series


def _is_dictionary_of_text(arrow_type: pa.DataType) -> bool:
    if not pa.types.is_dictionary(arrow_type):
        return False
    return arrow_type.value_type in (pa.string(), pa.large_string())


def _filled(column: pa.Array, fill: Fill) -> pa.Array:
    """The column with its cells filled, in its own type if that can hold the new values."""
    if fill.as_numbers is not None:
        return pa.array(fill.as_numbers, from_pandas=True)
    if fill.values.dtype == float and _is_dictionary_of_text(column.type):
        column = column.dictionary_decode()  # numbers join limits that stay as text
    if pa.types.is_dictionary(column.type):
        codes = pc.index_in(pa.array(fill.values).cast(column.type.value_type), column.dictionary)
        indices = _replace(column.indices, fill.rows, codes)
        return pa.DictionaryArray.from_arrays(
            indices, column.dictionary, ordered=column.type.ordered
        )
    values = fill.values
    if pa.types.is_decimal(column.type) and values.dtype == float:
        values = np.array([f"{value:.{column.type.scale}f}" for value in values])
    try:
        return _replace(column, fill.rows, pa.array(values))
    except pa.ArrowInvalid:
        # Fractions, or numbers out of range, do not fit the column's own type.
        return _replace(column.cast(pa.float64(), safe=False), fill.rows, pa.array(fill.values))


def _replace(column: pa.Array, rows: np.ndarray, values: pa.Array) -> pa.Array:
    if pa.types.is_null(column.type):
        column = column.cast(values.type)
    mask = np.zeros(len(column), bool)
    mask[rows] = True
    return pc.replace_with_mask(column, pa.array(mask), values.cast(column.type))


def _forget_pandas_type(table: pa.Table, name: str) -> pa.Table:
    """Stop pandas from restoring a dtype that the column no longer has."""
    metadata = table.schema.pandas_metadata
    if not metadata:
        return table
    entries = metadata["columns"]
    metadata["columns"] = [entry for entry in entries if entry.get("field_name") != name]
    return table.replace_schema_metadata({**table.schema.metadata, b"pandas": json.dumps(metadata)})
