"""Tell the header, and any row of units, from the titles above them and the data below."""

import re
from collections import Counter

import numpy as np

from mixmodels.errors import DataError
from mixmodels.files.grid import CellGrid
from mixmodels.files.options import ReadOptions, flag
from mixmodels.files.spelling import is_number, is_word

# The corner of the grid that is examined. A larger one allows longer titles, but is slower.
_SAMPLE_ROWS = 200
_SAMPLE_COLUMNS = 200
# A row with this many cells, and with half the table's, starts the data unless it holds labels.
# A lower number would take more notes above the header for data.
_FEWEST_DATA_CELLS = 3
# Whole numbers are taken for names if they are years in this range, or this many in equal steps.
# Looser limits accept more such headers, but may lose a first row of data.
_FIRST_YEAR = 1900
_LAST_YEAR = 2100
_FEWEST_IN_SCALE = 5

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°‰$€£²³^].*|\w{1,5}(/\w{1,5}){1,2}"
    r"|[kcdmnuµμ]?(m|g|l|s|mol|hz|pa|w|v|j|cal|bar)[23]?"
    r"|(sec|second|min|minute|h|hr|hour|day|week|month|yr|year|lb|unit|count|degree)s?"
    r"|pp[mbt]|mph|bpm|rpm|mmhg|hpa|deg ?[cf]?|in|ft|oz|ha|pct|percent|usd|eur|gbp",
    re.IGNORECASE,
)


