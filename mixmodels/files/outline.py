"""Find the header and the rows of data among titles, units, footnotes and empty rows."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from mixmodels.errors import DataError
from mixmodels.files.grid import Grid, as_mask
from mixmodels.files.options import ReadOptions, flag
from mixmodels.files.spelling import is_number, is_word

_SAMPLE_ROWS = 200
_SAMPLE_COLUMNS = 200
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°‰$€£²³^].*|\w{1,5}(/\w{1,5}){1,2}"
    r"|[kcdmnuµμ]?(m|g|l|s|mol|hz|pa|w|v|j|cal|bar)[23]?"
    r"|(sec|second|min|minute|h|hr|hour|day|week|month|yr|year|lb|unit|count|degree)s?"
    r"|pp[mbt]|mph|bpm|rpm|mmhg|hpa|deg ?[cf]?|in|ft|oz|ha|pct|percent|usd|eur|gbp",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Outline:
    """The rows and columns of a grid that hold the data, and the names of those columns."""

    rows: np.ndarray
    columns: list[int]
    names: list[str]


class _Sample:
    """The first rows that are not empty, with what their lower half says about the columns."""

    def __init__(self, grid: Grid, rows: np.ndarray) -> None:
        self.rows = rows[:_SAMPLE_ROWS]
        cells = [grid.row(row)[:_SAMPLE_COLUMNS] for row in self.rows]
        self.lengths = [len(row) for row in cells]
        self.cells = [row + [""] * (max(self.lengths) - len(row)) for row in cells]
        self.filled = np.array([[bool(cell) for cell in row] for row in self.cells])
        self.numbers = np.array([[is_number(cell) for cell in row] for row in self.cells])
        self.words = np.array([[is_word(cell) for cell in row] for row in self.cells])
        body = slice(len(cells) // 2, None)
        self.numeric = self.numbers[body].sum(0) > self.words[body].sum(0)
        # A column with gaps throughout the lower half is numeric if it has a number higher up.
        gaps = ~(self.numbers[body] | self.words[body]).any(0)
        self.numeric |= gaps & self.numbers[1:].any(0)
        self.width = int(self.filled[body].any(0).sum())
        self.length = Counter(self.lengths[body]).most_common(1)[0][0]

    def is_labels(self, index: int) -> bool:
        """Whether a row has words, and no numbers, where the data has numbers."""
        return self.words[index, self.numeric].any() and not self.numbers[index, self.numeric].any()

    def is_title(self, index: int) -> bool:
        """Whether a row is too short to be the header."""
        count = self.filled[index].sum()
        if count == 1 and self.width > 1 and self.filled[index, 0]:
            return True
        return self.lengths[index] < self.length - 1 and count < self.width - 1

    def is_units(self, index: int) -> bool:
        row, below = self.cells[index], self.cells[index + 1 :]
        if not below or self.numbers[index, self.numeric].any():
            return False
        # A dash stands for "no unit", unless it recurs as a missing cell.
        words = [c for c, cell in enumerate(row) if self.words[index, c] or cell == "-"]
        if any(row[column] == other[column] for column in words for other in below):
            return False
        dashes = set(row) <= {"", "-"}
        return dashes or any(_UNIT.fullmatch(row[c]) for c in words if self.numeric[c])


def find_outline(grid: Grid, options: ReadOptions, notes: list[str]) -> Outline:
    filled = as_mask(pc.not_equal(grid.cells, ""))
    counts = np.add.reduceat(filled, grid.offsets[:-1], dtype=np.int32)
    if not counts.any():
        raise DataError("The table is empty. Export it again.")
    for line in options.skip:
        if line not in grid.lines:
            raise DataError(f"No row starts on line {line}. Correct {flag('skip', line)}.")
    wanted = ~np.isin(grid.lines, options.skip)
    wanted[0] &= not re.fullmatch(r"sep=.?", grid.row(0)[0])
    rows = np.flatnonzero(wanted & (counts > 0))

    header = _header_row(grid, rows, options, notes) if len(rows) else None
    names = [] if header is None else grid.row(header)
    rows = rows if header is None else rows[rows > header]
    if not len(rows):
        raise DataError(
            "There are no rows below the header. Export the table again or, if its only line "
            f"is data, pass {flag('header', 0)}."
        )
    if header is not None and _Sample(grid, rows).is_units(0):
        notes.append(f"Line {grid.lines[rows[0]]} was taken for units and left out of the data.")
        header, rows = rows[0], rows[1:]
    rows = _without_footnotes(grid, rows, counts, notes)

    if header is None:
        lengths = np.diff(grid.offsets)[rows]
        names = [""] * int(lengths[0] if grid.stored is None else lengths.max())
    elif _has_row_names(grid, rows, names):
        notes.append("The header is one name short, so the first column was taken for row names.")
        names = ["", *names]
    names = _fit_names(grid, rows, names, filled)
    columns = [
        column
        for column, name in enumerate(names)
        if name or pc.any(pc.not_equal(grid.column(rows, column), "")).as_py()
    ]
    if header is None:
        names = [f"column_{column + 1}" for column in range(len(names))]

    empty = np.flatnonzero(wanted & (counts == 0))
    empty = empty[empty > (rows[0] if header is None else header)]
    if len(names) == 1 and header is not None:
        # With one column, an empty line is how a missing cell looks.
        rows = np.union1d(rows, empty[empty < rows[-1]])
    else:
        rows = _settle_empty_rows(grid, rows, empty, len(names), options, notes)
    return Outline(rows, columns, [unicodedata.normalize("NFC", names[c]) for c in columns])


def _settle_empty_rows(
    grid: Grid,
    rows: np.ndarray,
    empty: np.ndarray,
    width: int,
    options: ReadOptions,
    notes: list[str],
) -> np.ndarray:
    """Bare delimiters are a spacer in a spreadsheet, but a row of gaps when pandas wrote them."""
    is_text = grid.stored is None
    whole = empty[np.diff(grid.offsets)[empty] >= width] if is_text else empty[empty < rows[-1]]
    if options.keep_empty_rows:
        rows, empty, whole = np.union1d(rows, whole), np.setdiff1d(empty, whole), whole[:0]
    inner = empty[(empty > rows[0]) & (empty < rows[-1])]
    if len(noted := np.union1d(inner, whole)):
        remedy = (
            " If they are rows with every cell missing, pass "
            "--keep-empty-rows (keep_empty_rows=True)."
        )
        notes.append(
            f"Left out {len(noted)} empty row(s), from line {grid.lines[noted[0]]}."
            + (remedy if len(whole) else "")
        )
    return rows


def _header_row(grid: Grid, rows: np.ndarray, options: ReadOptions, notes: list[str]) -> int | None:
    if options.header == 0:
        return None
    if options.header is not None:
        named = rows[grid.lines[rows] == options.header]
        if not len(named):
            raise DataError(
                f"Line {options.header} is empty, skipped or past the end. "
                f"Correct {flag('header', options.header)}."
            )
        return int(named[0])
    sample = _Sample(grid, rows)
    index = _likeliest_header(sample)
    line = int(grid.lines[rows[index]])
    if _looks_like_data(sample, index):
        raise DataError(
            f"Line {line} has numbers where column names are expected. Pass {flag('header', 0)} "
            f"if the table has no header, or {flag('header', line)} if these are the names."
        )
    if index:
        notes.append(
            f"Line {line} was taken for the header, and what is above it for a title. "
            "If it is not, name the line with --header (header=)."
        )
    return int(rows[index])


def _likeliest_header(sample: _Sample) -> int:
    """The fullest row of labels above the first row of data."""
    counts = sample.filled.sum(1)
    best = next((i for i in range(len(counts)) if not sample.is_title(i)), 0)
    if best == len(counts) - 1:
        return 0
    for index in range(best + 1, len(counts) - 1):
        if sample.is_labels(index):
            after_gap = sample.rows[index] > sample.rows[index - 1] + 1
            set_apart = after_gap or sample.cells[index - 1][0].startswith(("# ", "```"))
            if counts[index] + set_apart > counts[best] and not (
                counts[index] <= counts[best] + 1 and sample.is_units(index)
            ):
                best = index
        elif counts[index] >= min(sample.width, max(3, sample.width / 2)):
            break
    return best


def _looks_like_data(sample: _Sample, index: int) -> bool:
    if sample.words[index, sample.numeric].any() or not sample.numbers[index, sample.numeric].any():
        return False
    numbers = [cell for cell in sample.cells[index] if is_number(cell)]
    if not all(cell.isdigit() for cell in numbers):
        return True
    # Numbers are names when they are positions, years or a regular scale such as wavelengths.
    values = np.array(numbers, float)
    steps = np.diff(values)
    positions = np.array_equal(values, np.arange(len(values)))
    years = len(values) > 1 and (steps > 0).all() and values[0] >= 1900 and values[-1] <= 2100
    scale = len(values) > 4 and steps[0] > 0 and (steps == steps[0]).all()
    return not (positions or years or scale)


def _without_footnotes(
    grid: Grid, rows: np.ndarray, counts: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Drop lone texts that an empty row sets apart from the end of the table."""
    wide = np.flatnonzero(counts[rows] > 1)
    if not len(wide) or wide[-1] == len(rows) - 1:
        return rows
    body, tail = rows[: wide[-1] + 1], rows[wide[-1] + 1 :]
    if counts[tail[0] - 1] or not all(is_word(grid.row(row)[0]) for row in tail):
        return rows
    notes.append(f"The text from line {grid.lines[tail[0]]} on was taken for a footnote.")
    return body


