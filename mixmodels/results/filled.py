"""Which cells of a table were imputed, found by comparing it with its completions."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.results.long_form import observed_cells


class FilledColumn(NamedTuple):
    """One column of an incomplete table, and the same column of each completed table."""

    label: Hashable
    position: int
    observed: pd.Series  # empty in every gap
    completed: list[pd.Series]
    is_gap: Array  # (rows,)
    is_imputed: Array  # (rows,): the gaps that at least one table fills
    n_replaced: int  # the gaps that were not empty, but held a limit or a code for missing

    @property
    def n_imputed(self) -> int:
        return int(self.is_imputed.sum())

    def imputed_values(self) -> list[pd.Series]:
        """What each table put in the gaps. It leaves a cell empty if the column does not apply."""
        return [column[self.is_imputed].dropna() for column in self.completed]


def filled_columns(original: pd.DataFrame, completed: Sequence[pd.DataFrame]) -> list[FilledColumn]:
    """Every column of `original`, in order, whether it has gaps or not."""
    observed = observed_cells(original, completed)
    columns = []
    for position, (label, cells) in enumerate(observed.items()):
        versions = [table.iloc[:, position] for table in completed]
        is_gap = cells.isna().to_numpy()
        has_value = np.zeros(len(cells), bool)
        for version in versions:
            has_value |= version.notna().to_numpy()
        n_replaced = int(is_gap.sum() - original.iloc[:, position].isna().sum())
        columns.append(
            FilledColumn(label, position, cells, versions, is_gap, is_gap & has_value, n_replaced)
        )
    return columns


def commonest_patterns(is_gap: Array) -> tuple[Array, Array]:
    """The distinct rows of `is_gap` (rows, columns), the commonest first, and their counts."""
    # Rows sort far faster as strings of bytes than as vectors.
    packed = np.ascontiguousarray(np.packbits(is_gap, axis=1))
    as_bytes = packed.view(f"V{packed.shape[1]}").ravel()
    _, first_rows, counts = np.unique(as_bytes, return_index=True, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    return is_gap[first_rows[order]], counts[order]
