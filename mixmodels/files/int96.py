"""Read the INT96 timestamps that Spark, Hive and Impala write to Parquet files, exactly.

INT96 holds a day and the nanoseconds within it. Arrow holds one 64-bit count, so it must give up
either range or digits, and does so in silence. Nanoseconds wrap around outside the years 1677 to
2262, and microseconds drop three digits. So the file is read in both units, and each column takes
the one that loses nothing.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mixmodels.errors import DataError

_NANOSECONDS_PER_MICROSECOND = 1000
# How far a count of nanoseconds jumps when it wraps around: about 584 years.
_WRAP_MICROSECONDS = 2**64 // _NANOSECONDS_PER_MICROSECOND


def with_exact_timestamps(table: pa.Table, path: Path) -> pa.Table:
    """Correct `table`, which was read from `path` with Arrow's default of nanoseconds."""
    with pq.ParquetFile(path, coerce_int96_timestamp_unit="us") as file:
        if not any(column.physical_type == "INT96" for column in file.schema):
            return table
        in_microseconds = file.read()
    for index, field in enumerate(in_microseconds.schema):
        fine = table.column(index)
        coarse = in_microseconds.column(index)
        if fine.type != coarse.type and _needs_microseconds(field.name, fine, coarse):
            coarse = _in_recorded_zone(coarse, field.name, table.schema)
            table = table.set_column(index, field.with_type(coarse.type), coarse)
    return table


def _in_recorded_zone(column: pa.ChunkedArray, name: str, schema: pa.Schema) -> pa.ChunkedArray:
    """The column in the time zone that pandas recorded for it, if any.

    INT96 has no zone. pandas keeps one in the metadata, but restores it only to nanoseconds.
    """
    for entry in (schema.pandas_metadata or {}).get("columns", ()):
        if entry.get("field_name") == name and entry.get("pandas_type") == "datetimetz":
            return column.cast(pa.timestamp("us", entry["metadata"]["timezone"]))
    return column


def _needs_microseconds(name: str, fine: pa.ChunkedArray, coarse: pa.ChunkedArray) -> bool:
    """Choose between two readings of a column, or raise `DataError` if neither is exact."""
    counts = list(_int96_counts(fine.combine_chunks(), coarse.combine_chunks()))
    if all(_fit_nanoseconds(*pair) for pair in counts):
        return False
    # The product wraps around just as Arrow's count did, so only dropped digits can differ.
    if all((micro * _NANOSECONDS_PER_MICROSECOND == nano).all() for nano, micro in counts):
        return True
    raise DataError(
        f"Column {name!r} has INT96 timestamps outside the years 1677 to 2262, and also digits "
        "finer than a microsecond. No timestamp type holds both. Export it again as text or in "
        "microseconds, or without that column."
    )


def _fit_nanoseconds(nanoseconds: np.ndarray, microseconds: np.ndarray) -> bool:
    """Whether the counts of nanoseconds did not wrap around, and so agree with the others."""
    whole, fraction = np.divmod(nanoseconds, _NANOSECONDS_PER_MICROSECOND)
    excess = microseconds - whole
    # Older releases of Arrow write a negative time of day before 1970. There it is the reading
    # in microseconds that wraps around.
    is_misread = (nanoseconds < 0) & (fraction == 0) & (excess == _WRAP_MICROSECONDS)
    return bool(((excess == 0) | is_misread).all())


def _int96_counts(fine: pa.Array, coarse: pa.Array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Both readings as integers, for each INT96 field at any depth of a column."""
    if fine.type == coarse.type:
        return
    if pa.types.is_timestamp(fine.type):
        yield _as_integers(fine), _as_integers(coarse)
    elif pa.types.is_struct(fine.type):
        for fine_field, coarse_field in zip(fine.flatten(), coarse.flatten(), strict=True):
            yield from _int96_counts(fine_field, coarse_field)
    else:  # a list or a map
        yield from _int96_counts(fine.values, coarse.values)


def _as_integers(timestamps: pa.Array) -> np.ndarray:
    return timestamps.drop_null().cast(pa.int64()).to_numpy()
