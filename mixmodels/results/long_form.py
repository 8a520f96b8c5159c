"""Completed tables stacked in one, as R's mice reads and writes them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mixmodels.errors import DataError

NUMBER, ROW = ".imp", ".id"


def stack(frames: Mapping[int, pd.DataFrame]) -> pd.DataFrame:
    long = pd.concat(frames.values(), ignore_index=True)
    n_rows = len(long) // len(frames)
    long.insert(0, ROW, np.tile(np.arange(1, n_rows + 1), len(frames)))
    long.insert(0, NUMBER, np.repeat(list(frames), n_rows))
    return long


def unstack(long: pd.DataFrame) -> dict[int, pd.DataFrame]:
    """By number, with the rows of each in the order of the first's."""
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
    frames, rows = {}, None
    for number in np.unique(numbers).astype(int).tolist():
        own = long[numbers == number].drop(columns=NUMBER)
        own = own.set_index(ROW) if ROW in own else own.set_axis(np.arange(1, len(own) + 1))
        rows = own.index.rename(None) if rows is None else rows
        if own.index.has_duplicates or len(own) != len(rows) or not rows.isin(own.index).all():
            raise DataError(
                f"Table {number} does not hold each row of the first just once. Check the columns "
                f"{NUMBER!r} and {ROW!r}."
            )
        frames[number] = own.reindex(rows)
    assert rows is not None
    # Rows that are only numbered come back in that order, and counted from zero.
    if set(rows) == set(range(1, len(rows) + 1)):
        return {number: own.sort_index().reset_index(drop=True) for number, own in frames.items()}
    return frames
