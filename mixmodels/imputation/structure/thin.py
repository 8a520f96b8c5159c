"""Columns with so few values that their centre and spread are themselves in doubt."""

from typing import NamedTuple, Self

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.scales import Scale
from mixmodels.tables.kinds import is_known
from mixmodels.tables.kinds.support import Support

ENOUGH_VALUES = 10


def thin_columns(cells: Array) -> dict[int, int]:
    """The count of observed cells, for each column that has too few and more gaps than that."""
    counts = np.isfinite(cells).any(2).sum(0).tolist()
    return {
        j: n
        for j, n in enumerate(counts)
        if n < ENOUGH_VALUES and len(cells) > max(2 * n, ENOUGH_VALUES)
    }


class Widening(NamedTuple):
    """A chain takes its latent's scale from the values, and so trusts them too far. Each table's
    draws get a spread and a centre from their posterior under Jeffreys's prior."""

    column: int
    support: Support
    stretch: float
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
        """None for a column that has no spread to widen."""
        if not isinstance(scale, Support) or scale.is_binary or len(scale.values) < 2:
            return None
        n_values = scale.counts.sum()
        stretch = np.sqrt((n_values - 1) / rng.chisquare(n_values - 1))
        return cls(column, scale, stretch, rng.normal() / np.sqrt(n_values), where)

    def apply(self, values: Array, cells: Array) -> None:
        column, gaps = self.support.column, ~is_known(cells[:, self.column])
        if self.where:
            category, level = self.where
            gaps &= values[:, category] == level
        seen = column.standardise(self.support.values.repeat(self.support.counts))
        away = column.standardise(values[gaps, self.column]).clip(-50, 50) - seen.mean()
        wider = column.restore(seen.mean() + self.stretch * (away + self.move * seen.std(ddof=1)))
        values[gaps, self.column] = self.support.snap(wider).clip(*cells[gaps, self.column].T)
