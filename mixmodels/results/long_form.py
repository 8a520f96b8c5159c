"""Completed tables stacked in one, as R's mice reads and writes them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.tables.detection import as_numbers, holds_numbers
from mixmodels.tables.limit_text import sides_of

# The columns in which mice numbers the tables and the rows.
NUMBER = ".imp"
ROW = ".id"


def _changed_cells(before: pd.Series, after: pd.Series) -> Array:
    """Which cells have a value `before`, and another `after`."""
    has_value = before.notna().to_numpy()
    if holds_numbers(before) and holds_numbers(after):
        return has_value & (as_numbers(before) != as_numbers(after))
    old = before.to_numpy(object)[has_value]
    new = after.astype(object).where(after.notna(), None).to_numpy()[has_value]
    is_changed = np.zeros(len(before), bool)
    # Nested cells, which are never imputed, cannot be compared by `!=`.
    if not pd.Series(old, dtype=object).equals(pd.Series(new, dtype=object)):
        is_changed[has_value] = old != new
    return is_changed


def _observed_column(original: pd.Series, completed: Sequence[pd.Series]) -> pd.Series:
    is_imputed = np.zeros(len(original), bool)
    if holds_numbers(completed[0]) and not holds_numbers(original):
        # Text such as "0.7" and "<0.5" was read as numbers, and must be numbers in table 0 too.
        is_imputed = original.isna().to_numpy() | (sides_of(original) != 0)
        original = completed[0]
    for column in completed:
        is_imputed |= _changed_cells(original, column)
    return original.mask(is_imputed) if is_imputed.any() else original


def observed_cells(original: pd.DataFrame, completed: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Table 0: the original with a gap in every cell that was imputed, such as a censored one.

    `as.mids` takes imputations for the gaps of table 0 alone, and discards any others.
    """
    if not completed:
        return original
    observed = original.copy(deep=False)
    for position, (_, column) in enumerate(original.items()):
        versions = [table.iloc[:, position] for table in completed]
        observed.isetitem(position, _observed_column(column, versions).set_axis(original.index))
    return observed


def _restore_numbers(original: pd.DataFrame, completed: Sequence[pd.DataFrame]) -> None:
    """Turn the completed tables' text back into numbers, in place, where table 0 has limits.

    One "<0.5" in table 0 makes the whole stacked column text, which a formula takes as levels.
    """
    for position, (_, column) in enumerate(original.items()):
        if column.dtype.kind != "O" or not sides_of(column.dropna().astype(str)).any():
            continue
        try:
            numbers = [pd.to_numeric(table.iloc[:, position].astype(object)) for table in completed]
        except ValueError:
            continue  # the completed tables hold such text too, so it is a level
        for table, table_numbers in zip(completed, numbers, strict=True):
            table.isetitem(position, table_numbers)


def stack(frames: Mapping[int, pd.DataFrame]) -> pd.DataFrame:
    """One long table, from tables by their number."""
    long = pd.concat(frames.values(), ignore_index=True)
    n_rows = len(long) // len(frames)
    long.insert(0, ROW, np.tile(np.arange(1, n_rows + 1), len(frames)))
    long.insert(0, NUMBER, np.repeat(list(frames), n_rows))
    return long


def _table_numbers(long: pd.DataFrame) -> Array:
    """For each row of the long table, the number of the table that it belongs to."""
    if NUMBER not in long:
        raise DataError(
            f"The table needs a column {NUMBER!r} that numbers the imputations from 1, with 0 for "
            f"the incomplete table. It has {list(long.columns[:30])}."
        )
    numbers = pd.to_numeric(long[NUMBER].astype(object), errors="coerce").to_numpy(float)
    if not (np.all((numbers >= 0) & (numbers % 1 == 0)) and numbers.any()):
        raise DataError(
            f"Column {NUMBER!r} must number the imputations from 1 in every row, with 0 for the "
            "incomplete table."
        )
    return numbers


def _indexed_by_row(stacked_rows: pd.DataFrame) -> pd.DataFrame:
    """One table's part of the long form, indexed by ROW or else by counting from 1."""
    frame = stacked_rows.drop(columns=NUMBER)
    if ROW in frame:
        return frame.set_index(ROW)
    return frame.set_axis(np.arange(1, len(frame) + 1))


def unstack(long: pd.DataFrame) -> dict[int, pd.DataFrame]:
    """The tables by their number, each with its rows in the order of the first table."""
    numbers = _table_numbers(long)
    distinct_numbers = np.unique(numbers).astype(int).tolist()
    rows = _indexed_by_row(long[numbers == distinct_numbers[0]]).index.rename(None)
    frames = {}
    for number in distinct_numbers:
        frame = _indexed_by_row(long[numbers == number])
        has_same_rows = len(frame) == len(rows) and rows.isin(frame.index).all()
        if frame.index.has_duplicates or not has_same_rows:
            raise DataError(
                f"Table {number} does not hold each row of the first just once. Check the columns "
                f"{NUMBER!r} and {ROW!r}."
            )
        frames[number] = frame.reindex(rows)
    if 0 in frames:
        _restore_numbers(frames[0], [frames[number] for number in frames if number > 0])
    # Rows that are only numbered come back in that order, and counted from zero.
    if set(rows) == set(range(1, len(rows) + 1)):
        return {
            number: frame.sort_index().reset_index(drop=True) for number, frame in frames.items()
        }
    return frames
