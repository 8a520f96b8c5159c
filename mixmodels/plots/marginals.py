"""Observed against imputed values, one column at a time.

Numbers get kernel density estimates. All the curves of a panel share one bandwidth, so that they
differ only where the values do. The kernel is reflected at the smallest and the largest value, so
that a positive column shows no mass below zero.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.ndimage import gaussian_filter1d

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.plots.levels import level_shares, levels_of, model_levels
from mixmodels.plots.sources import Source, as_tables, columns_of, incomplete_table
from mixmodels.plots.style import (
    IMPUTED,
    MOST_PANELS,
    OBSERVED,
    draw_rug,
    label_levels,
    panel_grid,
    text_of,
)
from mixmodels.results.filled import FilledColumn
from mixmodels.results.imputations import Imputations
from mixmodels.tables.detection import as_numbers
from mixmodels.tables.options import Columns, column_positions

# How many tables an imputer or a fit draws. More show their spread better, and take longer.
_TABLES = 10
# The points along a curve. More are smoother, and slower to draw.
_GRID_POINTS = 256
# With fewer imputed cells, one table's curve would be mostly noise, so the tables share one.
_FEWEST_FOR_A_CURVE = 10
# The bandwidth suits at least this many values. Fewer would blur the observed values' modes.
_FEWEST_FOR_BANDWIDTH = 50
# The share of values at each end that may be outliers, which must not squeeze the others' axis.
_TAIL_SHARE = 0.01
# The points of the tables spread over this much of a bar's slot, so that ties stay visible.
_DOT_SPREAD = 0.24


def _axis_range(samples: list[Array]) -> tuple[float, float]:
    """The range of all the values, less any that lie far outside the bulk of every sample."""
    values = np.concatenate(samples)
    ends = [
        np.quantile(sample, [_TAIL_SHARE, 1 - _TAIL_SHARE], method="nearest")
        for sample in samples
        if len(sample)
    ]
    low, high = np.min(ends), np.max(ends)
    if low < high:
        reach = 2 * (high - low)
        values = values[(values >= low - reach) & (values <= high + reach)]
    if values.min() == values.max():
        return values.min() - 0.5, values.max() + 0.5
    return values.min(), values.max()


def _bandwidth(values: Array, n_values: int) -> float:
    """Silverman's (1986) rule of thumb, for `n_values` that are spread as `values` are."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    spread = values.std()
    if upper > lower:
        spread = min(spread, (upper - lower) / 1.34)
    return 0.9 * spread * n_values**-0.2


def _draw_curve(ax: Axes, values: Array, edges: Array, bandwidth: float, **style: Any) -> None:
    if not len(values):
        return
    step = edges[1] - edges[0]
    heights = np.histogram(values, edges)[0] / (len(values) * step)
    smoothed = gaussian_filter1d(heights, max(bandwidth / step, 1.0), mode="reflect")
    ax.plot(edges[:-1] + step / 2, smoothed, **style)


def _finite(numbers: Array) -> Array:
    return numbers[np.isfinite(numbers)]


def _draw_numbers(ax: Axes, column: FilledColumn) -> None:
    observed = _finite(as_numbers(column.observed.dropna()))
    by_table = [_finite(as_numbers(values)) for values in column.imputed_values()]
    pooled = np.concatenate(by_table)
    low, high = _axis_range([observed, pooled])
    values = np.concatenate([observed, pooled])
    is_shown = (values >= low) & (values <= high)
    edges = np.linspace(low, high, _GRID_POINTS + 1)
    n_values = max(min(column.n_imputed, len(observed)), _FEWEST_FOR_BANDWIDTH)
    # The observed values set the bandwidth if they can. With imputed ones that lie apart from
    # them, the spread would be too wide for either.
    typical = observed[is_shown[: len(observed)]]
    if len(np.unique(typical)) < 2:
        typical = values[is_shown]
    bandwidth = _bandwidth(typical, n_values)

    _draw_curve(ax, observed, edges, bandwidth, color=OBSERVED, lw=2.2, zorder=3)
    if column.n_imputed >= _FEWEST_FOR_A_CURVE:
        for numbers in by_table:
            _draw_curve(ax, numbers, edges, bandwidth, color=IMPUTED, lw=0.8, alpha=0.55)
    else:
        _draw_curve(ax, pooled, edges, bandwidth, color=IMPUTED, lw=1.5)
        draw_rug(ax, pooled[(pooled >= low) & (pooled <= high)], IMPUTED)
        ax.set_xlabel("few cells, so one curve for all tables", fontsize="small")
    if not is_shown.all():
        note = f"off the axis: {(~is_shown).sum():,}"
        ax.text(1, 1, note, transform=ax.transAxes, ha="right", va="top", fontsize="small")
    ax.set(ylabel="density", yticks=[], ylim=(0, None))


