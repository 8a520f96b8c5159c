"""Hiding cells on purpose, to test an imputation against the truth."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array, Seed
from mixmodels.errors import DataError
from mixmodels.tables.kinds import holds_numbers
from mixmodels.tables.survey import Columns, column_positions
from mixmodels.tables.table import Table


def _chances(table: Table, rate: Any, positions: list[int]) -> Array:
    frame = table.frame
    rate = rate(table.original) if callable(rate) else rate
    if isinstance(rate, pd.DataFrame):
        rate = rate.reindex(columns=frame.columns[positions], fill_value=0.0)
    chances = np.asarray(rate, float)
    chances = chances[:, None] if chances.ndim == 1 else chances
    shapes = ((), (len(frame), 1), (len(frame), len(positions)))
    if chances.shape not in shapes or not ((chances >= 0) & (chances <= 1)).all():
        raise DataError(
            "The rate must be a probability between 0 and 1: one for the whole table, one for each "
            f"of its {len(frame)} rows, or one for each cell of the {len(positions)} chosen columns."
        )
    return chances


def _without(table: Table, hidden: Array) -> Any:
    if table.kind == "polars":
        columns = zip(table.original, hidden.T, strict=True)
        return table.original.with_columns(
            each.clone().scatter(np.flatnonzero(gap), None) for each, gap in columns
        )
    if isinstance(table.original, np.ma.MaskedArray):
        return np.ma.masked_where(hidden.reshape(table.original.shape), table.original)
    if table.kind == "pandas":
        return table.frame.mask(hidden)
    if table.kind == "series":
        return table.original.mask(hidden[:, 0])
    array = table.frame.mask(hidden).to_numpy(copy=True).reshape(table.original.shape)
    return array if table.kind == "array" else table.original.copy(data=array)


def ampute(
    data: Any,
    rate: float | Array | Callable[[Any], Any] = 0.2,
    *,
    columns: Columns = None,
    together: bool = False,
    random_seed: Seed = None,
) -> Any:
    """A copy of the table with cells hidden at random.

    rate: the chance that a cell is hidden. One number hides cells completely at random. A rule
        is a function of the table that gives a chance for each row or each cell (or those chances
        themselves): it is MAR if it reads only columns that stay, and MNAR otherwise.
    columns: where to hide cells. Default: the numeric columns.
    together: hide all of those columns in a row or none, as in unit non-response.

    Unless `together` is set, a row keeps one numeric cell, if the table has two such columns.
    """
    table, rng = Table.of(data), np.random.default_rng(random_seed)
    frame = table.frame
    numeric = [j for j, (_, column) in enumerate(frame.items()) if holds_numbers(column)]
    positions = numeric if columns is None else column_positions(frame, columns, "columns=")
    if not positions:
        raise DataError("The table has no numeric column. Name the ones to hide in columns=.")
    hidden = np.zeros(frame.shape, bool)
    uniform = rng.random((len(frame), 1 if together else len(positions)))
    hidden[:, positions] = uniform < _chances(table, rate, positions)
    if not together and len(numeric) > 1:
        present = frame.iloc[:, numeric].notna().to_numpy()
        emptied = np.flatnonzero(~(present & ~hidden[:, numeric]).any(1))
        kept = (rng.random((len(emptied), len(numeric))) + present[emptied]).argmax(1)
        hidden[emptied, np.array(numeric)[kept]] = False
    return _without(table, hidden)
