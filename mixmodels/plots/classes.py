"""What marks each component: one line for each, across the columns."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mixmodels.plots.sources import Source, as_fit
from mixmodels.plots.style import class_style, legend_beside, text_of
from mixmodels.results.fit import Fit, fitted_of
from mixmodels.tables.options import Columns, as_labels

# The width of the figure in inches: for each point along the axis, at least, and at most.
_POINT_WIDTH = 0.38
_WIDTHS = 7.5, 16.0
_PANEL_HEIGHT = 3.8
_ROOM = 60  # names of more characters than this in all are slanted


def _standardised_means(fit: Fit) -> pd.DataFrame:
    """(column, component), indexed as the items are. Latents behind levels are left out."""
    layout = fitted_of(fit).mixture.layout
    columns = [column for column in layout.numeric if not column.is_discrete]
    if not columns:
        return pd.DataFrame()
    means = fit.summary()["mean"].to_numpy()
    values = [column.standardise(means[:, column.at]) for column in columns]
    index = pd.MultiIndex.from_arrays([[column.label for column in columns], [""] * len(columns)])
    return pd.DataFrame(values, index, fit.summary().index)


def _item_probabilities(fit: Fit, levels: list[Any]) -> pd.DataFrame:
    """With no `levels` named, an item with two shows only its second, which fixes the first."""
    if not fitted_of(fit).mixture.has_items:
        return pd.DataFrame()
    table = fit.item_probabilities()
    if levels:
        known = list(table.index.unique("level"))
        if unknown := [level for level in levels if level not in known]:
            raise ValueError(f"levels= names {unknown[0]!r}. The items' levels are {known}.")
        return table[table.index.isin(levels, level="level")]
    by_item = table.groupby(level="column", sort=False)
    return table[(by_item[0].transform("size") > 2) | (by_item.cumcount() > 0)]


def _draw(ax: Axes, table: pd.DataFrame, shares: pd.Series, joins_columns: bool) -> None:
    """An item with several levels gets a short line of its own, unless `joins_columns`."""
    labels = table.index.get_level_values(0)
    starts = np.flatnonzero(labels[1:] != labels[:-1]) + 1
    breaks = starts[:0] if joins_columns else starts
    places = np.insert(np.arange(len(table), dtype=float), breaks, np.nan)
    for component, share in shares.items():
        heights = np.insert(table[component].to_numpy(), breaks, np.nan)
        label = f"class {component} ({share:.0%})"
        ax.plot(places, heights, label=label, **class_style(component))
    names = [text_of(f"{label}: {level}" if level != "" else label) for label, level in table.index]
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(names)), names, **(slanted if sum(map(len, names)) > _ROOM else {}))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", alpha=0.3)


def profiles(fit: Source, *, columns: Columns = None, levels: Any = None) -> Figure:
    """Each class's item probabilities and standardised means, with its share of the rows.

    Parameters
    ----------
    fit : Estimate or Posterior
    columns : label or list, optional
        Those to show, in this order. Default: all.
    levels : level or list, optional
        The levels whose probabilities to show, such as "agree". Default: all, but only the second
        of an item that has two.

    Returns
    -------
    Figure
        With a panel for the numeric columns and one for the columns of levels, where it has them.

    Examples
    --------
    >>> items = mm.datasets.load("students")[["Sex", "Exer", "Smoke"]]
    >>> fit = mm.fit_em(mm.latent_class(items, n_components=2), random_seed=1)
    >>> mm.plots.profiles(fit).axes[0].get_ylabel()
    'probability'
    """
    fit = as_fit(fit, "profiles")
    items = _item_probabilities(fit, as_labels(levels))
    panels = {"mean, in sds": _standardised_means(fit), "probability": items}
    panels = {name: table for name, table in panels.items() if len(table)}
    if wanted := as_labels(columns):
        known = [label for table in panels.values() for label in table.index.unique(0)]
        if unknown := [label for label in wanted if label not in known]:
            raise ValueError(f"columns= names {unknown[0]!r}. The model's columns are {known}.")
        for name, table in list(panels.items()):
            ranks = pd.Index(wanted).get_indexer(table.index.get_level_values(0))
            panels[name] = table.iloc[ranks.argsort(kind="stable")[(ranks < 0).sum() :]]
        panels = {name: table for name, table in panels.items() if len(table)}

    fitted = fitted_of(fit)
    shares = pd.Series(fitted.mixture.weights(fitted.aligned.params).mean((0, 1)))
    shares = shares[fit.summary().index]
    width = np.clip(_POINT_WIDTH * max(map(len, panels.values())) + 2.5, *_WIDTHS)
    figure = plt.figure(figsize=(width, _PANEL_HEIGHT * len(panels)), layout="constrained")
    for number, (name, table) in enumerate(panels.items(), 1):
        ax = figure.add_subplot(len(panels), 1, number)
        _draw(ax, table, shares, table.index.get_level_values(0).is_unique)
        ax.set_ylabel(name)
        if name == "probability":
            ax.set_ylim(-0.03, 1.03)
    legend_beside(figure.axes[0])
    return figure
