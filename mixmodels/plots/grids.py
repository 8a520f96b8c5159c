"""A fit's numeric columns, and its marginal distributions on grids over them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.inference.prediction import Averages, average
from mixmodels.results.fitted import Fitted
from mixmodels.tables.kinds import Measured
from mixmodels.tables.table import Table

MOST_POINTS = 5000
_MARGIN = 0.12
# Roughly the arithmetic that one panel may take, in units of `Family.row_cost`.
_BUDGET, _FEWEST_DRAWS, _MOST_DRAWS = 1e9, 20, 100


def fitted_rows(fit: Fitted) -> pd.DataFrame:
    """The fitted table, or the sample that was kept of a Dask one."""
    return fit.dataset.table.frame if fit.dataset.is_in_memory else fit.dataset.sample


def shown_cells(fit: Fitted, table: Table | None = None) -> tuple[Array, Array]:
    """Numbers in the data's units, and level codes, for at most `MOST_POINTS` of the rows."""
    table, layout = table or Table.of(fitted_rows(fit)), fit.mixture.layout
    n_rows = len(table.frame)
    rows = np.random.default_rng(0).choice(n_rows, min(n_rows, MOST_POINTS), replace=False)
    cells = layout.encode(table.frame.iloc[np.sort(rows)], layout.locate(table))
    return np.column_stack([column.decode(cells) for column in layout.numeric]), cells.codes


def grid_over(numbers: Array, size: int) -> Array:
    """Evenly spaced points that cover `numbers` with a margin."""
    low, high = np.nanmin(numbers), np.nanmax(numbers)
    return np.linspace(low - _MARGIN * (high - low), high + _MARGIN * (high - low), size)


def marginal(fit: Fitted, points: Mapping[Measured, Array]) -> Averages:
    """The fit's answers for rows that hold `points` in some columns, and nothing in the rest."""
    mixture, n_rows = fit.mixture, next(iter(points.values())).size
    cells = mixture.layout.blank(n_rows)
    for column, numbers in points.items():
        cells.values[:, column.at] = column.standardise(numbers.ravel())
    affordable = _BUDGET / (n_rows * mixture.family.row_cost(exact=True))
    draws = fit.some_draws(int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS)))
    return average(mixture, draws, cells, mixture.layout.truncation, True)


def marginal_density(fit: Fitted, points: Mapping[Measured, Array]) -> Array:
    """The density of some columns in the data's units, shaped as each array of `points` is."""
    area, shape = np.prod([column.scale for column in points]), next(iter(points.values())).shape
    return np.exp(marginal(fit, points).log_density).reshape(shape) / area
