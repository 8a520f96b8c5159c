"""Read one sheet of an xlsx workbook as a grid of cells."""

import datetime
import io
import re
import warnings
import zipfile
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pyarrow as pa

from mixmodels.errors import DataError
from mixmodels.files import limits
from mixmodels.files.grid import PADDING, CellGrid
from mixmodels.files.options import ReadOptions, flag

# A cell with a formula, but with no saved result.
_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')
_SHEET_ROWS = 2**20  # the most that a sheet can have
# The rows by which a sheet is ranked. More would see past longer titles, but be slower.
_PREVIEW_ROWS = 200


@dataclass(frozen=True)
class Sheet:
    """A sheet's cells, the workbook's bytes, and the name of the sheet's XML within them."""

    grid: CellGrid
    content: bytes
    part: str


def read_sheet(path: Path, options: ReadOptions, notes: list[str]) -> Sheet:
    content = path.read_bytes()
    try:
        with warnings.catch_warnings():
            # They concern features that openpyxl would lose in saving, and it never saves here.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _read(content, options, notes)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # Damage surfaces as zip, zlib, XML, key and type errors alike.
        raise DataError(
            f"The file is damaged, cut short or not an xlsx workbook ({error}). "
            "Save it again as xlsx or CSV."
        ) from error


def _read(content: bytes, options: ReadOptions, notes: list[str]) -> Sheet:
    archive = zipfile.ZipFile(io.BytesIO(content))
    unpacked = sum(member.file_size for member in archive.infolist())
    limits.check_limit(unpacked, limits.MAX_UNPACKED_BYTES, "bytes when unpacked")
    with closing(_load(content, data_only=True)) as book:
        sheet = _choose(book.worksheets, options.sheet, notes)
        part = sheet._worksheet_path
        xml = archive.read(part)
        limits.check_limit(xml.count(b"</c>"), limits.MAX_WORKBOOK_CELLS, "cells")
        rows = _rows(sheet)
    if b"</f>" in xml and _UNCALCULATED.search(xml):
        # Such a cell is not missing, and filling it would destroy the formula.
        notes.append(
            "Some formulas have no saved result, and were read as text. "
            "Open and save the workbook in a spreadsheet program to calculate them."
        )
        with closing(_load(content, data_only=False)) as book:
            _show_formulas(rows, _rows(book[sheet.title]))
    values = [value for row in rows for value in row]
    grid = CellGrid(
        cells=pa.array([_as_text(value) for value in values], pa.large_string()),
        offsets=np.cumsum([0, *map(len, rows)]),
        lines=np.arange(1, len(rows) + 1),
        stored=np.array([type(value) in (int, float) for value in values]),
    )
    return Sheet(grid, content, part)


def _show_formulas(rows: list[list[Any]], formula_rows: list[list[Any]]) -> None:
    """Change `rows` so that each cell with no value holds its formula, if it has one."""
    for row, formulas in zip(rows, formula_rows, strict=True):
        row += [None] * (len(formulas) - len(row))
        for column, formula in enumerate(formulas):
            if row[column] is None:
                row[column] = formula


def _load(content: bytes, data_only: bool) -> Any:
    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)


def _likeliest_sheet(sheets: list[Any], notes: list[str]) -> Any:
    """The first of the visible sheets with the highest rank."""
    ranks = {sheet: _rank(sheet) for sheet in sheets if sheet.sheet_state == "visible"}
    candidates = [sheet for sheet, rank in ranks.items() if rank > 0]
    if not candidates:
        return sheets[0]
    candidates.sort(key=lambda sheet: -ranks[sheet])
    if len(candidates) > 1:
        notes.append(
            f"Read the sheet {candidates[0].title!r}. Choose another as in "
            f"{flag('sheet', candidates[1].title)}."
        )
    return candidates[0]


def _choose(sheets: list[Any], wanted: str | int | None, notes: list[str]) -> Any:
    """The sheet with the `wanted` name or number, or else the likeliest to hold the table."""
    if wanted is None:
        return _likeliest_sheet(sheets, notes)
    titles = [sheet.title for sheet in sheets]
    if wanted in titles:
        return sheets[titles.index(wanted)]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    raise DataError(
        f"There is no sheet for {flag('sheet', wanted)}. "
        f"Choose from {', '.join(map(repr, titles))}."
    )


def _rank(sheet: Any) -> int:
    """Highest for a sheet with rows of numbers, lower for a cover, and 0 for an empty one."""
    sheet.reset_dimensions()
    rows = list(islice(sheet.values, _PREVIEW_ROWS))
    if all(value is None for row in rows for value in row):
        return 0
    rows_with_numbers = sum(any(type(value) in (int, float) for value in row) for row in rows)
    # A cover may have one row with a number. Beyond two, a longer table is no likelier.
    return 1 + min(rows_with_numbers, 2)


def _rows(sheet: Any) -> list[list[Any]]:
    # Many programs declare a wrong size, which openpyxl would trust.
    sheet.reset_dimensions()
    rows: list[list[Any]] = []
    n_cells = 0
    for values in sheet.values:
        rows.append(list(values) or [None])
        n_cells += len(values)
        limits.check_limit(n_cells, limits.MAX_WORKBOOK_CELLS, "cells")
        limits.check_limit(len(rows), _SHEET_ROWS, "rows")
    return rows or [[None]]


def _as_text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()  # A sheet stores a date as its midnight.
    return "" if value is None else str(value).strip(PADDING)
