"""Imputations read from a chain's stored latents, as an extended model needs them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mixmodels.arrays import Array
from mixmodels.inference.gibbs import Draws
from mixmodels.results.answers import fill_table
from mixmodels.tables.limits import Limits
from mixmodels.tables.table import Table

if TYPE_CHECKING:
    from mixmodels.results.conversion import Cells


def _flat(array: Array | None) -> Array:
    """Chains laid end to end."""
    return np.zeros((0, 0)) if array is None else np.concatenate(array)


@dataclass(frozen=True)
class StoredCells:
    table: Table
    cells: "Cells"
    limits: Limits

    def _fill(self, numbers: Array, levels: Callable[[], Array]) -> Any:
        values, codes, first = self.cells.values.copy(), self.cells.codes.copy(), 0
        values[self.cells.missing] = numbers
        for column, j, rows in self.cells.gaps():
            codes[rows, j] = column.levels.start + levels()[first : first + len(rows)]
            first += len(rows)
        return fill_table(
            self.table,
            self.cells.layout,
            self.limits,
            lambda _, __, rows: (values[rows], codes[rows]),
        )

    def mean_table(self, draws: Draws) -> Any:
        def modes() -> Array:
            return np.array([np.bincount(cell).argmax() for cell in _flat(draws.codes).T])

        return self._fill(_flat(draws.cells).mean(0), modes)

    def drawn_table(self, draws: Draws, place: int) -> Any:
        return self._fill(_flat(draws.cells)[place], lambda: _flat(draws.codes)[place])

    def label_shares(self, draws: Draws) -> Array:
        labels = _flat(draws.labels)
        return np.column_stack([(labels == k).mean(0) for k in range(draws.counts.shape[-1])])
