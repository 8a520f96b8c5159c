"""A fit's numeric columns, and its marginal distributions on grids over them."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axis import Axis

from mixmodels.arrays import Array, Parameters
from mixmodels.errors import DataError
from mixmodels.inference.prediction import mean_log_density
from mixmodels.plots.style import text_of
from mixmodels.results.fitted import Fitted
from mixmodels.tables.detection import as_numbers, holds_numbers
from mixmodels.tables.kinds import Cells, Nominal, Numeric, Ordinal
from mixmodels.tables.patterns import group_rows
from mixmodels.tables.table import Table

# The rows that a picture shows. More would hide each other, and be slow to draw.
MOST_POINTS = 5000
# The room on each side of the data, as a share of their range.
_MARGIN = 0.12
# Roughly the arithmetic that one panel may take, in units of `Family.row_cost`.
_BUDGET = 1e9
# A panel averages over as many draws as that affords, within these limits. More are smoother.
_FEWEST_DRAWS = 20
_MOST_DRAWS = 100


def fitted_rows(fit: Fitted) -> pd.DataFrame:
    """The fitted table, or the sample that was kept of a Dask one."""
    return fit.dataset.table.frame if fit.dataset.is_in_memory else fit.dataset.sample


def axis_columns(
    fit: Fitted, labels: Sequence[Hashable] | None = None, option: str = ""
) -> list[Numeric]:
    """The named columns, or all that an axis can show. An ordinal one is on its latent scale."""
    layout = fit.mixture.layout
    if not layout.size:
        raise DataError("The model has no numeric column to show. Use mm.plots.profiles.")
    columns = layout.numeric if labels is None else layout.numeric_named(labels, option)
    shown = [column for column in columns if not isinstance(column, Nominal)]
    if not shown or (labels and shown != columns):
        raise DataError("A nominal column has no order to show along an axis. Choose another.")
    return shown


def label_axis(axis: Axis, column: Numeric, titled: bool = True) -> None:
    """Name an axis for its column, and mark an ordinal column's levels on it."""
    if isinstance(column, Ordinal):
        ticks = column.latents_of(np.arange(len(column.levels)))[:, 0]
        axis.set_ticks(ticks, [text_of(level) for level in column.levels])
    if titled:
        axis.set_label_text(text_of(column.label))


def shown_rows(n_rows: int) -> Array:
    """The positions of at most `MOST_POINTS` random rows, in order. They are always the same."""
    chosen = np.random.default_rng(0).choice(n_rows, min(n_rows, MOST_POINTS), replace=False)
    return np.sort(chosen)


def shown_cells(fit: Fitted, table: Table | None = None) -> tuple[Array, Array]:
    """Numbers in the data's units, and level codes, for at most `MOST_POINTS` of the rows.

    A level is scattered over its interval. A censored cell is a gap, unless `table` is given.
    """
    layout = fit.mixture.layout
    rows = table or Table.of(fitted_rows(fit))
    frame = rows.frame.iloc[shown_rows(len(rows.frame))]
    places = layout.locate(rows)
    cells = layout.encode(frame, places)
    standardised = np.where(layout.is_discrete, cells.pointed().values, cells.values)
    numbers = layout.center + layout.scale * standardised
    if table is not None:
        # An imputed value lies past its limit, so encoding has taken it for a censored one.
        series = layout.series(frame, places)
        for column in layout.numeric:
            if not column.is_discrete and holds_numbers(series[column.position]):
                numbers[:, column.at] = as_numbers(series[column.position])
    return numbers, cells.codes


def grid_over(numbers: Array, size: int) -> Array:
    """Evenly spaced points that cover `numbers` with a margin."""
    low, high = np.nanmin(numbers), np.nanmax(numbers)
    return np.linspace(low - _MARGIN * (high - low), high + _MARGIN * (high - low), size)


def _rows_at(fit: Fitted, points: Mapping[Numeric, Array]) -> tuple[Sequence[Parameters], Cells]:
    """Some draws, and rows that hold `points` in some columns and nothing in the rest."""
    mixture = fit.mixture
    n_rows = next(iter(points.values())).size
    cells = mixture.layout.blank(n_rows)
    for column, numbers in points.items():
        cells.values[:, column.at] = column.standardise(numbers.ravel())
    affordable = _BUDGET / (n_rows * mixture.family.row_cost(exact=True))
    return fit.some_draws(int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS))), cells


def class_shares(fit: Fitted, points: Mapping[Numeric, Array]) -> Array:
    """The probabilities (points, classes), with the other columns integrated out."""
    mixture = fit.mixture
    draws, cells = _rows_at(fit, points)
    rows, order = group_rows(cells)
    out = mixture.new_predictions(len(order))
    target = mixture.layout.categorical[0]
    total = np.zeros((len(order), len(target.levels)))
    for params in draws:
        mixture.predict(rows, params, mixture.layout.truncation, out)
        total += out.responsibilities @ mixture.categorical.probabilities(params, target)
    return total[order.argsort()] / len(draws)


def marginal_density(fit: Fitted, points: Mapping[Numeric, Array]) -> Array:
    """The density of some columns in the data's units, shaped as each array of `points` is."""
    area = np.prod([column.scale for column in points])
    shape = next(iter(points.values())).shape
    draws, cells = _rows_at(fit, points)
    return np.exp(mean_log_density(fit.mixture, draws, cells)).reshape(shape) / area
