"""Observed and imputed values, two columns at a time, under the fitted distribution."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator

from mixmodels.arrays import Array, Parameters, Seed
from mixmodels.errors import DataError
from mixmodels.plots.grids import (
    axis_columns,
    fitted_rows,
    grid_over,
    label_axis,
    marginal_density,
    shown_cells,
)
from mixmodels.plots.style import IMPUTED, MODEL, OBSERVED, axes_for
from mixmodels.results.fit import Fit, fitted_of
from mixmodels.results.fitted import Fitted
from mixmodels.tables.kinds import Numeric
from mixmodels.tables.options import Columns, as_labels
from mixmodels.tables.table import Table

_DEFAULT_COLUMNS = 6
_CONTOUR_MASSES = (0.95, 0.8, 0.5)
_ELLIPSE_RADIUS = np.sqrt(-2 * np.log(0.05))  # holds 95% of a bivariate normal
_LEAST_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class _Panels:
    """What the panels of one picture share."""

    fit: Fitted
    completed: Array  # (n, p)
    missing: Array  # (n, p)

    @classmethod
    def of(cls, fit: Fit, imputed: Any, random_seed: Seed) -> "_Panels":
        fitted = fitted_of(fit)
        rows = fitted_rows(fitted)
        if imputed is None:
            data = None if fitted.dataset.is_in_memory else rows
            imputed = fit.impute_multiple(data, m=1, random_seed=random_seed)[0]
        table = Table.of(imputed)
        if len(table.frame) != len(rows):
            raise DataError(
                f"imputed= has {len(table.frame)} rows, and the fitted table {len(rows)}. "
                "Give one completion of that table, such as fit.impute()."
            )
        numbers = shown_cells(fitted)[0]
        missing = np.isnan(numbers)
        return cls(fitted, np.where(missing, shown_cells(fitted, table)[0], numbers), missing)

    def grid(self, x: Numeric, size: int = 2) -> Array:
        return grid_over(self.completed[:, x.at], size)

    def points(self, ax: Axes, x: Numeric, y: Numeric, size: float) -> None:
        imputed = self.missing[:, x.at] | self.missing[:, y.at]
        alpha = np.clip(20 / np.sqrt(len(imputed)), 0.25, 0.75)
        for rows, colour in ((~imputed, OBSERVED), (imputed, IMPUTED)):
            shown = self.completed[rows]
            ax.scatter(shown[:, x.at], shown[:, y.at], s=size, c=colour, alpha=alpha, linewidths=0)
        ax.set(xlim=self.grid(x), ylim=self.grid(y))

    def contours(self, ax: Axes, x: Numeric, y: Numeric, size: int = 60) -> None:
        across, up = np.meshgrid(self.grid(x, size), self.grid(y, size))
        heights = marginal_density(self.fit, {x: across, y: up})
        ordered = np.sort(heights, axis=None)[::-1]
        levels = ordered[np.searchsorted(ordered.cumsum() / ordered.sum(), _CONTOUR_MASSES)]
        ax.contour(across, up, heights, np.unique(levels), colors=MODEL, linewidths=(0.6, 0.9, 1.3))

    @cached_property
    def _draws(self) -> Parameters:
        draws = self.fit.some_draws(200, aligned=True)
        return {name: np.array([each[name] for each in draws]) for name in draws[0]}

    def _components(self, pair: Array) -> list[tuple[float, Array, Array]]:
        """Weights, means and covariances. Draws count by weight: an empty one is just the prior."""
        mixture, weights = self.fit.mixture, self.fit.mixture.weights(self._draws)
        mu, cov = (
            mixture.export(self._draws)["mu"][1][..., pair],
            mixture.family.covariances(self._draws, pair),
        )
        return [
            (own.mean(), np.average(mu[:, k], 0, own), np.average(cov[:, k], 0, own))
            for k, own in enumerate(weights.T)
            if np.median(own) >= _LEAST_WEIGHT
        ]

    def ellipses(self, ax: Axes, x: Numeric, y: Numeric) -> None:
        angles = np.linspace(0, 2 * np.pi, 100)
        circle = _ELLIPSE_RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
        for weight, mu, cov in self._components(np.array([x.at, y.at])):
            outline = mu + circle @ np.linalg.cholesky(cov).T
            ax.add_patch(Polygon(outline, fill=False, edgecolor=MODEL, linewidth=1.8 * weight**0.5))

    def histogram(self, ax: Axes, x: Numeric, curve: bool) -> None:
        """Observed and imputed values stacked, so that together they have the model's area."""
        numbers, missing = self.completed[:, x.at], self.missing[:, x.at]
        groups = [numbers[~missing], numbers[missing]]
        ax.hist(groups, 20, density=True, stacked=True, color=[OBSERVED, IMPUTED], alpha=0.7)
        if curve:
            grid = self.grid(x, 200)
            ax.plot(grid, marginal_density(self.fit, {x: grid}), color=MODEL, linewidth=1.2)
        ax.set(xlim=self.grid(x), yticks=[])
        ax.spines["left"].set_visible(False)

    def legend(self, owner: Axes | Figure, **options: Any) -> None:
        if self.missing.any():
            dots = [Line2D([], [], color=each, marker="o", ls="") for each in (OBSERVED, IMPUTED)]
            owner.legend(dots, ["observed", "imputed"], **options)


