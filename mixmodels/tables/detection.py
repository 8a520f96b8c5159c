"""Telling numbers, categories, identifiers, dates and text apart."""

import math
import re
from collections.abc import Hashable
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.tables.identifiers import (
    IDENTIFIER,
    IDENTIFIER_OR_TEXT,
    MAX_LEVELS,
    TOO_MANY_LEVELS,
    names_counter,
    names_key,
)
from mixmodels.tables.limit_text import has_limits

EXACT_INTEGERS = 2**53  # beyond this, a float loses digits

# The two kinds of column that are modelled.
NUMERIC = "numeric"
CATEGORICAL = "categorical"
# Some reasons for leaving a column out.
DATES = "dates or times"
REMARKS = "text in too few rows to tell what the others would hold"
LIMITS = "numbers with limits, such as '<0.5'"

# The values whose Python type is looked at. More would be surer for a mixed column, but slower.
_VALUES_INSPECTED = 20
# A key with few values, each in many rows, names groups such as sites and is modelled as levels.
# Looser limits keep more such columns, but also let true identifiers into the model.
_MOST_KEY_LEVELS = 50
_FEWEST_ROWS_PER_KEY = 10
# Mostly empty text with fewer observed cells than this is taken for remarks. A higher number
# leaves out more notes, but also more categories that are seldom observed.
_FEWEST_FOR_LEVELS = 10
# Text with no more levels than this may be a rating scale, even if it looks like numbers.
_MOST_SCALE_LEVELS = 10
# If at most one level in this many is a word, the words are faults among numbers. A lower number
# catches more faulty columns, but also categories that are coded partly in digits.
_LEVELS_PER_STRAY_WORD = 5
# With so few levels, one repeat makes a category, so that small tables can have categories too.
_FEW_LEVELS = 5

# What pandas' `infer_dtype` calls these kinds of value.
_NUMBER_TYPES = {"floating", "integer", "mixed-integer-float", "decimal"}
_TIME_TYPES = {"datetime64", "datetime", "date", "time", "timedelta64", "timedelta", "period"}
_LEVEL_TYPES = {"categorical", "boolean", "string", "mixed", "mixed-integer"}
_DATE = re.compile(
    r"\d{4}[-/.]\d\d?([-/.]\d\d?)?([ T].*)?"  # year first, as in 2020-01-31
    r"|\d\d?[-/. ](\d\d?|\w{3})[-/. ]\d{2,4}.*"  # year last, as in 31 Jan 2020
)


def decoded(column: pd.Series) -> pd.Series:
    """The column in a form that pandas handles rightly. Most columns are returned as they are.

    An Arrow dictionary cannot be sorted or filled, so it is expanded. A nullable float column can
    hold a NaN that pandas does not count as missing, so that becomes a missing cell.
    """
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    if isinstance(arrow_type, pa.DictionaryType):
        return column.astype(pd.ArrowDtype(arrow_type.value_type))
    is_nullable_float = column.dtype.kind == "f" and hasattr(column.dtype, "numpy_dtype")
    if is_nullable_float:
        is_hidden_nan = np.isnan(as_numbers(column)) & column.notna().to_numpy()
        if is_hidden_nan.any():
            return column.mask(is_hidden_nan)
    return column


