"""The rows that stand for a large table, which are the same in memory and on Dask."""

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.tables.detection import MAX_LEVELS, as_numbers, holds_numbers

SAMPLE_ROWS = 100_000


def sampled_rows(n_rows: int) -> Array:
    """One from each of many equal stretches. Even steps could keep time with a periodic table."""
    firsts = np.arange(0, n_rows, stride := max(1, -(-n_rows // SAMPLE_ROWS)))
    return firsts + np.random.default_rng(0).integers(np.minimum(stride, n_rows - firsts))


def sample_of(frame: pd.DataFrame) -> pd.DataFrame:
    return frame if len(frame) <= SAMPLE_ROWS else frame.iloc[sampled_rows(len(frame))]


def _witnesses(column: pd.Series) -> list[int]:
    """Rows that show what a sample may miss: extremes, fractions and rare levels."""
    if not holds_numbers(column):
        try:
            return np.flatnonzero(~column.duplicated())[: MAX_LEVELS + 2].tolist()
        except TypeError:  # nested values, which are not modelled
            return []
    values = as_numbers(column)
    known = np.flatnonzero(~np.isnan(values))
    if not len(known):
        return []
    seen = values[known]
    telling = [seen.argmin(), seen.argmax(), (seen != np.rint(seen)).argmax()]
    if len(pd.unique(seen[: 10 * MAX_LEVELS])) <= MAX_LEVELS:
        levels = np.flatnonzero(~pd.Series(seen).duplicated())
        telling += levels.tolist() if len(levels) <= MAX_LEVELS else []
    return known[telling].tolist()


def witness_rows(frame: pd.DataFrame, sampled: Array) -> Array:
    """Those of all columns, unless they are `sampled` already."""
    if len(sampled) == len(frame):
        return sampled[:0]
    telling = [row for _, column in frame.items() for row in _witnesses(column)]
    return np.setdiff1d(telling, sampled).astype(int)
