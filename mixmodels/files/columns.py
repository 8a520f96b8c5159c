"""Decide whether a column holds numbers, booleans, limits or text, and which cells are missing."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixmodels.errors import DataError
from mixmodels.files.grid import as_mask
from mixmodels.files.options import ReadOptions, flag
from mixmodels.files.spelling import ANY_NUMBER, MISSING, MISSING_AMONG_NUMBERS
from mixmodels.tables.limit_text import SIGN, has_limits

_IDENTIFIER_NAME = re.compile(r"(?i:(\b|_)(id|no|nr|code|key|ref|sku|zip)(\b|_))|[a-z]I[dD]$")
_CODE = r"^[A-Za-z0-9/._ #-]*([A-Za-z][A-Za-z/._ #-]*[0-9]|[0-9][_-]?[A-Za-z])[A-Za-z0-9/._-]*$"
_SERIAL = r"^([A-Z]+[_-]?[0-9]+[A-Z]?|[0-9]+[_-]?[A-Z])$"
_MEASUREMENT = (
    r"^([$€£¥] ?-?[0-9][0-9., ]*|-?[0-9][0-9., ]*( \pL{1,4}| ?[%€$£]| ?°[CF]?|[kcm][gm]))$"
)


@dataclass(frozen=True)
class TextColumn:
    """A column's cells as text, null where missing.

    Attributes
    ----------
    lines : (n_rows,) line of each cell
    stored : (n_rows,) which cells a sheet stores as numbers, so that they have a decimal point
    """

    name: str
    kind: Literal["number", "boolean", "limits", "text"]
    cells: pa.Array
    lines: np.ndarray
    stored: np.ndarray

    def numerals(self) -> "TextColumn":
        """Without the limits, which laboratories may spell in a way of their own."""
        if self.kind != "limits":
            return self
        return replace(self, cells=_blank(self.cells, ~matches(self.cells, ANY_NUMBER)))

    def locate(self, mask: np.ndarray) -> str:
        """Describe the first cell in `mask`, to open a message."""
        first = int(mask.argmax())
        cell = _shorten(self.cells[first].as_py())
        return f"Line {self.lines[first]} has {cell!r} in column {self.name!r}"


def classify(
    name: str,
    cells: pa.Array,
    lines: np.ndarray,
    stored: np.ndarray,
    options: ReadOptions,
    notes: list[str],
) -> TextColumn:
    cells = _blank(cells, is_in(cells, MISSING | {str(code).strip() for code in options.na}))
    text = TextColumn(name, "text", cells, lines, stored)
    if name in options.text:
        return text
    plain = map_non_ascii(cells, _plain_digits)
    lower = pc.ascii_lower(plain)
    absent = is_in(lower, MISSING_AMONG_NUMBERS)
    plain = _blank(plain, absent)
    present = as_mask(plain.is_valid())
    if not present.any():
        return text if absent.any() else TextColumn(name, "number", plain, lines, stored)
    if is_in(lower, {"true", "false"})[present].all():
        return TextColumn(name, "boolean", plain, lines, stored)

    is_number = matches(plain, ANY_NUMBER)
    is_word = present & ~is_number
    numbers, words = plain.filter(is_number), plain.filter(is_word)
    if _are_padded_codes(numbers):
        return text
    if not len(words):
        return TextColumn(name, "number", plain, lines, stored)
    unsigned = pc.replace_substring_regex(plain, f"^{SIGN}", "")
    strays = is_word & ~matches(unsigned, ANY_NUMBER)
    if not strays.any():
        measured = has_limits(pc.unique(plain.drop_null()).to_pylist())
        return (
            TextColumn(name, "limits", _blank(cells, absent), lines, stored) if measured else text
        )
    if strays.sum() < is_word.sum() and len(pc.unique(numbers)) >= 5:  # limits are not at fault
        is_word, words = strays, plain.filter(strays)
    if _are_strays(name, numbers, words):
        first = int(is_word.argmax())
        others = f" (the first of {len(words):,} such cells)" if len(words) > 1 else ""
        raise DataError(
            f"{text.locate(is_word)}, which is not a number{others}. Correct it, read it as "
            f"missing with {flag('na', _shorten(cells[first].as_py()))}, leave the line out with "
            f"{flag('skip', int(lines[first]))}, or keep the column as text with "
            f"{flag('text', name)}."
        )
    if 4 * len(numbers) >= len(words) and not _IDENTIFIER_NAME.search(name):
        notes.append(f"{text.locate(is_word)} among numbers, so the column was read as text.")
    elif matches(words[:1000], _MEASUREMENT).all():
        notes.append(
            f"{text.locate(is_word)}, with a unit, so the column was read as text. "
            "Remove the units to have it read as numbers."
        )
    elif twins := _twin_levels(words):
        notes.append(
            f"Column {name!r} has both {twins[0]!r} and {twins[1]!r}, which count as different "
            "levels. Spell them alike if they are one."
        )
    return text


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return as_mask(pc.match_substring_regex(cells, pattern))


def is_in(cells: pa.Array, values: set[str] | frozenset[str]) -> np.ndarray:
    return as_mask(pc.is_in(cells, pa.array(list(values), cells.type)))


def map_non_ascii(cells: pa.Array, change: Callable[[str], str]) -> pa.Array:
    """Apply `change`, which leaves ASCII alone, once to each distinct text."""
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return cells
    encoded = cells.dictionary_encode()
    changed = [change(text) for text in encoded.dictionary.to_pylist()]
    return pa.array(changed, cells.type).take(encoded.indices)


def _plain_digits(text: str) -> str:
    """Replace full-width digits, no-break spaces, true minus signs and curly apostrophes."""
    if re.search("[²³¹\u2070-\u209f]", text):
        return text  # Normalising would turn 10² into 102.
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")


def _blank(cells: pa.Array, mask: np.ndarray) -> pa.Array:
    return pc.if_else(mask, None, cells) if mask.any() else cells


def _are_padded_codes(numbers: pa.Array) -> bool:
    return bool(matches(numbers, "^0[0-9]+$").any() and matches(numbers, "^[0-9]+$").all())


def _are_strays(name: str, numbers: pa.Array, words: pa.Array) -> bool:
    """Whether the words are faults in a numeric column, rather than labels or identifiers."""
    n_numbers, n_words = len(pc.unique(numbers)), len(pc.unique(words))
    if len(numbers) < len(words):
        return n_words <= 2 and n_numbers >= 5
    if not matches(numbers, "^[0-9]+$").all():
        return True
    if matches(words, _CODE).mean() <= 0.5:
        return True
    many_codes = n_words >= 3 and len(words) >= len(numbers) / 20
    serials = n_numbers == len(numbers) and matches(words, _SERIAL).all()
    return not (many_codes or serials or _IDENTIFIER_NAME.search(name))


def _twin_levels(words: pa.Array) -> tuple[str, str] | None:
    """Two levels of a categorical column that differ only in case or a final period."""
    levels = pc.unique(words)
    if len(levels) > min(100, len(words) / 2):
        return None
    seen: dict[str, str] = {}
    for level in levels.to_pylist():
        # Short codes, such as the genotypes AA and Aa, differ in case on purpose.
        if len(level) > 2 and (first := seen.setdefault(level.lower().rstrip("."), level)) != level:
            return first, level
    return None


def _shorten(text: str) -> str:
    return text if len(text) <= 40 else text[:37] + "..."