def holds_numbers(column: pd.Series) -> bool:
    """Whether the cells are numbers, of any dtype. Booleans and categories are not."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if column.dtype == object:
        return pd.api.types.infer_dtype(column.dropna()) in _NUMBER_TYPES
    return column.dtype.kind in "fiu" or column.dtype.type is Decimal


def as_numbers(column: pd.Series) -> Array:
    """The cells as float64, with NaN where they are missing."""
    if column.dtype.kind == "O":
        column = column.astype(object).where(column.notna(), np.nan)
    try:
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    except OverflowError:
        raise DataError(
            f"Column {column.name!r} holds an integer too large for a float. Rescale the column."
        ) from None


def finite_numbers(column: pd.Series, label: Hashable) -> Array:
    """As `as_numbers`, but an infinite value raises a `DataError`."""
    numbers = as_numbers(column)
    infinite = np.isinf(numbers)
    if infinite.any():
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
    _, levels = factorize(column)
    try:
        return levels.sort_values()
    except TypeError:
        return levels


def holds_limits(column: pd.Series) -> bool:
    """Whether text holds measurements, of which some are only limits."""
    if column.dtype.kind not in "OUT":
        return False
    cells = decoded(column).dropna()
    if not all(isinstance(cell, str | Real) for cell in cells.iloc[:_VALUES_INSPECTED]):
        return False
    return has_limits(cells.astype(str).unique())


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
    if inferred not in _LEVEL_TYPES:
        return f"values of type {type(observed.iloc[0]).__name__}"
    try:
        levels = pd.Series(observed.unique())
    except TypeError:
        return "nested values"
    return _kind_of_levels(levels, len(column), len(observed), inferred)


def _kind_of_numbers(label: Hashable, column: pd.Series) -> str:
    """Numbers are numeric, unless they are binary or their name marks them as identifiers."""
    values = as_numbers(column)
    observed = values[~np.isnan(values)]
    if len(observed) and ((observed == 0) | (observed == 1)).all():
        return CATEGORICAL
    if not isinstance(label, str) or len(observed) <= 2 or not is_whole(observed):
        return NUMERIC
    if names_key(label):
        most_levels = min(len(observed) // _FEWEST_ROWS_PER_KEY, _MOST_KEY_LEVELS)
        return CATEGORICAL if len(np.unique(observed)) <= most_levels else IDENTIFIER
    if names_counter(label) and len(np.unique(observed)) == len(values):
        return IDENTIFIER
    return NUMERIC


def _kind_of_levels(levels: pd.Series, n_rows: int, n_observed: int, inferred: str) -> str:
    """The kind of a column of text, booleans or categories, given its distinct values."""
    if has_limits(levels):
        return LIMITS
    stride = math.ceil(len(levels) / MAX_LEVELS)  # so that long columns of text stay quick
    texts = levels.iloc[::stride].astype(str).str.strip()
    if inferred != "categorical" and all(_DATE.fullmatch(text) for text in texts):
        return DATES
    if _holds_remarks(n_rows, n_observed, levels, inferred):
        return REMARKS
    if len(levels) > MAX_LEVELS:
        return TOO_MANY_LEVELS
    if inferred in ("categorical", "boolean"):
        return CATEGORICAL
    if len(levels) > _MOST_SCALE_LEVELS:
        numbers = pd.to_numeric(texts.astype(object), errors="coerce")
        words = texts[numbers.isna()]
        if len(words) == 0 and not is_whole(numbers.to_numpy(float)):
            return "numbers stored as text"
        if 0 < len(words) <= len(levels) // _LEVELS_PER_STRAY_WORD:
            return f"numbers mixed with text such as {words.iloc[0]!r}"
    return CATEGORICAL if _repeats_like_a_category(len(levels), n_observed) else IDENTIFIER_OR_TEXT


def _holds_remarks(n_rows: int, n_observed: int, levels: pd.Series, inferred: str) -> bool:
    """Whether text is written in so few rows that an empty cell is likely to mean "none".

    Examples are a single remark, a box that is either ticked or blank, and a few notes.
    """
    has_text = any(isinstance(level, str) for level in levels[:_VALUES_INSPECTED])
    if n_observed > n_rows / 2 or not has_text:
        return False
    if len(levels) == 1:
        return True
    is_rare = n_observed < _FEWEST_FOR_LEVELS and n_observed <= n_rows / 4
    return is_rare and inferred != "categorical"


def _repeats_like_a_category(n_levels: int, n_observed: int) -> bool:
    """Whether the average level occurs twice, or there are few levels and one of them repeats."""
    if n_levels == 1 or n_levels <= n_observed // 2:
        return True
    return n_levels <= _FEW_LEVELS and n_levels < n_observed
