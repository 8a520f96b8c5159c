"""Telling numbers, categories, identifiers, dates and text apart."""

import re
from collections.abc import Hashable
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.tables.limit_text import has_limits

MAX_LEVELS = 1000
_FEWEST_FOR_LEVELS = 10  # observed cells, in a column of text that is mostly empty
EXACT_INTEGERS = 2**53  # beyond this, a float loses digits

NUMERIC, CATEGORICAL = "numeric", "categorical"
DATES = "dates or times"
REMARKS = "text in too few rows to tell what the others would hold"
LIMITS = "numbers with limits, such as '<0.5'"

_NUMBER_TYPES = {"floating", "integer", "mixed-integer-float", "decimal"}
_TIME_TYPES = {"datetime64", "datetime", "date", "time", "timedelta64", "timedelta", "period"}
_DATE = re.compile(r"\d{4}[-/.]\d\d?([-/.]\d\d?)?([ T].*)?|\d\d?[-/. ](\d\d?|\w{3})[-/. ]\d{2,4}.*")
_KEY_NAME = re.compile(r"(?i:(.*[\W_])?(id|uuid|key))|(?i:id[\W_].*)|.*[a-z](Id|ID)")
_COUNTER_NAME = re.compile(
    r"(?i)(unnamed.*|index|rownames?|row|record|case|subject|patient|sample|serial|obs|no|nr|#|)"
    r"([\W_]?(no|nr|num|number))?\.?"
)


def decoded(column: pd.Series) -> pd.Series:
    """The column without an Arrow dictionary, which cannot be sorted or filled, and with one kind
    of gap: a nullable float column can hold a NaN that pandas does not count as missing."""
    arrow = getattr(column.dtype, "pyarrow_dtype", None)
    if isinstance(arrow, pa.DictionaryType):
        return column.astype(pd.ArrowDtype(arrow.value_type))
    if column.dtype.kind == "f" and hasattr(column.dtype, "numpy_dtype"):
        stray = np.isnan(as_numbers(column)) & column.notna().to_numpy()
        return column.mask(stray) if stray.any() else column
    return column


def holds_numbers(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if column.dtype == object:
        return pd.api.types.infer_dtype(column.dropna()) in _NUMBER_TYPES
    return column.dtype.kind in "fiu" or column.dtype.type is Decimal


def as_numbers(column: pd.Series) -> Array:
    if column.dtype.kind == "O":
        column = column.astype(object).where(column.notna(), np.nan)
    try:
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    except OverflowError:
        raise DataError(
            f"Column {column.name!r} holds an integer too large for a float. Rescale the column."
        ) from None


def finite_numbers(column: pd.Series, label: Hashable) -> Array:
    numbers = as_numbers(column)
    if (infinite := np.isinf(numbers)).any():
        raise DataError(
            f"Column {label!r} holds an infinite value in row {column.index[infinite.argmax()]!s}. "
            "Replace it with NaN to have it imputed, or with a finite number."
        )
    return numbers


def is_whole(observed: Array) -> bool:
    return bool((observed == np.rint(observed)).all())


def factorize(column: pd.Series) -> tuple[Array, pd.Index]:
    """Each cell's number, or -1 if it is missing, and the values in order of appearance."""
    try:
        return pd.factorize(decoded(column))
    except (TypeError, pa.ArrowNotImplementedError):
        raise DataError(
            f"Column {column.name!r} holds nested values, which cannot be levels. "
            "Convert them to text."
        ) from None


def levels_of(column: pd.Series) -> pd.Index:
    """The values that occur, in the dtype's order if it has one."""
    levels = factorize(column)[1]
    try:
        return levels.sort_values()
    except TypeError:
        return levels


def holds_limits(column: pd.Series) -> bool:
    """Whether text holds measurements, of which some are only limits."""
    if column.dtype.kind not in "OUT":
        return False
    cells = decoded(column).dropna()
    if not all(isinstance(cell, str | Real) for cell in cells.iloc[:20]):
        return False
    return has_limits(cells.astype(str).unique())


def _kind_of_numbers(label: Hashable, column: pd.Series) -> str:
    values = as_numbers(column)
    observed = values[~np.isnan(values)]
    if len(observed) and ((observed == 0) | (observed == 1)).all():
        return CATEGORICAL
    if isinstance(label, str) and len(observed) > 2 and is_whole(observed):
        if _KEY_NAME.fullmatch(label):
            few = len(np.unique(observed)) <= min(len(observed) // 10, 50)
            return CATEGORICAL if few else "an identifier"
        if _COUNTER_NAME.fullmatch(label) and len(np.unique(observed)) == len(values):
            return "an identifier"
    return NUMERIC


def _holds_remarks(n_rows: int, n_observed: int, levels: pd.Series, inferred: str) -> bool:
    """Whether text is written only here and there, so that an empty cell is likely to mean none.

    So it is with one remark, with a box that is either ticked or blank, and with a few notes.
    """
    if n_observed > n_rows / 2 or not any(isinstance(level, str) for level in levels[:20]):
        return False
    is_handful = n_observed < _FEWEST_FOR_LEVELS and n_observed <= n_rows / 4
    return len(levels) == 1 or (is_handful and inferred != "categorical")


def detect_kind(label: Hashable, column: pd.Series) -> str:
    """NUMERIC, CATEGORICAL, or the reason why the column cannot be modelled."""
    if holds_numbers(column):
        return _kind_of_numbers(label, column)
    observed = decoded(column).dropna()
    inferred = pd.api.types.infer_dtype(observed)
    if len(observed) == 0:
        return "no observed value"
    if column.dtype.kind in "mM" or inferred in _TIME_TYPES:
        return DATES
    if inferred not in ("categorical", "boolean", "string", "mixed", "mixed-integer"):
        return f"values of type {type(observed.iloc[0]).__name__}"
    try:
        levels = pd.Series(observed.unique())
    except TypeError:
        return "nested values"
    if has_limits(levels):
        return LIMITS
    text = levels.iloc[:: -(-len(levels) // MAX_LEVELS)].astype(str).str.strip()
    if inferred != "categorical" and all(_DATE.fullmatch(value) for value in text):
        return DATES
    if _holds_remarks(len(column), len(observed), levels, inferred):
        return REMARKS
    if len(levels) > MAX_LEVELS:
        return f"an identifier or free text (over {MAX_LEVELS} distinct values)"
    if inferred in ("categorical", "boolean"):
        return CATEGORICAL
    numbers = pd.to_numeric(text.astype(object), errors="coerce")
    words = text[numbers.isna()]
    if len(levels) > 10 and len(words) == 0 and not is_whole(numbers.to_numpy(float)):
        return "numbers stored as text"
    if len(levels) > 10 and 0 < len(words) <= len(levels) // 5:
        return f"numbers mixed with text such as {words.iloc[0]!r}"
    repeats = len(levels) <= len(observed) // 2 or len(levels) <= min(len(observed) - 1, 5)
    return CATEGORICAL if repeats or len(levels) == 1 else "an identifier or free text"