def _draw_levels(ax: Axes, column: FilledColumn, levels: list[Any]) -> None:
    """Bars for the observed and the mean imputed shares, and a point for each table's share."""
    by_table = [values for values in column.imputed_values() if len(values)]
    names, shares = level_shares([column.observed.dropna(), *by_table], levels)
    places = np.arange(len(names))
    ax.bar(places - 0.2, np.nan_to_num(shares[0]), 0.38, color=OBSERVED)
    ax.bar(places + 0.2, shares[1:].mean(0), 0.38, color=IMPUTED, alpha=0.4)
    offsets = _DOT_SPREAD * ((np.arange(len(by_table)) + 0.5) / len(by_table) - 0.5)
    across = places + 0.2 + offsets[:, None]
    ax.scatter(across.ravel(), shares[1:].ravel(), s=7, color=IMPUTED, linewidths=0, clip_on=False)
    label_levels(ax, names, room=30)
    ax.set(ylabel="share", ylim=(0, None))


def _title(column: FilledColumn) -> str:
    title = f"{text_of(column.label)}: {column.n_imputed:,} imputed"
    if column.n_replaced:
        title += f"\n({column.n_replaced:,} censored or coded)"
    return title


def with_most_gaps(columns: list[FilledColumn], count: int) -> list[FilledColumn]:
    """The `count` columns that have the most imputed cells, in the table's order."""
    ranked = sorted(columns, key=lambda column: -column.n_imputed)
    return sorted(ranked[:count], key=lambda column: column.position)


def named_columns(
    tables: Imputations, filled: list[FilledColumn], labels: Columns, option: str, plot: str
) -> list[FilledColumn]:
    """The columns that the user named in `option`. Each must have imputed cells."""
    positions = column_positions(incomplete_table(tables, plot).frame, labels, option)
    chosen = [filled[position] for position in positions]
    if not chosen or not all(column.n_imputed for column in chosen):
        choices = [column.label for column in filled if column.n_imputed]
        raise DataError(f"{option} must name columns that have imputed cells: {choices[:30]}.")
    return chosen


def imputed(tables: Source, *, columns: Columns = None) -> Figure:
    """Observed against imputed values, with a panel for each column that has imputed cells.

    Numbers get a density curve for the observed cells, and one for each table's imputed cells.
    Categories, binary columns and ratings get the share of each level, with a point for each table.
    The two may rightly differ, if the rows with gaps differ from the others. Ask whether the
    difference is plausible.

    Parameters
    ----------
    tables : Imputations
        An `Imputer` or a fit first draws ten tables, always with the same seed.
    columns : label or list, optional
        Default: the twelve with the most imputed cells.

    Returns
    -------
    Figure

    Examples
    --------
    >>> tables = mm.impute_multiple(mm.datasets.load("airquality"), m=5, random_seed=1)
    >>> [ax.get_title() for ax in mm.plots.imputed(tables).axes]
    ['Ozone: 37 imputed', 'Solar.R: 7 imputed']
    """
    tables = as_tables(tables, "imputed", _TABLES, random_seed=0)
    filled = columns_of(tables, "imputed")
    with_gaps = [column for column in filled if column.n_imputed]
    if not with_gaps:
        raise DataError("No cell of these tables was imputed, so there is nothing to compare.")
    if columns is None:
        chosen = with_most_gaps(with_gaps, MOST_PANELS)
    else:
        chosen = named_columns(tables, filled, columns, "columns=", "imputed")
    known_levels = model_levels(tables)

    figure, axes = panel_grid(len(chosen), (3.5, 2.8))
    for ax, column in zip(axes, chosen, strict=True):
        levels = levels_of(column, known_levels)
        if levels is None:
            _draw_numbers(ax, column)
        else:
            _draw_levels(ax, column, levels)
        ax.set_title(_title(column), fontsize="medium")
    if columns is None and len(chosen) < len(with_gaps):
        figure.suptitle(f"The {len(chosen)} of {len(with_gaps):,} columns with the most gaps")
    keys = [Line2D([], [], color=colour, lw=2) for colour in (OBSERVED, IMPUTED)]
    names = ["observed", f"imputed (m = {len(tables)})"]
    figure.legend(keys, names, loc="outside lower center", ncols=2, frameon=False)
    return figure