def _has_row_names(grid: Grid, rows: np.ndarray, names: list[str]) -> bool:
    """Whether the header lacks a name for a first column of labels, as R's write.table has it."""
    if grid.stored is not None or (np.diff(grid.offsets)[rows] != len(names) + 1).any():
        return False
    if pc.all(pc.equal(grid.column(rows, len(names)), "")).as_py():
        return False
    labels = grid.column(rows, 0).to_pylist()
    counted = labels == [str(number + 1) for number in range(len(labels))]
    return counted or (len(set(labels)) == len(labels) and all(map(is_word, labels)))


def _fit_names(grid: Grid, rows: np.ndarray, names: list[str], filled: np.ndarray) -> list[str]:
    """Give every column with data a name, or refuse rows that do not line up with the header."""
    lengths = np.diff(grid.offsets)[rows]
    if grid.stored is not None:
        return names + [""] * (int(lengths.max()) - len(names))
    named = max((column + 1 for column, name in enumerate(names) if name), default=len(names))
    # Unnamed columns at the end count only if every row has them.
    width = max(named, min(len(names), int(lengths.min())))
    ragged = lengths < width
    for column in range(width, int(lengths.max())):
        longer = lengths > column
        ragged[longer] |= filled[grid.offsets[rows[longer]] + column]
    if ragged.any():
        first = int(ragged.argmax())
        line = int(grid.lines[rows[first]])
        raise DataError(
            f"Line {line} has {lengths[first]} cell(s), but the table has {width} column(s). "
            f"Correct the line, or leave it out with {flag('skip', line)}. If the header or the "
            "delimiter was misjudged, pass --header (header=) or --delimiter (delimiter=)."
        )
    return names[:width]
