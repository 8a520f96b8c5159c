"""Find the header and the rows of data among titles, units, footnotes and empty rows."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from mixmodels.errors import DataError
from mixmodels.files.grid import CellGrid, as_mask
from mixmodels.files.header import find_header, starts_with_units
from mixmodels.files.options import ReadOptions, flag
from mixmodels.files.spelling import is_word


@dataclass(frozen=True)
class Outline:
    """The rows and columns of a grid that hold the data, and the names of those columns."""

    rows: np.ndarray
    columns: list[int]
    names: list[str]


def find_outline(grid: CellGrid, options: ReadOptions, notes: list[str]) -> Outline:
    """Find the table in a grid. Each guess, and whatever is left out, is added to `notes`."""
    is_filled = as_mask(pc.not_equal(grid.cells, ""))
    n_filled = np.add.reduceat(is_filled, grid.offsets[:-1], dtype=np.int32)  # in each row
    if not n_filled.any():
        raise DataError("The table is empty. Export it again.")
    is_kept = _is_not_skipped(grid, options)
    rows = np.flatnonzero(is_kept & (n_filled > 0))

    header = find_header(grid, rows, options, notes) if len(rows) else None
    if header is not None:
        rows = rows[rows > header]
    if not len(rows):
        raise DataError(
            "There are no rows below the header. Export the table again or, if its only line "
            f"is data, pass {flag('header', 0)}."
        )
    top = rows[0] if header is None else header  # Empty rows count only below this one.
    if header is not None and starts_with_units(grid, rows):
        notes.append(f"Line {grid.lines[rows[0]]} was taken for units and left out of the data.")
        top = rows[0]
        rows = rows[1:]
    rows = _without_footnotes(grid, rows, n_filled, notes)

    names = _fit_names(grid, rows, _written_names(grid, header, rows, notes), is_filled)
    columns = [
        column for column, name in enumerate(names) if name or _has_content(grid, rows, column)
    ]
    if header is None:
        names = [f"column_{column + 1}" for column in range(len(names))]

    empty = np.flatnonzero(is_kept & (n_filled == 0))
    empty = empty[empty > top]
    if len(names) == 1 and header is not None:
        # With one column, an empty line is how a missing cell looks.
        rows = np.union1d(rows, empty[empty < rows[-1]])
    else:
        rows = _settle_empty_rows(grid, rows, empty, len(names), options, notes)
    normalised_names = [unicodedata.normalize("NFC", names[column]) for column in columns]
    return Outline(rows, columns, normalised_names)


def _is_not_skipped(grid: CellGrid, options: ReadOptions) -> np.ndarray:
    """Which rows remain without those that the user skips, and without Excel's line "sep=;"."""
    for line in options.skip:
        if line not in grid.lines:
            raise DataError(f"No row starts on line {line}. Correct {flag('skip', line)}.")
    is_kept = ~np.isin(grid.lines, options.skip)
    if re.fullmatch(r"sep=.?", grid.row(0)[0]):
        is_kept[0] = False
    return is_kept


def _has_content(grid: CellGrid, rows: np.ndarray, column: int) -> bool:
    return pc.any(pc.not_equal(grid.column(rows, column), "")).as_py()


def _written_names(
    grid: CellGrid, header: int | None, rows: np.ndarray, notes: list[str]
) -> list[str]:
    """The names as the file gives them, with "" for a column that has none."""
    if header is None:
        lengths = grid.lengths(rows)
        width = lengths.max() if grid.is_sheet else lengths[0]
        return [""] * int(width)
    names = grid.row(header)
    if _has_row_names(grid, rows, names):
        notes.append("The header is one name short, so the first column was taken for row names.")
        return ["", *names]
    return names


def _settle_empty_rows(
    grid: CellGrid,
    rows: np.ndarray,
    empty: np.ndarray,
    width: int,
    options: ReadOptions,
    notes: list[str],
) -> np.ndarray:
    """The rows of data, with any `empty` ones that the options keep. Note those left out.

    A row of bare delimiters is ambiguous. A spreadsheet writes one as a spacer, and pandas writes
    one for a row with every cell missing. A blank line is never data.
    """
    could_be_data = (empty < rows[-1]) if grid.is_sheet else (grid.lengths(empty) >= width)
    ambiguous = empty[could_be_data]
    if options.keep_empty_rows:
        rows = np.union1d(rows, ambiguous)
        empty = np.setdiff1d(empty, ambiguous)
    is_among_data = (empty > rows[0]) & (empty < rows[-1])
    is_ambiguous = np.isin(empty, ambiguous)
    left_out = empty[is_among_data | is_ambiguous]
    if len(left_out):
        note = f"Left out {len(left_out)} empty row(s), from line {grid.lines[left_out[0]]}."
        if is_ambiguous.any():
            note += (
                " If they are rows with every cell missing, pass "
                "--keep-empty-rows (keep_empty_rows=True)."
            )
        notes.append(note)
    return rows


def _without_footnotes(
    grid: CellGrid, rows: np.ndarray, n_filled: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Drop the last rows if each holds a single text, and an empty row sets them apart."""
    with_several_cells = np.flatnonzero(n_filled[rows] > 1)
    if not len(with_several_cells):
        return rows
    body, tail = np.split(rows, [with_several_cells[-1] + 1])
    if not len(tail):
        return rows
    follows_empty_row = n_filled[tail[0] - 1] == 0
    if not follows_empty_row or not all(is_word(grid.row(row)[0]) for row in tail):
        return rows
    notes.append(f"The text from line {grid.lines[tail[0]]} on was taken for a footnote.")
    return body


def _has_row_names(grid: CellGrid, rows: np.ndarray, names: list[str]) -> bool:
    """Whether the header lacks a name for a first column of labels, as R's write.table has it."""
    if grid.is_sheet or (grid.lengths(rows) != len(names) + 1).any():
        return False
    if not _has_content(grid, rows, len(names)):  # The rows only end in a delimiter.
        return False
    labels = grid.column(rows, 0).to_pylist()
    are_row_numbers = labels == [str(number + 1) for number in range(len(labels))]
    return are_row_numbers or (len(set(labels)) == len(labels) and all(map(is_word, labels)))


def _fit_names(
    grid: CellGrid, rows: np.ndarray, names: list[str], is_filled: np.ndarray
) -> list[str]:
    """Give every column with data a name, or refuse rows that do not line up with the header."""
    lengths = grid.lengths(rows)
    if grid.is_sheet:
        return names + [""] * (int(lengths.max()) - len(names))
    named_width = max((column + 1 for column, name in enumerate(names) if name), default=len(names))
    # Unnamed columns at the end count only if every row has them.
    width = max(named_width, min(len(names), int(lengths.min())))
    # A row is ragged if it is too short, or has content past the last column.
    ragged = lengths < width
    for column in range(width, int(lengths.max())):
        has_column = lengths > column
        ragged[has_column] |= is_filled[grid.offsets[rows[has_column]] + column]
    if ragged.any():
        first = int(ragged.argmax())
        line = int(grid.lines[rows[first]])
        raise DataError(
            f"Line {line} has {lengths[first]} cell(s), but the table has {width} column(s). "
            f"Correct the line, or leave it out with {flag('skip', line)}. If the header or the "
            "delimiter was misjudged, pass --header (header=) or --delimiter (delimiter=)."
        )
    return names[:width]
