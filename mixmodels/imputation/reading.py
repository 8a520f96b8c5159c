"""A table's modelled columns as one array of limits on numbers and on codes, and back."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.coding import Levels, Scale, is_known
from mixmodels.imputation.structure.formulas import Formula
from mixmodels.imputation.support import Support, without_outliers
from mixmodels.tables.kinds import Category, Censored, Column, Measured, Ordinal, Rules
from mixmodels.tables.kinds.base import Series, level_indices
from mixmodels.tables.layout import Bounds, Layout


class Wishes(NamedTuple):
    """What the user said, which overrules what the cells suggest."""

    rules: Rules
    bounds: Bounds
    unordered: Collection[int]  # by position
    groups: int | None = None
    formulas: Sequence[Formula] = ()


def modelled(layout: Layout) -> list[Column]:
    return [column for column in layout.fillable if not column.reason]


def read_cells(columns: Sequence[Any], series: Series, n_rows: int) -> Array:
    """(n, columns, 2), equal where a cell is known and infinite where it is missing."""
    cells = np.empty((len(columns), 2, n_rows))
    cells[:, 0], cells[:, 1] = -np.inf, np.inf
    for column, own in zip(columns, cells, strict=True):
        if column.position not in series:
            continue
        if isinstance(column, Censored):
            numbers, side = column.read(series)
        elif isinstance(column, Measured):
            numbers, side = column.numbers(series)[:, 0], np.zeros(n_rows)
        else:
            codes = level_indices(series[column.position], column.levels, column.label)
            numbers, side = np.where(codes < 0, np.nan, codes), np.zeros(n_rows)
        np.copyto(own, numbers, where=~np.isnan(numbers) & [side >= 0, side <= 0])
        if isinstance(column, Measured):
            own[:] = without_outliers(column, *own)
    return cells.transpose(2, 0, 1)


def decoder(layout: Layout, values: Array) -> Callable[[Column], Any]:
    """From the modelled columns' `values` (n, columns) to what any fillable column gets."""
    found = dict(zip(modelled(layout), values.T, strict=True))

    def values_of(column: Any) -> Any:
        if column not in found:
            return column.decode(layout.blank(0)._replace(values=values))
        own = found[column]
        return own if isinstance(column, Measured) else column.levels.take(own.astype(int))

    return values_of


def scale_of(column: Column, series: Series, cells: Array, wishes: Wishes) -> Scale:
    if isinstance(column, Measured):
        stated = wishes.bounds.get(column.label, (None, None))
        return Support.of(
            column, cells[:, 0], cells[:, 1], wishes.rules, [end is not None for end in stated]
        )
    assert isinstance(column, Category | Ordinal)
    counts = np.bincount(cells[is_known(cells), 0].astype(int), minlength=len(column.levels))
    has_order = (
        getattr(series[column.position].dtype, "ordered", False)
        and column.position not in wishes.unordered
    )
    return Levels(
        np.maximum(counts, 0.5), isinstance(column, Ordinal) or has_order or len(counts) == 2
    )
