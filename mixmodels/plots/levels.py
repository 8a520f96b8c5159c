"""Which columns of completed tables are drawn as levels, and the shares of those levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.imputation.imputer import fit_of
from mixmodels.plots.style import text_of
from mixmodels.results.filled import FilledColumn
from mixmodels.results.fit import fitted_of
from mixmodels.results.imputations import Imputations, incomplete_of, origin_of
from mixmodels.tables.detection import as_numbers, holds_numbers
from mixmodels.tables.kinds import Category, Discrete

# Numbers with no more distinct values than this get bars. It admits a rating from 0 to 10.
_MOST_VALUES_OF_RATING = 11
# More bars show more of the rare levels, but their labels no longer fit.
_MOST_BARS = 15


def model_levels(tables: Imputations) -> dict[int, list[Any]]:
    """By position in the tables, the levels of each column that their model took for a category."""
    origin = origin_of(tables)
    if origin.imputer is not None:
        layout = fit_of(origin.imputer).findings.structure.layout
    elif origin.fit is not None:
        layout = fitted_of(origin.fit).mixture.layout
    else:
        return {}
    if not any(isinstance(column, Category | Discrete) for column in layout.columns):
        return {}
    return {
        position: column.levels.tolist()
        for column, position in layout.locate(incomplete_of(tables)).items()
        if isinstance(column, Category | Discrete)
    }


def holds_only_numbers(column: FilledColumn) -> bool:
    parts = [column.observed.dropna(), *column.imputed_values()]
    return all(holds_numbers(part) for part in parts if len(part))


def _few_values(column: FilledColumn) -> list[Any] | None:
    """The values of a column of numbers, if it is binary, a rating or a short list."""
    observed = np.unique(as_numbers(column.observed.dropna()))
    imputed = [as_numbers(values) for values in column.imputed_values()]
    values = np.unique(np.concatenate([observed, *imputed]))
    has_new_values = len(values) > len(observed)
    if len(values) > _MOST_VALUES_OF_RATING or (has_new_values and (values % 1).any()):
        return None
    return values.tolist()


def levels_of(column: FilledColumn, known: dict[int, list[Any]]) -> list[Any] | None:
    """The column's levels in order, or None if it holds measurements. `known` are the model's."""
    if column.position not in known and holds_only_numbers(column):
        return _few_values(column)
    levels = known.get(column.position, [])
    if not levels and isinstance(column.observed.dtype, pd.CategoricalDtype):
        levels = column.observed.dtype.categories.tolist()
    present = set(column.observed.dropna().unique())
    for values in column.imputed_values():
        present.update(values.unique())
    return [*levels, *sorted(present - set(levels), key=str)]


def _level_name(level: Any) -> str:
    is_whole_float = isinstance(level, float) and level.is_integer()
    return text_of(int(level) if is_whole_float else level)


def level_shares(samples: Sequence[pd.Series], levels: list[Any]) -> tuple[list[str], Array]:
    """The names of the bars, and their shares (samples, bars). An empty sample has NaN.

    If there are too many levels, the rarest share the last bar.
    """
    shares = np.full((len(samples), len(levels)), np.nan)
    for row, sample in enumerate(samples):
        if len(sample):
            counts = sample.value_counts().to_dict()
            if holds_numbers(sample):  # a Decimal does not equal the float that stands for it
                counts |= {float(value): count for value, count in counts.items()}
            shares[row] = [counts.get(level, 0) / len(sample) for level in levels]
    names = [_level_name(level) for level in levels]
    if len(levels) <= _MOST_BARS:
        return names, shares
    by_share = np.argsort(-np.nanmax(shares, axis=0), kind="stable")
    kept = np.sort(by_share[: _MOST_BARS - 1])
    merged = by_share[_MOST_BARS - 1 :]
    names = [*(names[level] for level in kept), f"{len(merged):,} others"]
    return names, np.column_stack([shares[:, kept], shares[:, merged].sum(1)])