def density(
    fit: Fit,
    x: Hashable,
    y: Hashable,
    *,
    imputed: Any = None,
    random_seed: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """Contours of two columns' marginal density, over their observed and imputed values.

    The contours enclose 50%, 80% and 95% of the mass in view.

    Parameters
    ----------
    fit : Estimate or Posterior
    x, y : label
    imputed : table, optional
        A completion of the fitted table. Default: a random one, from `random_seed`, since
        conditional means would understate the spread.
    random_seed : int or Generator, optional
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> fit = mm.fit_em(mm.specify(mm.datasets.load("airquality"), n_components=1))
    >>> mm.plots.density(fit, "Temp", "Ozone").get_ylabel()
    'Ozone'
    """
    fitted = fitted_of(fit)
    across, up = axis_columns(fitted, [x], "x")[0], axis_columns(fitted, [y], "y")[0]
    if across == up:
        raise ValueError(f"x and y are both {x!r}. For one column, use pairs(fit, columns=[x]).")
    panels, ax = _Panels.of(fit, imputed, random_seed), axes_for(ax)
    panels.points(ax, across, up, size=18)
    panels.contours(ax, across, up, size=100)
    panels.legend(ax, loc="best")
    label_axis(ax.xaxis, across)
    label_axis(ax.yaxis, up)
    return ax


def pairs(
    fit: Fit,
    *,
    columns: Columns = None,
    overlay: Literal["ellipses", "contours"] | None = "ellipses",
    imputed: Any = None,
    random_seed: Seed = 0,
) -> Figure:
    """Each pair of numeric columns, with histograms on the diagonal.

    A point counts as imputed if either of its coordinates is.

    Parameters
    ----------
    fit : Estimate or Posterior
    columns : label or list, optional
        Those to show. Default: the first six.
    overlay : {"ellipses", "contours", None}
        Each component's 95% ellipse, thicker for more weight, or contours as in `density`.
        Either adds the marginal densities to the histograms.
    imputed : table, optional
        A completion of the fitted table. Default: a random one, from `random_seed`, since
        conditional means would understate the spread.
    random_seed : int or Generator, optional

    Returns
    -------
    Figure

    Examples
    --------
    >>> fit = mm.fit_em(mm.specify(mm.datasets.load("airquality"), n_components=1))
    >>> len(mm.plots.pairs(fit, columns=["Temp", "Ozone"]).axes)
    3
    """
    if overlay not in ("ellipses", "contours", None):
        raise ValueError(f"overlay must be 'ellipses', 'contours' or None, not {overlay!r}.")
    labels = as_labels(columns) or None
    places = list(dict.fromkeys(axis_columns(fitted_of(fit), labels, "columns=")))
    places = places if labels else places[:_DEFAULT_COLUMNS]
    panels, count = _Panels.of(fit, imputed, random_seed), len(places)
    side = max(1.9 * count + 0.6, 4.5)
    figure = plt.figure(figsize=(side, side), layout="constrained")
    slots = figure.add_gridspec(count, count)
    for row, y in enumerate(places):
        for column, x in enumerate(places[: row + 1]):
            ax = figure.add_subplot(slots[row, column])
            ax.spines[["top", "right"]].set_visible(False)
            ax.xaxis.set_major_locator(MaxNLocator(4))
            ax.tick_params(labelsize="small", labelbottom=row == count - 1, labelleft=column == 0)
            label_axis(ax.xaxis, x, titled=row == count - 1)
            if x == y:
                panels.histogram(ax, x, curve=overlay is not None)
                continue
            panels.points(ax, x, y, size=10)
            if overlay is not None:
                (panels.ellipses if overlay == "ellipses" else panels.contours)(ax, x, y)
            label_axis(ax.yaxis, y, titled=column == 0)
    panels.legend(figure, loc="upper right", frameon=False)
    figure.align_ylabels()
    return figure
