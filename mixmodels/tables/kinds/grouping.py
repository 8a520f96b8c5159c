"""The column that says which rows belong together."""

from dataclasses import dataclass

import pandas as pd

from mixmodels.arrays import Array
from mixmodels.tables.kinds.base import Cells, Column, Numeric, Series, level_indices

_GROUPS_FOR_A_COMPONENT = 30
_MOST_COMPONENTS = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class Grouping(Column):
    """Its groups form a table of their own, which has the columns that are constant within them."""

    levels: pd.Index
    shared: tuple[Numeric, ...]
    shared_limits: Array  # (groups, the latents of `shared`, 2)

    is_read = True

    @property
    def most_components(self) -> int:
        """For the mixture of the groups."""
        return min(max(len(self.levels) // _GROUPS_FOR_A_COMPONENT, 1), _MOST_COMPONENTS)

    def encode(self, series: Series, cells: Cells) -> None:
        cells.groups[:, 0] = level_indices(series[self.position], self.levels, self.label)
