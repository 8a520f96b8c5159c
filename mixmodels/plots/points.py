"""The rows of one completed table as points, coloured by class or by what was imputed."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mixmodels.arrays import Array, Seed
from mixmodels.errors import DataError
from mixmodels.plots.grids import fitted_rows, grid_over, shown_cells, shown_rows
from mixmodels.plots.levels import model_levels
from mixmodels.plots.sources import completed_frames, incomplete_table
from mixmodels.plots.style import IMPUTED, OBSERVED, class_style
from mixmodels.results.filled import filled_columns
from mixmodels.results.fit import Fit, fitted_of
from mixmodels.results.imputations import Imputations
from mixmodels.tables.detection import as_numbers, holds_numbers
from mixmodels.tables.kinds import Numeric
from mixmodels.tables.options import column_positions
from mixmodels.tables.table import Table

_BINS = 20  # of a histogram. More show finer detail, and more noise.


@dataclass(frozen=True, eq=False)
class Points:
    """What the panels of one picture share. A column's numbers stand at its place `at`."""

    completed: Array  # (n, p)
    missing: Array  # (n, p)
    classes: Array | None = None  # (n,), if they are to give the colours

    def _groups(self, is_imputed: Array) -> list[tuple[str, Array, dict[str, Any]]]:
        """The name, the rows and the style of each group of points."""
        if self.classes is None:
            return [
                ("observed", ~is_imputed, {"color": OBSERVED, "marker": "o"}),
                ("imputed", is_imputed, {"color": IMPUTED, "marker": "o"}),
            ]
        return [
            (f"class {number}", self.classes == number, class_style(number))
            for number in np.unique(self.classes)
        ]

    def grid(self, x: Numeric, size: int = 2) -> Array:
        """Evenly spaced points along the axis of `x`. By default they are its two ends."""
        return grid_over(self.completed[:, x.at], size)

    def scatter(self, ax: Axes, x: Numeric, y: Numeric, size: float) -> None:
        is_imputed = self.missing[:, x.at] | self.missing[:, y.at]
        opacity = np.clip(20 / np.sqrt(len(is_imputed)), 0.25, 0.75)  # fainter in a crowd
        for _, rows, style in self._groups(is_imputed):
            shown = self.completed[rows]
            ax.scatter(shown[:, x.at], shown[:, y.at], s=size, alpha=opacity, lw=0, **style)
        ax.set(xlim=self.grid(x), ylim=self.grid(y))

    def histogram(self, ax: Axes, x: Numeric) -> None:
        """Stack the groups' values, so that together they have an area of one."""
        numbers = self.completed[:, x.at]
        groups = self._groups(self.missing[:, x.at])
        values = [numbers[rows] for _, rows, _ in groups]
        colours = [style["color"] for *_, style in groups]
        ax.hist(values, _BINS, density=True, stacked=True, color=colours, alpha=0.7)
        ax.set(xlim=self.grid(x), yticks=[])
        ax.spines["left"].set_visible(False)

    def legend(self, owner: Axes | Figure, **options: Any) -> None:
        if self.missing.any() or self.classes is not None:
            groups = self._groups(np.asarray(self.missing.any(1)))
            dots = [Line2D([], [], ls="", **style) for *_, style in groups]
            owner.legend(dots, [name for name, *_ in groups], **options)


def points_of_fit(fit: Fit, imputed: Any, random_seed: Seed, by_class: bool = False) -> Points:
    """The fitted rows, with their gaps filled from `imputed` or else at random."""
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
    classes = None
    if by_class:
        cells = fitted.mixture.layout.encode(rows.iloc[shown_rows(len(rows))])
        classes = fitted.predictor(table, aligned=True).average(cells).responsibilities.argmax(1)
    return Points(np.where(missing, shown_cells(fitted, table)[0], numbers), missing, classes)


def points_of_tables(
    tables: Imputations, imputed: Any, labels: list[Hashable] | None, n_default: int
) -> tuple[Points, list[Numeric]]:
    """The rows of `imputed` or else of the first table, and the columns that they are shown in.

    Without `labels`, those are the first `n_default` columns of numbers that vary.
    """
    original = incomplete_table(tables, "pairs").frame
    frame = completed_frames(tables[:1])[0] if imputed is None else Table.of(imputed).frame
    if frame.shape != original.shape or not frame.columns.equals(original.columns):
        raise DataError(
            "imputed= must have the rows and columns of the incomplete table. Give one completion "
            "of it, such as tables[1]."
        )
    categories = model_levels(tables)
    numeric = [
        position
        for position, (label, cells) in enumerate(frame.items())
        if holds_numbers(cells)
        and cells.nunique() > 1
        and position not in categories
        and label not in tables.left_out
    ]
    positions = column_positions(frame, labels, "columns=") or numeric[:n_default]
    if not positions or not set(positions) <= set(numeric):
        raise DataError(
            "pairs shows modelled columns of numbers that vary, and these tables have "
            f"{list(frame.columns[numeric[:30]])}. For levels, use mm.plots.imputed."
        )
    rows = shown_rows(len(frame))
    filled = filled_columns(original.iloc[rows, positions], [frame.iloc[rows, positions]])
    points = Points(
        np.column_stack([as_numbers(column.completed[0]) for column in filled]),
        np.column_stack([column.is_imputed for column in filled]),
    )
    columns = [
        Numeric(position=position, label=frame.columns[position], at=at)
        for at, position in enumerate(positions)
    ]
    return points, columns
