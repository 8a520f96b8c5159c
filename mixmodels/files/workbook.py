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
from mixmodels.files.grid import PADDING, Grid
from mixmodels.files.options import ReadOptions, flag

_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')
_SHEET_ROWS = 2**20
_PREVIEW_ROWS = 200


@dataclass(frozen=True)
class Sheet:
    """A sheet's cells, the workbook's bytes, and the name of the sheet's XML within them."""

    grid: Grid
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
            for row, formulas in zip(rows, _rows(book[sheet.title]), strict=True):
                row += [None] * (len(formulas) - len(row))
                row[:] = [f if v is None else v for v, f in zip(row, formulas, strict=True)]
    values = [value for row in rows for value in row]
    grid = Grid(
        cells=pa.array([_as_text(value) for value in values], pa.large_string()),
        offsets=np.cumsum([0, *map(len, rows)]),
        lines=np.arange(1, len(rows) + 1),
        stored=np.array([type(value) in (int, float) for value in values]),
    )
    return Sheet(grid, content, part)


def _load(content: bytes, data_only: bool) -> Any:
    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)


def _choose(sheets: list[Any], wanted: str | int | None, notes: list[str]) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        ranks = [(_rank(sheet), sheet) for sheet in sheets if sheet.sheet_state == "visible"]
        used = [sheet for rank, sheet in sorted(ranks, key=lambda pair: -pair[0]) if rank]
        used = used or sheets[:1]
        if len(used) > 1:
            notes.append(
                f"Read the sheet {used[0].title!r}. Choose another as in "
                f"{flag('sheet', used[1].title)}."
            )
        return used[0]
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
    with_numbers = sum(any(type(value) in (int, float) for value in row) for row in rows)
    return min(with_numbers, 2) + any(value is not None for row in rows for value in row)


def _rows(sheet: Any) -> list[list[Any]]:
    # Many programs declare a wrong size, which openpyxl would trust.
    sheet.reset_dimensions()
    rows: list[list[Any]] = []
    cells = 0
    for values in sheet.values:
        rows.append(list(values) or [None])
        cells += len(values)
        limits.check_limit(cells, limits.MAX_WORKBOOK_CELLS, "cells")
        limits.check_limit(len(rows), _SHEET_ROWS, "rows")
    return rows or [[None]]


def _as_text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value).strip(PADDING)
