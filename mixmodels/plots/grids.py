"""A fit's numeric columns, and its marginal distributions on grids over them.

Columns are known here by their place among the model's numeric ones.
"""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.inference.prediction import Averages, average
from mixmodels.plots.style import text_of
from mixmodels.results.fit import Fit
from mixmodels.tables.table import Table

MOST_POINTS = 5000
_MARGIN = 0.12
# Roughly the arithmetic that one panel may take, in units of `Family.row_cost`.
_BUDGET, _FEWEST_DRAWS, _MOST_DRAWS = 1e9, 20, 100


def place_of(fit: Fit, label: Hashable, option: str) -> int:
    return fit._mixture.layout.numeric_indices([label], option)[0]


def name_of(fit: Fit, place: int) -> str:
    layout = fit._mixture.layout
    return text_of(layout.labels[layout.numeric[place]])


def fitted_rows(fit: Fit) -> pd.DataFrame:
    """The fitted table, or the sample that was kept of a Dask one."""
    dataset = fit._specification.dataset
    return dataset.table.frame if dataset.is_in_memory else dataset.sample


def shown_cells(fit: Fit, table: Table) -> tuple[Array, Array]:
    """Numbers in the data's units, and level codes, for at most `MOST_POINTS` of the rows."""
    layout, n_rows = fit._mixture.layout, len(table.frame)
    rows = np.random.default_rng(0).choice(n_rows, min(n_rows, MOST_POINTS), replace=False)
    values, codes = layout.encode(table.frame.iloc[np.sort(rows)], layout.locate(table))
    return np.column_stack([layout.restore(each, j) for j, each in enumerate(values.T)]), codes


def grid_over(numbers: Array, size: int) -> Array:
    """Evenly spaced points that cover `numbers` with a margin."""
    low, high = np.nanmin(numbers), np.nanmax(numbers)
    return np.linspace(low - _MARGIN * (high - low), high + _MARGIN * (high - low), size)


def marginal(fit: Fit, points: Mapping[int, Array]) -> Averages:
    """The fit's answers for rows that hold `points` in some columns, and nothing in the rest."""
    mixture, layout = fit._mixture, fit._mixture.layout
    n_rows = next(iter(points.values())).size
    values = np.full((n_rows, len(layout.numeric)), np.nan)
    for place, numbers in points.items():
        values[:, place] = layout.standardise(numbers.ravel(), place)
    codes = np.full((n_rows, len(layout.categorical)), -1, np.int32)
    count = np.clip(
        _BUDGET / (n_rows * mixture.family.row_cost(exact=True)), _FEWEST_DRAWS, _MOST_DRAWS
    )
    return average(mixture, fit._some_draws(int(count)), values, codes, layout.unbounded, True)


def marginal_density(fit: Fit, points: Mapping[int, Array]) -> Array:
    """The density of some columns in the data's units, shaped as each array of `points` is."""
    area = fit._mixture.layout.scale[list(points)].prod()
    shape = next(iter(points.values())).shape
    return np.exp(marginal(fit, points).log_density).reshape(shape) / area
