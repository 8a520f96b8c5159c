"""Reading a laboratory's column of text, in which `<0.5` or `>100` stands among the numbers."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError

SIGN = "(?:[<>]=?|[\u2264\u2265\u2a7d\u2a7e]) *"
_CELL = re.compile(rf"({SIGN})?([+-]?(?:[0-9][0-9.,' ]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?)")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:[.,][0-9]{3})+")
_BELOW = "<\u2264\u2a7d"
_FEWEST_NUMBERS = 5


def _split(cell: object) -> tuple[str, str] | None:
    """A cell's sign, which may be empty, and its digits."""
    text = unicodedata.normalize("NFKC", str(cell)).replace("\u2212", "-").strip()
    found = _CELL.fullmatch(text)
    return None if found is None else ((found[1] or "")[:1], re.sub("[' ]", "", found[2]))


def has_limits(distinct: Iterable[object]) -> bool:
    """Whether some distinct values are measurements and limits, rather than a few bands."""
    cells = []
    for cell in distinct:
        if (parts := _split(cell)) is None:
            return False
        cells.append(parts)
    plain = [digits for sign, digits in cells if not sign]
    measured = len(plain) >= _FEWEST_NUMBERS or not all(map(str.isdigit, plain))
    return measured and len(plain) < len(cells)


def sides_of(column: pd.Series) -> Array:
    """-1 for each cell whose value lies below its number, 1 if above, and else 0."""
    found, distinct = pd.factorize(column.astype(object))
    signs = [(_split(cell) or ("",))[0] for cell in distinct]
    return np.array([*(bool(sign) * (-1 if sign in _BELOW else 1) for sign in signs), 0])[found]


def grouping_marks(column: pd.Series, label: Hashable) -> str:
    """The marks that separate thousands in this column. Any other starts decimals."""
    texts = (cell for cell in column.dropna().unique() if isinstance(cell, str))
    decimal: set[str] = set()
    of_limits: set[str] = set()  # which laboratories may spell in a way of their own
    grouping, unsure = set(), {}
    for sign, digits in filter(None, map(_split, texts)):
        marks = re.findall("[.,]", digits)
        if len(marks) > 1:
            grouping.add(marks[0])
            decimal |= {marks[-1]} - {marks[0]}
        elif marks and _GROUPED.fullmatch(digits):
            unsure[marks[0]] = digits
        else:
            (of_limits if sign else decimal).update(marks)
    for mark in unsure.keys() - decimal - grouping - of_limits:
        if decimal:
            grouping.add(mark)
        elif not grouping and (mark == "," or of_limits):
            raise DataError(
                f"Column {label!r} holds {unsure[mark]!r}, where the mark could start decimals or "
                "separate thousands. Write its numbers with a decimal point, and no other mark."
            )
    return "".join(sorted(grouping))


def numbers_of(column: pd.Series, grouping: str, label: Hashable) -> Array:
    """Each cell's number, whether that is a measurement or a limit."""
    found, distinct = pd.factorize(column.astype(object))
    read = np.full(len(distinct) + 1, np.nan)
    for i, cell in enumerate(distinct):
        try:
            _, digits = _split(cell) or ("", "not a number")
            marks = grouping if isinstance(cell, str) else ""
            read[i] = float("".join(each for each in digits if each not in marks).replace(",", "."))
        except ValueError:
            raise DataError(
                f"Column {label!r} holds {cell!r}, which is neither a number nor a limit such as "
                "'<0.5'. Write its limit so, or mark it as missing."
            ) from None
    return read[found]


def with_decimal_point(column: pd.Series, decimal: str) -> pd.Series:
    """The text with no mark between thousands, given which one starts decimals."""
    other = re.escape("." if decimal == "," else ",")
    grouped = column.str.fullmatch(
        rf"({SIGN})?[+-]?[1-9][0-9]{{0,2}}({other}[0-9]{{3}})+([.,][0-9]*)?"
    )
    return column.mask(
        grouped.fillna(False), column.str.replace(other, "", regex=True)
    ).str.replace(",", ".")
