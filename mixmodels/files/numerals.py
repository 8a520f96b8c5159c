"""Read numbers in either decimal convention, and round and spell the filled ones."""

from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixmodels.errors import DataError
from mixmodels.files.columns import TextColumn, matches
from mixmodels.files.grid import as_mask
from mixmodels.files.options import ReadOptions, flag
from mixmodels.files.spelling import is_number, number_pattern
from mixmodels.tables.detection import EXACT_INTEGERS

_OTHER_MARK = {".": ",", ",": "."}


def find_decimal_mark(
    columns: list[TextColumn], delimiter: str | None, options: ReadOptions
) -> str:
    """Choose the mark that more cells need. Cells such as 1.234 fit both, and have no say."""
    stated = options.decimal or _OTHER_MARK.get(options.thousands or "")
    if stated:
        return stated
    commas = [matches(column.cells, ",") for column in columns]
    # Semicolons are what spreadsheets use where 1.234 is a thousand and more.
    if delimiter != ";" and not any(mask.any() for mask in commas):
        return "."
    needs = dict.fromkeys(".,", 0)
    for column in columns:
        typed = column.cells.filter(~column.stored).drop_null()
        for mark, other in _OTHER_MARK.items():
            needs[mark] += int((~matches(typed, number_pattern(other))).sum())
    if any(needs.values()):
        return max(needs, key=lambda mark: needs[mark])
    for column in columns:
        marked = matches(column.cells, "[.,]") & ~column.stored
        if marked.any():
            raise DataError(
                f"{column.locate(marked)}, where the mark could start decimals or separate "
                f"thousands. Name the decimal mark: {flag('decimal', '.')} or "
                f"{flag('decimal', ',')}."
            )
    return "."


def numeric_codes(codes: Sequence[str | float], decimal: str = ".") -> list[float]:
    """The missing-value codes that are numbers, so that -999 also matches -999.0."""
    values = []
    for code in map(str, codes):
        if is_number(code):
            try:
                values.append(float(code.replace(decimal, ".")))
            except ValueError:
                continue  # A code with grouped digits matches by its text alone.
    return values


def parse_numbers(column: TextColumn, decimal: str, options: ReadOptions) -> np.ndarray | None:
    """Return int64 or float64 values, or `None` for integers that neither can hold."""
    cells = column.cells
    if decimal == "," or matches(cells, "[, ']").any():
        fits = matches(cells, number_pattern(decimal, options.thousands))
        misfits = as_mask(cells.is_valid()) & ~fits & ~column.stored
        if misfits.any():
            raise DataError(
                f"{column.locate(misfits)}, which is not a number if the decimal mark is "
                f"{decimal!r}. Correct it, name the marks with --decimal (decimal=) and "
                f"--thousands (thousands=), or pass {flag('text', column.name)}."
            )
        for mark in (" ", "'", _OTHER_MARK[decimal]):
            cells = pc.replace_substring(cells, mark, "")
        cells = pc.if_else(column.stored, column.cells, pc.replace_substring(cells, ",", "."))
    values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
    values[np.isin(values, numeric_codes(options.na, decimal))] = np.nan
    complete = not np.isnan(values).any()
    large = np.abs(values) >= EXACT_INTEGERS
    if large.any() and matches(cells.drop_null(), "^[+-]?[0-9]+$").all():
        if complete and np.abs(values).max() < 2**63:
            return pc.utf8_ltrim(cells, "+").cast(pa.int64()).to_numpy().copy()
        return None
    whole = complete and not large.any() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values


def round_filled(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Round to a tenth of the usual gap between observed values, or to four digits if finer."""
    distinct = np.unique(observed[np.isfinite(observed)])
    if len(distinct) < 2:
        return values
    last_place = np.floor(np.log10(np.median(np.diff(distinct)) * 1.001)) - 1
    inexact = (values != np.round(values)) & ~np.isin(values, distinct)
    first_place = np.floor(np.log10(np.abs(values[inexact])))
    digits = np.clip(first_place - min(last_place, 0) + 1, 4, 17).astype(int)
    rounded = values.copy()
    pairs = zip(values[inexact].tolist(), digits.tolist(), strict=True)
    rounded[inexact] = [float(f"{value:.{count}g}") for value, count in pairs]
    # A bound may lie anywhere past the observed values, so there rounding goes inwards.
    for sign, end, mode in ((1, distinct[-1], ROUND_FLOOR), (-1, distinct[0], ROUND_CEILING)):
        strayed = sign * rounded[inexact] > np.maximum(sign * values[inexact], sign * end)
        for row, count in zip(np.flatnonzero(inexact)[strayed], digits[strayed], strict=True):
            rounded[row] = float(Context(int(count), mode).create_decimal(values[row].item()))
    return rounded


def spell_numbers(values: np.ndarray, decimal: str = ".") -> list[str]:
    """The shortest texts that read back as `values`, with no ".0" on whole numbers."""
    return [repr(value + 0).removesuffix(".0").replace(".", decimal) for value in values.tolist()]
