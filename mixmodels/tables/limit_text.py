"""Reading a laboratory's column of text, in which `<0.5` or `>100` stands among the numbers."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError

# The sign of an inequality, and any spaces after it.
SIGN = "(?:[<>]=?|[\u2264\u2265\u2a7d\u2a7e]) *"
_SIGNS_OF_LESS = "<\u2264\u2a7d"
_CELL = re.compile(rf"({SIGN})?([+-]?(?:[0-9][0-9.,' ]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?)")
# A number whose marks could separate thousands, such as 1,234.
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:[.,][0-9]{3})+")
# With fewer distinct whole numbers than this, a column is taken for bands such as 0, 1, 2 and >2.
# A lower number finds more censored columns, but mistakes more bands for them.
_FEWEST_NUMBERS = 5


class _CellParts(NamedTuple):
    sign: str  # the first character of the inequality, or "" for a plain number
    digits: str  # with any points and commas, but no spaces or apostrophes


def _split(cell: object) -> _CellParts | None:
    """The parts of a number or a limit, or None for any other text."""
    text = unicodedata.normalize("NFKC", str(cell)).replace("\u2212", "-").strip()
    match = _CELL.fullmatch(text)
    if match is None:
        return None
    sign = match[1][0] if match[1] else ""
    return _CellParts(sign, re.sub("[' ]", "", match[2]))


def has_limits(distinct: Iterable[object]) -> bool:
    """Whether a column's distinct values are measurements and limits, rather than a few bands."""
    has_limit = False
    numbers = []
    for cell in distinct:
        parts = _split(cell)
        if parts is None:
            return False
        if parts.sign:
            has_limit = True
        else:
            numbers.append(parts.digits)
    could_be_bands = len(numbers) < _FEWEST_NUMBERS and all(map(str.isdigit, numbers))
    return has_limit and not could_be_bands


def _side(cell: object) -> int:
    parts = _split(cell)
    if parts is None or not parts.sign:
        return 0
    return -1 if parts.sign in _SIGNS_OF_LESS else 1


def sides_of(column: pd.Series) -> Array:
    """-1 for each cell whose value lies below its number, 1 if above, and else 0."""
    codes, distinct = pd.factorize(column.astype(object))
    sides = [_side(cell) for cell in distinct]
    sides.append(0)  # for missing cells, whose code is -1
    return np.array(sides)[codes]


def grouping_marks(column: pd.Series, label: Hashable) -> str:
    """The marks that separate thousands in this column. Any other starts decimals."""
    texts = (cell for cell in column.dropna().unique() if isinstance(cell, str))
    grouping: set[str] = set()
    decimal: set[str] = set()
    # A laboratory may write its limits with another decimal mark than its numbers.
    decimal_in_limits: set[str] = set()
    ambiguous: dict[str, str] = {}  # for each mark, a number such as 1,234 that fits both uses
    for sign, digits in filter(None, map(_split, texts)):
        marks = re.findall("[.,]", digits)
        if len(marks) > 1:
            grouping.add(marks[0])
            if marks[-1] != marks[0]:
                decimal.add(marks[-1])
        elif marks and _GROUPED.fullmatch(digits):
            ambiguous[marks[0]] = digits
        elif sign:
            decimal_in_limits.update(marks)
        else:
            decimal.update(marks)
    for mark in ambiguous.keys() - decimal - grouping - decimal_in_limits:
        if decimal:  # the other mark starts decimals
            grouping.add(mark)
        # A point starts decimals by default, unless the limits use a comma for that.
        elif not grouping and (mark == "," or decimal_in_limits):
            raise DataError(
                f"Column {label!r} holds {ambiguous[mark]!r}, where the mark could start decimals "
                "or separate thousands. Write its numbers with a decimal point, and no other mark."
            )
    return "".join(sorted(grouping))


def _number(cell: object, grouping: str) -> float | None:
    """The number in a cell, or None if it has none."""
    parts = _split(cell)
    if parts is None:
        return None
    digits = parts.digits
    if isinstance(cell, str):  # The point of a Python float always starts decimals.
        for mark in grouping:
            digits = digits.replace(mark, "")
    try:
        return float(digits.replace(",", "."))
    except ValueError:
        return None


def numbers_of(column: pd.Series, grouping: str, label: Hashable) -> Array:
    """Each cell's number, whether that is a measurement or a limit."""
    codes, distinct = pd.factorize(column.astype(object))
    numbers = []
    for cell in distinct:
        number = _number(cell, grouping)
        if number is None:
            raise DataError(
                f"Column {label!r} holds {cell!r}, which is neither a number nor a limit such as "
                "'<0.5'. Write its limit so, or mark it as missing."
            )
        numbers.append(number)
    numbers.append(np.nan)  # for missing cells, whose code is -1
    return np.array(numbers)[codes]


def with_decimal_point(column: pd.Series, decimal: str) -> pd.Series:
    """The text with decimal points and no mark between thousands, given its `decimal` mark."""
    thousands = re.escape("." if decimal == "," else ",")
    grouped_number = rf"({SIGN})?[+-]?[1-9][0-9]{{0,2}}({thousands}[0-9]{{3}})+([.,][0-9]*)?"
    is_grouped = column.str.fullmatch(grouped_number).fillna(False)
    ungrouped = column.mask(is_grouped, column.str.replace(thousands, "", regex=True))
    return ungrouped.str.replace(",", ".")
