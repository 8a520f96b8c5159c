"""The distribution of one missing cell, given the rest of its row."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mixmodels.arrays import Array, Seed
from mixmodels.errors import DataError
from mixmodels.inference.prediction import average, draw_latents, log_densities
from mixmodels.plots.grids import fitted_rows, grid_over, shown_cells
from mixmodels.plots.style import IMPUTED, MODEL, OBSERVED, axes_for, text_of
from mixmodels.results.fit import Fit
from mixmodels.results.posterior import Posterior
from mixmodels.tables.survey import column_positions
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


def _stored_numbers(fit: Posterior, row: int, j: int) -> Array:
    cells = fit._cells
    assert fit._draws.cells is not None
    return fit._draws.cells[..., (cells.missing_rows == row) & (cells.missing_columns == j)].ravel()


def _stored_shares(fit: Posterior, row: int, j: int) -> Array:
    cells = fit._cells
    assert fit._draws.codes is not None
    wanted = np.concatenate([(rows == row) & (own == j) for _, own, rows in cells.gaps()])
    drawn = fit._draws.codes[..., wanted].ravel()
    return np.bincount(drawn, minlength=len(cells.layout.levels[j])) / len(drawn)


def _fresh_numbers(fit: Fit, values: Array, codes: Array, j: int, seed: Seed) -> Array:
    draws, rng = fit._some_draws(_DRAWS), np.random.default_rng(seed)
    values, codes = (each.repeat(_SAMPLES // len(draws), axis=0) for each in (values, codes))
    latents = (draw_latents(fit._mixture, params, values, codes, rng) for params in draws)
    return np.concatenate([each.completed[:, j] for each in latents])


def _conditional_density(fit: Fit, values: Array, codes: Array, j: int, grid: Array) -> Array:
    """The ratio is taken for each draw, since the draws have already seen this row."""
    rows = values.repeat(len(grid) + 1, axis=0)
    rows[1:, j] = grid
    logs = log_densities(fit._mixture, fit._some_draws(_DRAWS), rows, codes.repeat(len(rows), 0))
    return np.exp(logs[:, 1:] - logs[:, :1]).mean(0)


def _draw_number(
    ax: Axes, fit: Fit, row: int, values: Array, codes: Array, j: int, seed: Seed
) -> None:
    mixture, layout = fit._mixture, fit._mixture.layout
    if isinstance(fit, Posterior) and fit._extended:
        drawn, smooth = _stored_numbers(fit, row, j), False
    else:
        drawn = _fresh_numbers(fit, values, codes, j, seed)
        smooth = np.isfinite(values).sum() < mixture.family.max_cheap_columns
    if smooth:
        grid = grid_over(np.quantile(drawn, [0.002, 0.998]), _GRID)
        heights = _conditional_density(fit, values, codes, j, grid) / layout.scale[j]
        ax.plot(layout.restore(grid, j), heights, color=IMPUTED, label="imputed")
        ax.fill_between(layout.restore(grid, j), heights, color=IMPUTED, alpha=0.25, lw=0)
    else:
        numbers = layout.restore(drawn, j)
        ax.hist(numbers, 40, density=True, color=IMPUTED, alpha=0.6, label="imputed")
    mean = np.average(grid, weights=heights) if smooth else drawn.mean()
    ax.axvline(
        float(layout.restore(mean, j)), ymax=0.88, color=MODEL, ls="--", lw=1, label="its mean"
    )
    others = shown_cells(fit, Table.of(fitted_rows(fit)))[0][:, j]
    floor, frame = np.full(len(others), 0.02), ax.get_xaxis_transform()
    ax.plot(others, floor, "|", color=OBSERVED, alpha=0.5, transform=frame, label="other rows")
    ax.set(ylabel="density", ylim=(0, ax.get_ylim()[1] * 1.15))
    ax.legend(loc="best", frameon=False, fontsize="small", handlelength=1)


def _draw_level(ax: Axes, fit: Fit, row: int, values: Array, codes: Array, j: int) -> None:
    mixture, layout = fit._mixture, fit._mixture.layout
    if isinstance(fit, Posterior) and fit._extended:
        shares = _stored_shares(fit, row, j)
    else:
        answers = fit._answers(Table.of(fitted_rows(fit).iloc[[row]]))
        averages = average(mixture, answers.draws, values, codes, layout.unbounded, answers.exact)
        shares = averages.levels[j][0]
    names = [text_of(level) for level in layout.levels[j]]
    ax.bar(range(len(names)), shares, 0.6, color=IMPUTED, tick_label=names)
    ax.tick_params("x", rotation=90 if sum(map(len, names)) > 50 else 0)
    ax.set(ylabel="probability", ylim=(0, 1))


def cell(
    fit: Fit, row: Hashable, column: Hashable, *, random_seed: Seed = 0, ax: Axes | None = None
) -> Axes:
    """The distribution of one missing cell of the fitted table, which may have several modes.

    A number gets its density, or a histogram of draws where that has no cheap closed form.
    A category gets a bar for each level. An extended model's cell comes from its stored draws.

    row: a label of the table's index, or for an array a position.
    """
    layout, frame = fit._mixture.layout, fitted_rows(fit)
    position, own = _position_of(frame, row), column_positions(frame, [column], "column")[0]
    if own in layout.reasons:
        raise DataError(f"Column {column!r} is left out of the model: {layout.reasons[own]}.")
    if not frame.iloc[:, own].isna().iloc[position]:
        raise DataError(f"Column {column!r} is observed in row {row!r}. Choose a missing cell.")
    values, codes = layout.encode(frame.iloc[[position]])
    ax = axes_for(ax, (6, 3.8))
    if own in layout.numeric:
        _draw_number(ax, fit, position, values, codes, layout.numeric.index(own), random_seed)
    else:
        _draw_level(ax, fit, position, values, codes, layout.categorical.index(own))
    ax.set(xlabel=text_of(column), title=f"Row {text_of(row)}")
    return ax
