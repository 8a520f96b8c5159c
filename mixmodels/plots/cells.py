"""The distribution of one missing cell, given the rest of its row."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mixmodels.arrays import Array, Seed
from mixmodels.errors import DataError
from mixmodels.inference.prediction import draw_latents, log_densities
from mixmodels.plots.grids import fitted_rows, grid_over, shown_cells
from mixmodels.plots.style import IMPUTED, MODEL, OBSERVED, axes_for, text_of
from mixmodels.results.fit import Fit, fitted_of
from mixmodels.results.fitted import Fitted
from mixmodels.tables.kinds import Category, Cells, Discrete, Measured
from mixmodels.tables.options import column_positions
from mixmodels.tables.table import Table

_DRAWS, _SAMPLES, _GRID = 200, 4000, 300


def _position_of(frame: pd.DataFrame, row: Hashable) -> int:
    found = np.flatnonzero(frame.index.to_flat_index().isin([row]))
    if len(found) != 1:
        raise DataError(
            f"{len(found)} rows of the fitted table are labelled {row!r}. Give a label that "
            "occurs once in its index, or for an array the row's position."
        )
    return int(found[0])


def _fresh_numbers(fit: Fitted, cells: Cells, j: int, seed: Seed) -> Array:
    draws, rng = fit.some_draws(_DRAWS), np.random.default_rng(seed)
    cells = cells.take([0] * (_SAMPLES // len(draws)))
    latents = (draw_latents(fit.mixture, params, cells, rng) for params in draws)
    return np.concatenate([each.completed[:, j] for each in latents])


def _conditional_density(fit: Fitted, cells: Cells, j: int, grid: Array) -> Array:
    """The ratio is taken for each draw, since the draws have already seen this row."""
    cells = cells.take([0] * (len(grid) + 1))
    cells.values[1:, j] = grid
    logs = log_densities(fit.mixture, fit.some_draws(_DRAWS), cells)
    return np.exp(logs[:, 1:] - logs[:, :1]).mean(0)


def _draw_number(ax: Axes, fit: Fitted, row: int, cells: Cells, own: Measured, seed: Seed) -> None:
    if fit.stored:
        wanted = (fit.gaps.rows == row) & (fit.gaps.columns == own.at)
        drawn, smooth = fit.stored.cells[..., wanted].ravel(), False
    else:
        drawn = _fresh_numbers(fit, cells, own.at, seed)
        smooth = np.isfinite(cells.values).sum() < fit.mixture.max_cheap_columns
        smooth &= not cells.in_interval.any()
    if smooth:
        grid = grid_over(np.quantile(drawn, [0.002, 0.998]), _GRID)
        heights = _conditional_density(fit, cells, own.at, grid) / own.scale
        ax.plot(own.restore(grid), heights, color=IMPUTED, label="imputed")
        ax.fill_between(own.restore(grid), heights, color=IMPUTED, alpha=0.25, lw=0)
    else:
        ax.hist(own.restore(drawn), 40, density=True, color=IMPUTED, alpha=0.6, label="imputed")
    mean = float(own.restore(np.average(grid, weights=heights) if smooth else drawn.mean()))
    ax.axvline(mean, ymax=0.88, color=MODEL, ls="--", lw=1, label="its mean")
    others = shown_cells(fit)[0][:, own.at]
    floor, frame = np.full(len(others), 0.02), ax.get_xaxis_transform()
    ax.plot(others, floor, "|", color=OBSERVED, alpha=0.5, transform=frame, label="other rows")
    ax.set(ylabel="density", ylim=(0, ax.get_ylim()[1] * 1.15))
    ax.legend(loc="best", frameon=False, fontsize="small", handlelength=1)


def _draw_level(ax: Axes, fit: Fitted, row: int, cells: Cells, own: Category | Discrete) -> None:
    if fit.stored and fit.stored.codes is not None:
        if isinstance(own, Discrete):
            rows, levels = fit.gaps.drawn_levels(own, fit.stored.cells)
            drawn = levels[..., rows == row].ravel()
        else:
            wanted = (fit.gaps.level_rows == row) & (fit.gaps.level_columns == own.at)
            drawn = fit.stored.codes[..., wanted].ravel()
        shares = np.bincount(drawn, minlength=len(own.levels)) / len(drawn)
    else:
        predictor = fit.predictor(Table.of(fitted_rows(fit).iloc[[row]]))
        shares = predictor.average(cells).levels[own.position][0]
    names = [text_of(level) for level in own.levels]
    ax.bar(range(len(names)), shares, 0.6, color=IMPUTED, tick_label=names)
    ax.tick_params("x", rotation=90 if sum(map(len, names)) > 50 else 0)
    ax.set(ylabel="probability", ylim=(0, 1))


def cell(
    fit: Fit, row: Hashable, column: Hashable, *, random_seed: Seed = 0, ax: Axes | None = None
) -> Axes:
    """The distribution of one missing cell of the fitted table, which may have several modes.

    A number gets its density, or a histogram of draws where that has no cheap closed form.
    A category gets a bar for each level. An extended model's cell comes from its stored draws.

    Parameters
    ----------
    fit : Estimate or Posterior
    row : label
        Of the table's index, or for an array a position.
    column : label
    random_seed : int or Generator, optional
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> fit = mm.fit_em(mm.specify(mm.datasets.load("airquality"), n_components=1))
    >>> mm.plots.cell(fit, 4, "Ozone").get_title()
    'Row 4'
    """
    fitted = fitted_of(fit)
    layout, frame = fitted.mixture.layout, fitted_rows(fitted)
    position = _position_of(frame, row)
    own = layout.in_order[column_positions(frame, [column], "column")[0]]
    if own.reason:
        raise DataError(f"Column {column!r} is left out of the model: {own.reason}.")
    if not own.gaps(layout.series(frame.iloc[[position]]))[0]:
        raise DataError(f"Column {column!r} is observed in row {row!r}. Choose a missing cell.")
    cells, ax = layout.encode(frame.iloc[[position]]), axes_for(ax, (6, 3.8))
    if isinstance(own, Measured):
        _draw_number(ax, fitted, position, cells, own, random_seed)
    elif isinstance(own, Category | Discrete):
        _draw_level(ax, fitted, position, cells, own)
    ax.set(xlabel=text_of(column), title=f"Row {text_of(row)}")
    return ax
