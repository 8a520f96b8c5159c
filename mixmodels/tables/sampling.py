"""The rows that stand for a large table, which are the same in memory and on Dask."""

import math

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.tables.detection import as_numbers, holds_numbers
from mixmodels.tables.identifiers import MAX_LEVELS

# A larger sample gives more exact moments, and takes more time and memory.
SAMPLE_ROWS = 100_000
# Counting the distinct values in this many cells shows cheaply that most columns have no levels.
_PROBED_CELLS = 10 * MAX_LEVELS


def sampled_rows(n_rows: int) -> Array:
    """One random row from each of many equal stretches of the table.

    Evenly spaced rows could all fall in the same phase of a periodic table.
    """
    stride = max(1, math.ceil(n_rows / SAMPLE_ROWS))
    starts = np.arange(0, n_rows, stride)
    lengths = np.minimum(stride, n_rows - starts)
    return starts + np.random.default_rng(0).integers(lengths)


def sample_of(frame: pd.DataFrame) -> pd.DataFrame:
    return frame if len(frame) <= SAMPLE_ROWS else frame.iloc[sampled_rows(len(frame))]


def _witnesses(column: pd.Series) -> list[int]:
    """Rows that show what a sample may miss: extremes, fractions and rare levels."""
    if not holds_numbers(column):
        try:
            first_of_each_level = np.flatnonzero(~column.duplicated())
        except TypeError:  # nested values, which are not modelled
            return []
        # Enough to show that there are too many levels, even if one of these is a missing cell.
        return first_of_each_level[: MAX_LEVELS + 2].tolist()
    values = as_numbers(column)
    observed_rows = np.flatnonzero(~np.isnan(values))
    if not len(observed_rows):
        return []
    observed = values[observed_rows]
    first_fraction = (observed != np.rint(observed)).argmax()
    witnesses = [observed.argmin(), observed.argmax(), first_fraction]
    if len(pd.unique(observed[:_PROBED_CELLS])) <= MAX_LEVELS:
        first_of_each_level = np.flatnonzero(~pd.Series(observed).duplicated())
        if len(first_of_each_level) <= MAX_LEVELS:
            witnesses += first_of_each_level.tolist()
    return observed_rows[witnesses].tolist()


def witness_rows(frame: pd.DataFrame, sampled: Array) -> Array:
    """The rows, other than those `sampled`, with a column's extremes, fractions or rare levels."""
    if len(sampled) == len(frame):
        return sampled[:0]
    rows = [row for _, column in frame.items() for row in _witnesses(column)]
    return np.setdiff1d(rows, sampled).astype(int)
