"""The completed table as a user's terms read it: `y_completed`, and `completed_<column>`.

A column of levels is completed as codes. A code is the level's place in the coordinate
`level_<column>`, where levels are sorted, or else in the order that the user gave.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from mixmodels.arrays import Array
from mixmodels.kernels.records import Latents
from mixmodels.results.gaps import Gaps
from mixmodels.tables.kinds import Category, Discrete
from mixmodels.tables.labels import name_stems, plain_labels
from mixmodels.tables.layout import Layout

NUMBERS = "y_completed"


def stems_of(layout: Layout) -> dict[Category | Discrete, str]:
    """For each column of levels, the end of its variables' names."""
    columns: list[Category | Discrete] = [*layout.categorical, *layout.discrete]
    return dict(zip(columns, name_stems(column.label for column in columns), strict=True))


def table_names(layout: Layout) -> list[str]:
    of_levels = [f"completed_{stem}" for stem in stems_of(layout).values()]
    return [NUMBERS, *of_levels] if layout.size else of_levels


def _codes_of_levels(column: Discrete) -> Array:
    """The public code of each of the column's levels."""
    return column.public_levels.get_indexer(column.levels).astype(np.int64)


def discrete_codes(column: Discrete, table: Any, gaps: Gaps) -> Any:
    """The graph of a column's codes. Only a missing cell's depends on the completed `table`."""
    codes = _codes_of_levels(column)
    limits = gaps.cells.limits[:, None, column.span]
    observed = pt.as_tensor(codes[(limits == column.intervals).all((2, 3)).argmax(1)])
    rows = np.flatnonzero(column.is_missing(gaps.cells))
    if not len(rows):
        return observed
    # Codes have no gradient, and PyTensor fails if it is left to find that out.
    latents = disconnected_grad(table[rows][:, None, column.span])  # (rows, 1, width)
    lower = column.intervals[..., 0]
    upper = column.intervals[..., 1]
    is_level = ((latents > lower) & (latents <= upper)).all(-1)
    return pt.set_subtensor(observed[rows], (is_level * codes).sum(-1))


def add_level_coordinates(model: Any, layout: Layout) -> None:
    for column, stem in stems_of(layout).items():
        levels = column.public_levels if isinstance(column, Discrete) else column.levels
        if f"level_{stem}" not in model.coords:
            model.add_coord(f"level_{stem}", plain_labels(levels))


def completed_values(layout: Layout, latents: Latents) -> dict[str, Array]:
    """The values of the variables in `table_names`, for any completed rows."""
    values = {NUMBERS: layout.center + layout.scale * latents.completed}
    for column, stem in stems_of(layout).items():
        if isinstance(column, Discrete):
            codes = _codes_of_levels(column)[column.index(latents.completed[:, column.span])]
        else:
            codes = latents.codes[:, column.at].astype(np.int64) - column.first_code
        values[f"completed_{stem}"] = codes
    return values
