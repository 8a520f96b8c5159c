"""How missing cells and numbers are spelled, in patterns that both `re` and Arrow accept."""

import re

_GAPS = r". ? NA N/A n/a NaN nan NULL null <NA> \N"
_SPREADSHEET_ERRORS = (
    "#N/A #DIV/0! #VALUE! #REF! #NAME? #NUM! #NULL! #SPILL! #CALC! "
    "#NV #WERT! #ZAHL! #BEZUG! #VALEUR! #NOMBRE! #N/D #¡DIV/0! #¡VALOR!"
)
MISSING = frozenset(["", *_GAPS.split(), *_SPREADSHEET_ERRORS.split()])
# Among words these can be real levels: "None", "Na", "-". Compared in lower case.
MISSING_AMONG_NUMBERS = frozenset(
    ["na", "n/a", "n.a.", "nan", "-nan", "null", "none", "-", "--", "..", "\u2013", "\u2014"]
)


def number_pattern(decimal: str, thousands: str | None = None) -> str:
    """Match a whole cell that is a number with this decimal mark."""
    other_mark = "," if decimal == "." else "."
    marks = thousands or f" '{other_mark}"  # those that may stand between groups of digits
    grouped = [rf"[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+" for mark in marks]
    if "," in marks:
        grouped.append(r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # Indian lakhs and crores
    digits = rf"(?:[0-9]+|{'|'.join(grouped)})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"^[+-]?(?:(?:{digits})(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity))$"


ANY_NUMBER = f"{number_pattern('.')}|{number_pattern(',')}"
_ANY_NUMBER = re.compile(ANY_NUMBER)


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    # No-break spaces and the true minus sign count as their ASCII forms.
    plain = re.sub("[\xa0\u202f]", " ", cell).replace("\u2212", "-")
    return _ANY_NUMBER.match(plain) is not None


def is_word(cell: str) -> bool:
    """Whether a cell could not stand in a numeric column."""
    return not (cell in MISSING or cell.lower() in MISSING_AMONG_NUMBERS or is_number(cell))
