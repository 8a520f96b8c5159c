"""Turn a grid of cells into a typed table."""

import unicodedata
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mixmodels.errors import DataError
from mixmodels.files.columns import TextColumn, classify, map_non_ascii
from mixmodels.files.grid import CellGrid
from mixmodels.files.numerals import find_decimal_mark, parse_numbers
from mixmodels.files.options import ReadOptions, flag
from mixmodels.files.outline import Outline, find_outline
from mixmodels.files.totals import refuse_totals


@dataclass(frozen=True)
class ParsedGrid:
    """A table, where it lies in its grid, and the decimal mark of its numbers."""

    frame: pd.DataFrame
    outline: Outline
    decimal: str


def parse_grid(
    grid: CellGrid, delimiter: str | None, options: ReadOptions, notes: list[str]
) -> ParsedGrid:
    """Find the table in a grid, and give each column its type. A sheet has no `delimiter`."""
    outline = find_outline(grid, options, notes)
    check_text_columns(outline.names, options)
    lines = grid.lines[outline.rows]
    columns = []
    for position, name in zip(outline.columns, outline.names, strict=True):
        cells = grid.column(outline.rows, position)
        stored = _stored(grid, outline, position)
        columns.append(classify(name, cells, lines, stored, options, notes))
    numeric = [column.numerals() for column in columns if column.kind in ("number", "limits")]
    decimal = find_decimal_mark(numeric, delimiter, options)
    values = [_values(column, decimal, options, notes) for column in columns]
    numbers = [array for array in values if isinstance(array, np.ndarray)]
    labels = [column for column in columns if column.kind == "text"]
    refuse_totals(labels, numbers, lines, options)
    return ParsedGrid(assemble(values, outline.names), outline, decimal)


def check_text_columns(names: list[str], options: ReadOptions) -> None:
    """Raise `DataError` if the option `text` names a column that the table lacks."""
    for name in options.text:
        if name not in names:
            raise DataError(
                f"There is no column for {flag('text', name)}. "
                f"The names begin: {', '.join(map(repr, names[:20]))}."
            )


def assemble(values: list[Any], names: list[str]) -> pd.DataFrame:
    """Build a frame whose column names may repeat."""
    return pd.DataFrame(dict(enumerate(values))).set_axis(names, axis="columns")


def to_series(array: pa.Array) -> pd.Series:
    """An Arrow array in pandas, in which booleans stay booleans even if some are missing."""
    return array.to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get)


def _stored(grid: CellGrid, outline: Outline, column: int) -> np.ndarray:
    """Which of a column's cells a sheet stores as numbers."""
    if grid.stored is None:
        return np.zeros(len(outline.rows), bool)
    return grid.stored[grid.positions(outline.rows, column).filled(0)]


def _values(
    column: TextColumn, decimal: str, options: ReadOptions, notes: list[str]
) -> np.ndarray | pd.Series:
    """An array for a column of numbers, and a Series for any other."""
    if column.kind == "boolean":
        return to_series(pc.equal(pc.ascii_lower(column.cells), "true"))
    if column.kind == "number":
        numbers = parse_numbers(column, decimal, options)
        if numbers is not None:
            return numbers
        notes.append(f"Column {column.name!r} has very long integers, and was read as text.")
    # An accent may be stored within its letter or after it; both must be the same level.
    return to_series(map_non_ascii(column.cells, partial(unicodedata.normalize, "NFC")))