class _FirstRows:
    """The first rows that are not empty. Their lower half is taken to be data.

    Attributes
    ----------
    rows : (n_rows,) where they stand in the grid
    cells : n_rows lists of text, padded to one length
    lengths : (n_rows,) the cells in each row, before padding
    n_filled : (n_rows,) the cells in each row that are not empty
    is_number, is_word : (n_rows, n_columns) what each cell holds; a missing cell is neither
    is_numeric : (n_columns,) which columns of the data hold numbers
    data_width : how many columns of the data are not empty
    data_length : the commonest length of a row of data
    """

    def __init__(self, grid: CellGrid, rows: np.ndarray) -> None:
        self.rows = rows[:_SAMPLE_ROWS]
        unpadded = [grid.row(row)[:_SAMPLE_COLUMNS] for row in self.rows]
        self.lengths = [len(row) for row in unpadded]
        longest = max(self.lengths)
        self.cells = [row + [""] * (longest - len(row)) for row in unpadded]
        is_filled = np.array([[bool(cell) for cell in row] for row in self.cells])
        self.n_filled = is_filled.sum(1)
        self.is_number = np.array([[is_number(cell) for cell in row] for row in self.cells])
        self.is_word = np.array([[is_word(cell) for cell in row] for row in self.cells])

        lower_half = slice(len(self.rows) // 2, None)
        n_numbers = self.is_number[lower_half].sum(0)
        n_words = self.is_word[lower_half].sum(0)
        # A column with gaps throughout the lower half is numeric if it has a number higher up.
        is_missing_below = n_numbers + n_words == 0
        self.is_numeric = (n_numbers > n_words) | (is_missing_below & self.is_number[1:].any(0))
        self.data_width = int(is_filled[lower_half].any(0).sum())
        self.data_length = Counter(self.lengths[lower_half]).most_common(1)[0][0]

    def has_words(self, index: int) -> bool:
        """Whether a row has a word in a column of numbers."""
        return bool(self.is_word[index, self.is_numeric].any())

    def has_numbers(self, index: int) -> bool:
        """Whether a row has a number in a column of numbers."""
        return bool(self.is_number[index, self.is_numeric].any())

    def is_title(self, index: int) -> bool:
        """Whether a row is too short to be the header, which may lack one name."""
        n_filled = self.n_filled[index]
        if n_filled == 1 and self.data_width > 1 and self.cells[index][0]:
            return True
        return self.lengths[index] < self.data_length - 1 and n_filled < self.data_width - 1

    def is_units(self, index: int) -> bool:
        """Whether a row gives units, such as "kg", for the rows below it."""
        row = self.cells[index]
        below = self.cells[index + 1 :]
        if not below or self.has_numbers(index):
            return False
        # A dash stands for "no unit".
        word_columns = [
            column for column, cell in enumerate(row) if self.is_word[index, column] or cell == "-"
        ]
        # A word or a dash that recurs below is a level or a missing cell.
        if any(row[column] == other[column] for column in word_columns for other in below):
            return False
        if set(row) <= {"", "-"}:
            return True
        return any(
            _UNIT.fullmatch(row[column]) for column in word_columns if self.is_numeric[column]
        )

    def is_set_apart(self, index: int) -> bool:
        """Whether a row follows an empty row, a comment or a Markdown fence."""
        follows_gap = self.rows[index] > self.rows[index - 1] + 1
        return follows_gap or self.cells[index - 1][0].startswith(("# ", "```"))


def starts_with_units(grid: CellGrid, rows: np.ndarray) -> bool:
    """Whether the first of `rows` gives the units of the others."""
    return _FirstRows(grid, rows).is_units(0)


def find_header(
    grid: CellGrid, rows: np.ndarray, options: ReadOptions, notes: list[str]
) -> int | None:
    """The row with the column names, among `rows`, or None if the options say there is none."""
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
    sample = _FirstRows(grid, rows)
    index = _likeliest_header(sample)
    line = int(grid.lines[rows[index]])
    if _looks_like_data(sample, index):
        raise DataError(
            f"Line {line} has numbers where column names are expected. Pass {flag('header', 0)} "
            f"if the table has no header, or {flag('header', line)} if these are the names."
        )
    if index > 0:
        notes.append(
            f"Line {line} was taken for the header, and what is above it for a title. "
            "If it is not, name the line with --header (header=)."
        )
    return int(rows[index])


def _likeliest_header(sample: _FirstRows) -> int:
    """The fullest row of labels above the first row of data."""
    last = len(sample.rows) - 1
    best = next((index for index in range(last + 1) if not sample.is_title(index)), 0)
    if best == last:  # which would leave no data
        return 0
    cells_in_data = min(sample.data_width, max(_FEWEST_DATA_CELLS, sample.data_width / 2))
    for index in range(best + 1, last):
        holds_labels = sample.has_words(index) and not sample.has_numbers(index)
        if holds_labels:
            if _is_better_header(sample, index, best):
                best = index
        elif sample.n_filled[index] >= cells_in_data:
            break
    return best


def _is_better_header(sample: _FirstRows, index: int, best: int) -> bool:
    """Whether a row of labels is likelier to be the header than the `best` row above it."""
    extra_cells = sample.n_filled[index] - sample.n_filled[best]
    is_fuller = extra_cells > 0 or (extra_cells == 0 and sample.is_set_apart(index))
    if not is_fuller:
        return False
    # A row of units may have one cell more than its header.
    return extra_cells > 1 or not sample.is_units(index)


def _looks_like_data(sample: _FirstRows, index: int) -> bool:
    """Whether a row has numbers that cannot be the names of columns."""
    if sample.has_words(index) or not sample.has_numbers(index):
        return False
    numbers = [cell for cell in sample.cells[index] if is_number(cell)]
    if not all(cell.isdigit() for cell in numbers):
        return True
    # Numbers are names when they are positions, years or a regular scale such as wavelengths.
    values = np.array(numbers, float)
    steps = np.diff(values)
    is_rising = len(values) > 1 and (steps > 0).all()
    are_positions = np.array_equal(values, np.arange(len(values)))
    are_years = is_rising and values[0] >= _FIRST_YEAR and values[-1] <= _LAST_YEAR
    is_scale = is_rising and len(values) >= _FEWEST_IN_SCALE and (steps == steps[0]).all()
    return not (are_positions or are_years or is_scale)
