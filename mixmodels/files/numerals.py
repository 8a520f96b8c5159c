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
# A filled number is written with this many significant digits at least. Fewer would read more
# easily, and add rounding error.
_FEWEST_DIGITS = 4
_MOST_DIGITS = 17  # enough for any float64
# A step of 0.1 may come out as 0.0999..., and must not count as a place finer for that.
_STEP_ALLOWANCE = 1.001


def find_decimal_mark(
    columns: list[TextColumn], delimiter: str | None, options: ReadOptions
) -> str:
    """Choose the mark that more cells need. Cells such as 1.234 fit both, and have no say."""
    stated = options.decimal or _OTHER_MARK.get(options.thousands or "")
    if stated:
        return stated
    has_commas = any(matches(column.cells, ",").any() for column in columns)
    # Without commas the mark is a point, except between semicolons. Spreadsheets write those in
    # countries where 1.234 means a thousand and more.
    if delimiter != ";" and not has_commas:
        return "."
    cells_needing = {".": 0, ",": 0}
    for column in columns:
        written_as_text = column.cells.filter(~column.stored).drop_null()
        for mark, other_mark in _OTHER_MARK.items():
            fits_other_mark = matches(written_as_text, number_pattern(other_mark))
            cells_needing[mark] += int((~fits_other_mark).sum())
    if any(cells_needing.values()):
        return "," if cells_needing[","] > cells_needing["."] else "."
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


def _standard_numerals(column: TextColumn, decimal: str, options: ReadOptions) -> pa.Array:
    """The cells with a decimal point, and no marks between groups of digits."""
    cells = column.cells
    if decimal != "," and not matches(cells, "[, ']").any():
        return cells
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
    return pc.if_else(column.stored, column.cells, pc.replace_substring(cells, ",", "."))


def parse_numbers(column: TextColumn, decimal: str, options: ReadOptions) -> np.ndarray | None:
    """Return int64 or float64 values, or `None` for integers that neither can hold."""
    cells = _standard_numerals(column, decimal, options)
    values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
    values[np.isin(values, numeric_codes(options.na, decimal))] = np.nan
    is_complete = not np.isnan(values).any()
    has_large = (np.abs(values) >= EXACT_INTEGERS).any()
    if has_large and matches(cells.drop_null(), "^[+-]?[0-9]+$").all():
        # The floats have lost digits, so read the text again as integers.
        if is_complete and np.abs(values).max() < 2**63:
            return pc.utf8_ltrim(cells, "+").cast(pa.int64()).to_numpy().copy()
        return None
    if is_complete and not has_large and (values == np.round(values)).all():
        return values.astype(np.int64)
    return values


def round_to_digits(value: float, digits: int, direction: str) -> float:
    """Round to significant `digits`, in one of the directions of the `decimal` module."""
    return float(Context(int(digits), direction).create_decimal(float(value)))


def _digits_to_keep(values: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    """The significant digits that reach a tenth of the usual step between `distinct` values."""
    usual_step = np.median(np.diff(distinct))
    # Places are powers of ten. No digit before the decimal point is dropped.
    last_place = min(np.floor(np.log10(usual_step * _STEP_ALLOWANCE)) - 1, 0)
    first_places = np.floor(np.log10(np.abs(values)))
    return np.clip(first_places - last_place + 1, _FEWEST_DIGITS, _MOST_DIGITS).astype(int)


def round_filled(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Round to a tenth of the usual step between observed values, or to four digits if finer.

    Whole numbers, and values that were observed, stay as they are.
    """
    distinct = np.unique(observed[np.isfinite(observed)])
    if len(distinct) < 2:
        return values
    needs_rounding = (values != np.round(values)) & ~np.isin(values, distinct)
    exact = values[needs_rounding]
    digits = _digits_to_keep(exact, distinct)
    pairs = zip(exact.tolist(), digits.tolist(), strict=True)
    nearest = np.array([float(f"{value:.{count}g}") for value, count in pairs])
    # A bound may lie anywhere past the observed values, so there rounding goes inwards.
    for index in np.flatnonzero(nearest > np.maximum(exact, distinct[-1])):
        nearest[index] = round_to_digits(exact[index], digits[index], ROUND_FLOOR)
    for index in np.flatnonzero(nearest < np.minimum(exact, distinct[0])):
        nearest[index] = round_to_digits(exact[index], digits[index], ROUND_CEILING)
    rounded = values.copy()
    rounded[needs_rounding] = nearest
    return rounded


def spell_numbers(values: np.ndarray, decimal: str = ".") -> list[str]:
    """The shortest texts that read back as `values`, with no ".0" on whole numbers."""
    # Adding zero turns -0.0 into 0.0.
    return [repr(value + 0).removesuffix(".0").replace(".", decimal) for value in values.tolist()]
