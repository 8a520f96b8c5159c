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
_LAST_ROWS = 3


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
    cell = column.cells[row : row + 1]
    if not matches(cell, f"{_TOTAL}|{_MEAN}")[0]:
        return False
    # A label that recurs is a level of the column.
    if pc.sum(pc.equal(column.cells, cell[0])).as_py() > 1:
        return False
    if matches(cell, _TOTAL)[0]:
        return True
    above = [(values[row], values[:row][np.isfinite(values[:row])]) for values in numbers]
    close = [np.isclose(value, rest.mean(), rtol=0.005) for value, rest in above if len(rest)]
    return 2 * sum(close) > len(close)


def _last_row_is_sum(numbers: list[np.ndarray]) -> bool:
    terms = []
    present = [values.astype(float) for values in numbers if np.isfinite(values[-1])]
    for values in present:
        above = values[:-1][np.isfinite(values[:-1]) & (values[:-1] != 0)]
        stands_out = len(above) > 2 and abs(values[-1]) > 1.5 * np.abs(above).max()
        if stands_out and np.isclose(values[-1], above.sum(), rtol=1e-6, atol=0):
            terms.append(len(above))
    # A few small numbers can add up by chance, in one column among several more easily still.
    return sum(terms) >= 6 and 2 * len(terms) >= len(present)
