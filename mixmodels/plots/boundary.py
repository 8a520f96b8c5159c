"""A classifier's regions and their boundaries."""

from collections.abc import Hashable

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mixmodels.arrays import Array
from mixmodels.plots.grids import fitted_rows, grid_over, marginal, name_of, place_of, shown_cells
from mixmodels.plots.style import MODEL, axes_for, legend_beside, text_of
from mixmodels.results.fit import Fit
from mixmodels.tables.table import Table

_GRID = 150
_UNLABELLED = (0.6, 0.6, 0.6)


def _class_colours(count: int) -> Array:
    """(count, 3). Blue and orange come last, as they mean observed and imputed elsewhere."""
    if count <= 9:
        return colormaps["tab10"]([9, 4, 8, 3, 2, 6, 5, 0, 1][:count])[:, :3]
    return colormaps["turbo"](np.linspace(0.05, 0.95, count))[:, :3]


def _regions(ax: Axes, fit: Fit, x: int, y: int, numbers: Array, colours: Array) -> None:
    across, up = np.meshgrid(grid_over(numbers[:, x], _GRID), grid_over(numbers[:, y], _GRID))
    shares = marginal(fit, {x: across, y: up}).levels[0].reshape(_GRID, _GRID, -1)
    ordered = np.sort(shares)
    lead = ordered[..., -1:] - ordered[..., -2:-1]
    shading = np.concatenate([colours[shares.argmax(-1)], 0.05 + 0.25 * lead], axis=-1)
    extent = across.min(), across.max(), up.min(), up.max()
    ax.imshow(shading, extent=extent, origin="lower", aspect="auto", interpolation="bilinear")
    for k in np.unique(shares.argmax(-1))[1:]:
        margin = shares[..., k] - np.delete(shares, k, axis=-1).max(-1)
        ax.contour(across, up, margin, [0], colors=MODEL, linewidths=1)
    ax.set_ylabel(name_of(fit, y))


def _curves(ax: Axes, fit: Fit, x: int, numbers: Array, colours: Array) -> None:
    grid = grid_over(numbers[:, x], _GRID)
    for shares, colour in zip(marginal(fit, {x: grid}).levels[0].T, colours, strict=True):
        ax.plot(grid, shares, color=colour)
    ax.set_ylabel("probability")


def decision_boundary(
    fit: Fit, x: Hashable | None = None, y: Hashable | None = None, *, ax: Axes | None = None
) -> Axes:
    """A classifier's most probable class given two columns, with the others integrated out.

    The shade is deeper where that class leads by more. Points are the rows that have both
    columns, coloured by their known class. `x` and `y` default to the first numeric columns.
    A model with only one gets each class's probability along it.
    """
    layout = fit._mixture.layout
    if not fit._mixture.is_classifier:
        raise ValueError(
            f"Only class_conditional has a decision boundary, not {fit._mixture.name}."
        )
    if x is not None and x == y:
        raise ValueError(f"x and y are both {x!r}. Name two different columns.")
    across = None if x is None else place_of(fit, x, "x")
    up = None if y is None else place_of(fit, y, "y")
    spare = (j for j in range(len(layout.numeric)) if j not in (across, up))
    given = [next(spare, None) if place is None else place for place in (across, up)]
    places = [place for place in given if place is not None]

    numbers, codes = shown_cells(fit, Table.of(fitted_rows(fit)))
    names, ax = [text_of(level) for level in layout.levels[0]], axes_for(ax)
    colours = _class_colours(len(names))
    if len(places) == 2:
        _regions(ax, fit, places[0], places[1], numbers, colours)
        heights = numbers[:, places[1]]
    else:
        _curves(ax, fit, places[0], numbers, colours)
        heights = np.full(len(numbers), -0.04)
    # The code of a missing class is -1, which picks the last colour.
    colours = np.vstack([colours, _UNLABELLED])
    ax.scatter(numbers[:, places[0]], heights, s=22, c=colours[codes[:, 0]], edgecolors="w", lw=0.4)
    names += ["unlabelled"] * bool((codes[:, 0] < 0).any())
    dots = [Line2D([], [], color=colour, marker="o", ls="") for colour in colours[: len(names)]]
    title = text_of(layout.labels[layout.categorical[0]])
    legend_beside(ax, handles=dots, labels=names, title=title)
    ax.set_xlabel(name_of(fit, places[0]))
    return ax
