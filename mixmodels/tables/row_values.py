"""Values that a user gives beside a table, one for each of its rows."""

from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError, warn
from mixmodels.tables.detection import as_numbers, holds_numbers
from mixmodels.tables.table import Table

# Weights with a smaller mean than this were probably scaled to add up to one.
_LEAST_MEAN_WEIGHT = 0.2


def one_for_each_row(values: Any, frame: pd.DataFrame, name: str) -> pd.Series:
    """The values as a Series. A Series of pandas must have the table's own index."""
    if np.ndim(values) != 1 or len(values) != len(frame):
        raise DataError(
            f"{name} must have one value for each of the table's {len(frame)} rows, and has the "
            f"shape {np.shape(values)}."
        )
    if not isinstance(values, pd.Series):
        is_plain = isinstance(values, list | tuple | np.ndarray | pd.Index | pd.Categorical)
        return pd.Series(values).infer_objects() if is_plain else Table.of(values).frame.iloc[:, 0]
    if not values.index.equals(frame.index):
        raise DataError(
            f"{name} has another index than the table. Put it in the table's order with "
            ".reindex(table.index), or pass .to_numpy() if it is in that order already."
        )
    return values


def sample_weights(values: Any, frame: pd.DataFrame) -> Array:
    """The user's `sample_weight`, checked."""
    column = one_for_each_row(values, frame, "sample_weight")
    if not holds_numbers(column):
        raise DataError("sample_weight must hold numbers.")
    weights = np.array(as_numbers(column), float)
    bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
    if len(bad):
        raise DataError(
            f"sample_weight is {weights[bad[0]]} in row {frame.index[bad[0]]}. Every weight must "
            "be a finite number that is not negative. A weight of 0 leaves its row out."
        )
    if not weights.any():
        raise DataError("Every sample_weight is zero. At least one must be positive.")
    if weights[weights > 0].mean() < _LEAST_MEAN_WEIGHT:
        warn(
            f"The sample weights add up to {weights.sum():.3g}, so the table counts as that many "
            f"rows. If it should count as its {len(frame)}, divide them by their mean."
        )
    return weights
