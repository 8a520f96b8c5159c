"""Hiding cells on purpose, to test an imputation against the truth."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array, Records, SameType, Seed
from mixmodels.errors import DataError
from mixmodels.tables.detection import EXACT_INTEGERS, as_numbers, holds_numbers
from mixmodels.tables.options import Columns, column_positions
from mixmodels.tables.table import Table


def _chances(frame: pd.DataFrame, rate: Any, positions: list[int]) -> Array:
    labels = frame.columns[positions]
    if isinstance(rate, pd.DataFrame) and not rate.columns.equals(labels):
        rate = rate.reindex(columns=labels, fill_value=0.0)
    elif isinstance(rate, Mapping):
        rate = [[rate.get(label, 0.0) for label in labels]]
    try:
        chances = np.asarray(rate, float)
        chances = chances[:, None] if chances.ndim == 1 else chances
        if ((chances >= 0) & (chances <= 1)).all():
            return np.broadcast_to(chances, (len(frame), len(labels)))
    except (TypeError, ValueError):
        pass
    raise DataError(
        "The rate must be a probability between 0 and 1: one for the whole table, one for each of "
        f"its {len(frame)} rows, or one for each cell of the {len(labels)} chosen columns."
    )


def _masked(column: pd.Series, hidden: Array) -> pd.Series:
    if column.dtype.kind in "iu" and (np.abs(as_numbers(column)) >= EXACT_INTEGERS).any():
        column = column.convert_dtypes() if hidden.any() else column  # floats would lose digits
    return column.mask(hidden)


def _without(table: Table, hidden: Array) -> Any:
    if table.kind == "polars":
        return table.map_polars(
            lambda j, column: (
                column.scatter(np.flatnonzero(hidden[:, j]), None) if hidden[:, j].any() else column
            )
        )
    if isinstance(table.original, np.ma.MaskedArray):
        return np.ma.masked_where(hidden.reshape(table.original.shape), table.original)
    if table.kind in ("pandas", "series"):
        frame = table.frame.copy()
        for j in np.flatnonzero(hidden.any(0)):
            frame.isetitem(j, _masked(frame.iloc[:, j], hidden[:, j]))
        return table.as_pandas_original(frame)
    array = table.frame.mask(hidden).to_numpy(copy=True).reshape(table.original.shape)
    return array if table.kind == "array" else table.original.copy(data=array)


def ampute(
    data: SameType | Records,
    rate: float | Array | Mapping[Hashable, float] | Callable[[Any], Any] = 0.2,
    *,
    columns: Columns = None,
    together: bool = False,
    random_seed: Seed = None,
) -> SameType:
    """Hide cells at random, to test an imputation against the truth.

    Parameters
    ----------
    data : table
    rate : float, mapping, array or function
        The chance that a cell is hidden. One number hides cells completely at random, as does a
        mapping from columns to numbers. A function of the table gives a chance for each row or
        each cell, as an array does: it is MAR if it reads only columns that stay, and else MNAR.
    columns : label or list, optional
        Where to hide cells. Default: those that `rate` maps, or else the numeric columns.
    together : bool
        Hide all of those columns in a row or none, as in unit non-response. Otherwise a row keeps
        one numeric cell, if the table has two such columns.
    random_seed : int or Generator, optional

    Returns
    -------
    table
        A copy, of the type that came in.

    Examples
    --------
    >>> holed = mm.ampute(mm.datasets.load("iris"), 0.2, columns="petal_width", random_seed=1)
    >>> holed.columns[holed.isna().any()].tolist()
    ['petal_width']
    """
    table, rng = Table.of(data), np.random.default_rng(random_seed)
    if rng is not random_seed:  # data simulated from the same seed must not decide their own holes
        rng = np.random.default_rng(rng.integers(2**63, size=4))
    frame = table.frame
    rate = rate(table.original) if callable(rate) else rate
    columns = list(rate) if columns is None and isinstance(rate, Mapping) else columns
    numeric = [j for j, (_, column) in enumerate(frame.items()) if holds_numbers(column)]
    positions = numeric if columns is None else column_positions(frame, columns, "columns=")
    if not positions:
        raise DataError("The table has no numeric column. Name the ones to hide in columns=.")
    hidden = np.zeros(frame.shape, bool)
    uniform = rng.random((len(frame), 1 if together else len(positions)))
    hidden[:, positions] = uniform < _chances(frame, rate, positions)
    if not together and len(numeric) > 1:
        present = frame.iloc[:, numeric].notna().to_numpy()
        emptied = np.flatnonzero(~(present & ~hidden[:, numeric]).any(1))
        kept = (rng.random((len(emptied), len(numeric))) + present[emptied]).argmax(1)
        hidden[emptied, np.array(numeric)[kept]] = False
    return _without(table, hidden)
