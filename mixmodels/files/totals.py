"""Notice a row that sums up the others, which would otherwise be fitted as an outlier."""

import numpy as np
import pyarrow.compute as pc

from mixmodels.errors import DataError
from mixmodels.files.columns import TextColumn, matches
from mixmodels.files.options import ReadOptions, flag

_TOTAL = (
    r"(?i)^((grand |sub-?)?total[se]?( \(.*\))?|sum|summe|gesamt|gesamtergebnis|insgesamt|totaal"
    r"|somme|suma|итого|всего|合计|合計|합계) ?:?$"
)
_MEAN = r"(?i)^(mean|average|avg|mittelwert|moyenne) ?:?$"

# These numbers trade missing a totals row against refusing a row of data.
# A label is sought in the first row, and in this many at the end.
_LAST_ROWS = 3
# The relative error that is allowed in a mean, which is often rounded, and in a sum.
_MEAN_TOLERANCE = 0.005
_SUM_TOLERANCE = 1e-6
# A sum must have this many terms other than zero, and be this many times the largest of them.
_FEWEST_TERMS = 3
_LEAST_SUM_RATIO = 1.5
# A few small numbers can add up by chance, so all the sums together need this many terms.
_FEWEST_TERMS_IN_ALL = 6


def refuse_totals(
    labels: list[TextColumn], numbers: list[np.ndarray], lines: np.ndarray, options: ReadOptions
) -> None:
    """Raise `DataError` for a totals row, known by its label or by its arithmetic."""
    if len(lines) < 3 or not numbers:
        return
    for column in labels:
        if column.name in options.text:
            continue
        for row in (0, *range(len(lines) - _LAST_ROWS, len(lines))):
            if _is_summary_label(column, row, numbers):
                raise DataError(
                    f"{column.locate(lines == lines[row])}, so it looks like a totals row. Leave "
                    f"it out with {flag('skip', int(lines[row]))} or, if it is data, pass "
                    f"{flag('text', column.name)}."
                )
    if _last_row_is_sum(numbers):
        raise DataError(
            f"Line {lines[-1]} holds the sums of the rows above, so it looks like a totals row. "
            f"Leave it out with {flag('skip', int(lines[-1]))} or, if it is data, move it up."
        )


def _is_summary_label(column: TextColumn, row: int, numbers: list[np.ndarray]) -> bool:
    """Whether a cell says "total", or says "mean" in a row whose numbers bear that out."""
    cell = column.cells[row : row + 1]
    if not matches(cell, f"{_TOTAL}|{_MEAN}")[0]:
        return False
    # A label that recurs is a level of the column.
    if pc.sum(pc.equal(column.cells, cell[0])).as_py() > 1:
        return False
    if matches(cell, _TOTAL)[0]:
        return True
    return _row_is_mean(row, numbers)


def _row_is_mean(row: int, numbers: list[np.ndarray]) -> bool:
    """Whether, in most columns, the row holds the mean of those above it."""
    is_mean = []
    for values in numbers:
        above = values[:row][np.isfinite(values[:row])]
        if len(above):
            is_mean.append(np.isclose(values[row], above.mean(), rtol=_MEAN_TOLERANCE))
    return sum(is_mean) > len(is_mean) / 2


def _last_row_is_sum(numbers: list[np.ndarray]) -> bool:
    """Whether at least half the numbers in the last row are the sums of those above them."""
    columns = [values.astype(float) for values in numbers if np.isfinite(values[-1])]
    n_sums = 0
    n_terms = 0
    for values in columns:
        above, last = values[:-1], values[-1]
        terms = above[np.isfinite(above) & (above != 0)]
        if len(terms) < _FEWEST_TERMS or abs(last) <= _LEAST_SUM_RATIO * np.abs(terms).max():
            continue
        if np.isclose(last, terms.sum(), rtol=_SUM_TOLERANCE, atol=0):
            n_sums += 1
            n_terms += len(terms)
    return n_terms >= _FEWEST_TERMS_IN_ALL and n_sums >= len(columns) / 2
