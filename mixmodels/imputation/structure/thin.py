"""Columns with so few values that their centre and spread are themselves in doubt."""

from typing import NamedTuple, Self

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.scales import Scale
from mixmodels.tables.kinds import is_known
from mixmodels.tables.kinds.support import Support

ENOUGH_VALUES = 10  # to fix a centre and a spread. A higher number widens more columns' draws.
_FURTHEST = 50  # standardised draws are clipped here, so that widening them does not overflow


def thin_columns(cells: Array) -> dict[int, int]:
    """Count the observed cells of each column that has too few, and has more gaps than that."""
    counts = np.isfinite(cells).any(2).sum(0).tolist()
    return {
        j: n
        for j, n in enumerate(counts)
        if n < ENOUGH_VALUES and len(cells) > max(2 * n, ENOUGH_VALUES)
    }


class Widening(NamedTuple):
    """A random change in the spread and the centre of a thin column's draws.

    A chain takes a column's scale from its few values, as if that scale were certain. So each drawn
    table gets a spread and a centre from their posterior under Jeffreys's prior.
    """

    column: int
    support: Support
    stretch: float  # the factor on the spread
    move: float  # in standard deviations
    where: tuple[int, float] | None = None  # a category and its level, if only those rows are thin

    @classmethod
    def drawn(
        cls,
        column: int,
        scale: Scale,
        rng: np.random.Generator,
        where: tuple[int, float] | None = None,
    ) -> Self | None:
        """Draw one, or return None for a column that has no spread to widen."""
        if not isinstance(scale, Support) or scale.is_binary or len(scale.values) < 2:
            return None
        n_values = scale.counts.sum()
        stretch = np.sqrt((n_values - 1) / rng.chisquare(n_values - 1))
        return cls(column, scale, stretch, rng.normal() / np.sqrt(n_values), where)

    def apply(self, values: Array, cells: Array) -> None:
        """Widen the fills among `values` (n, columns), in place."""
        column = self.support.column
        gaps = ~is_known(cells[:, self.column])
        if self.where:
            category, level = self.where
            gaps &= values[:, category] == level
        observed = column.standardise(self.support.values.repeat(self.support.counts))
        fills = column.standardise(values[gaps, self.column]).clip(-_FURTHEST, _FURTHEST)
        deviations = fills - observed.mean() + self.move * observed.std(ddof=1)
        wider = column.restore(observed.mean() + self.stretch * deviations)
        values[gaps, self.column] = self.support.snap(wider).clip(*cells[gaps, self.column].T)
