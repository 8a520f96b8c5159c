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

_SHEET_ROWS = 2**20 - 1
_CELL_CHARACTERS = 32_767
_EXCEL_INTEGERS = 10**15
_FIRST_SHEET_YEAR = 1900  # a sheet counts its days from then
_BATCH_ROWS = 2**16


def export(frame: pd.DataFrame, output_format: str, path: Path) -> None:
    if output_format == "parquet":
        _write_parquet(frame, path)
    elif output_format == "xlsx":
        _write_workbook(frame, path)
    else:
        _write_text(frame, "," if output_format == "csv" else "\t", path)


def _write_text(frame: pd.DataFrame, delimiter: str, path: Path) -> None:
    # Arrow spells numbers many times faster than pandas, and gives whole ones no ".0".
    texts = {
        index: pc.cast(pa.array(column), pa.string()).to_pandas()
        if column.dtype.kind in "iuf"
        else column
        for index, (_, column) in enumerate(frame.items())
    }
    table = pd.DataFrame(texts).set_axis(frame.columns, axis="columns")
    table.to_csv(path, sep=delimiter, index=False, lineterminator="\n", chunksize=_BATCH_ROWS)


def _write_parquet(frame: pd.DataFrame, path: Path) -> None:
    # Most readers of Parquet refuse a name that repeats.
    taken, names = set(frame.columns), []
    for name, repeated in zip(frame.columns, frame.columns.duplicated(), strict=True):
        unique, copy = name, 0
        while repeated and unique in taken:
            copy += 1
            unique = f"{name}.{copy}"
        taken.add(unique)
        names.append(unique)
    frame.set_axis(names, axis="columns").to_parquet(path, index=False)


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
    if isinstance(value, float):
        return bool(np.isfinite(value))
    if isinstance(value, int):
        return abs(value) < _EXCEL_INTEGERS
    if isinstance(value, datetime.datetime):
        has_finer_digits = value.microsecond % 1000 or getattr(value, "nanosecond", 0)
        if has_finer_digits or value.tzinfo is not None:  # a sheet has milliseconds, and no zones
            return False
    return isinstance(value, datetime.date) and value.year >= _FIRST_SHEET_YEAR
