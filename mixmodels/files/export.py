"""Write a table in a format other than the one it was read from."""

import datetime
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mixmodels.errors import DataError

# What a sheet can hold.
_SHEET_ROWS = 2**20 - 1  # below the header
_CELL_CHARACTERS = 32_767
_EXCEL_INTEGERS = 10**15  # a number keeps 15 digits
_FIRST_SHEET_YEAR = 1900  # a sheet counts its days from then

# The rows of text that are written at once, which trades memory for speed.
_BATCH_ROWS = 2**16


def export(frame: pd.DataFrame, output_format: str, path: Path) -> None:
    if output_format == "parquet":
        _write_parquet(frame, path)
    elif output_format == "xlsx":
        _write_workbook(frame, path)
    else:
        _write_text(frame, "," if output_format == "csv" else "\t", path)


def _write_text(frame: pd.DataFrame, delimiter: str, path: Path) -> None:
    columns = {}
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "iuf":
            # Arrow spells numbers many times faster than pandas, and gives whole ones no ".0".
            column = pc.cast(pa.array(column), pa.string()).to_pandas()
        columns[position] = column
    table = pd.DataFrame(columns).set_axis(frame.columns, axis="columns")
    table.to_csv(path, sep=delimiter, index=False, lineterminator="\n", chunksize=_BATCH_ROWS)


def _write_parquet(frame: pd.DataFrame, path: Path) -> None:
    # Most readers of Parquet refuse a name that repeats.
    frame.set_axis(_unique_names(frame.columns), axis="columns").to_parquet(path, index=False)


def _unique_names(labels: pd.Index) -> list[str]:
    """The labels, with a second "x" renamed "x.1", or "x.2" if that is taken, and so on."""
    taken = set(labels)
    names = []
    for label, is_repeat in zip(labels, labels.duplicated(), strict=True):
        name = label
        suffix = 0
        while is_repeat and name in taken:
            suffix += 1
            name = f"{label}.{suffix}"
        taken.add(name)
        names.append(name)
    return names


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if len(frame) > _SHEET_ROWS:
        raise DataError(
            f"A sheet holds {_SHEET_ROWS:,} rows of data, and the table has {len(frame):,}. "
            "Write CSV or Parquet."
        )
    columns = [list(_sheet_values(column)) for _, column in frame.items()]
    book = Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")

    def as_cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        cell = WriteOnlyCell(sheet, value)
        cell.data_type = "s"  # Otherwise text that starts with "=" becomes a formula.
        return cell

    for row in zip(*columns, strict=True):
        sheet.append([as_cell(value) for value in row])
    book.save(path)


def _sheet_values(column: pd.Series) -> Iterator[Any]:
    """A column's name and cells, with text for whatever a sheet cannot hold exactly."""
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    cells = column.astype(object).where(column.notna(), None).tolist()
    for row, value in enumerate([column.name, *cells], start=1):
        if value is None or _fits_sheet(value):
            yield value
            continue
        text = str(value)
        if len(text) > _CELL_CHARACTERS or ILLEGAL_CHARACTERS_RE.search(text):
            raise DataError(
                f"Row {row} of column {column.name!r} has a control character or more than "
                f"{_CELL_CHARACTERS:,} characters, which xlsx cannot hold. Write CSV or Parquet."
            )
        yield text


def _fits_sheet(value: object) -> bool:
    """Whether a sheet can hold the value exactly, as a number or a date."""
    if isinstance(value, float):
        return bool(np.isfinite(value))
    if isinstance(value, int):
        return abs(value) < _EXCEL_INTEGERS
    if isinstance(value, datetime.datetime):
        has_finer_digits = value.microsecond % 1000 or getattr(value, "nanosecond", 0)
        if has_finer_digits or value.tzinfo is not None:  # a sheet has milliseconds, and no zones
            return False
    return isinstance(value, datetime.date) and value.year >= _FIRST_SHEET_YEAR
