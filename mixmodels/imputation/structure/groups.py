"""Rows that belong to one patient, school or site, and the columns on which they agree."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError, warn
from mixmodels.imputation.chance import needed_evidence
from mixmodels.tables.detection import factorize
from mixmodels.tables.identifiers import is_identifier_reason, names_unit
from mixmodels.tables.kinds import is_known
from mixmodels.tables.layout import Layout

_FALSE_ALARM_RATE = 0.01  # of taking a column as constant within groups, where it is so by chance
# Suggesting groups=. Looser thresholds would also warn of identifiers with a few duplicates.
_FEWEST_CELLS = 10
_MOST_DISTINCT_SHARE = 0.8


def number_groups(column: pd.Series) -> Array:
    """Number each row's group. A row with no label is a group by itself."""
    codes = factorize(column)[0].astype(np.int64)
    codes[codes < 0] = codes.max(initial=-1) + 1 + np.arange((codes < 0).sum())
    return codes


def _as_text(label: Any) -> str:
    """Spell 3, 3.0 and "3" alike, since another reader of a file may give a label another type."""
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label)


def common_limits(cells: Array, groups: Array) -> Array:
    """Intersect the limits of each group's cells, to give (groups, columns, 2).

    Where a group's cells disagree, the lower limit ends up above the upper one.
    """
    if not len(groups):
        return cells
    order = groups.argsort(kind="stable")
    firsts = np.append(0, np.bincount(groups).cumsum()[:-1])
    lower = np.maximum.reduceat(cells[order, :, 0], firsts)
    upper = np.minimum.reduceat(cells[order, :, 1], firsts)
    return np.stack([lower, upper], axis=2)


def constant_within(cells: Array, groups: Array) -> Array:
    """Mark the columns that are constant within every group, and not merely by chance."""
    common = common_limits(cells, groups)
    is_constant = np.all(common[..., 0] <= common[..., 1], axis=0)
    needed = needed_evidence(cells.shape[1], _FALSE_ALARM_RATE)
    for j in np.flatnonzero(is_constant):
        known = is_known(cells[:, j])
        _, codes, counts = np.unique(cells[known, j, 0], return_inverse=True, return_counts=True)
        # By chance, a later cell of a group matches the first as often as that value occurs.
        is_later = pd.Series(groups[known]).duplicated().to_numpy()
        chances = counts[codes[is_later]] / max(known.sum(), 1)
        is_constant[j] = -np.log(chances).sum() > needed
    return is_constant


@dataclass(frozen=True, eq=False)
class Groups:
    position: int
    labels: pd.Index  # of the first groups. The others are rows with no label.
    numbers: Array  # of each of the table's rows
    shared: Array  # the columns that are constant within groups
    common: Array  # (groups, shared, 2), the limits on each group's values of those columns

    @classmethod
    def of(cls, frame: pd.DataFrame, position: int, cells: Array) -> Self:
        column = frame.iloc[:, position]
        labels = pd.Index(factorize(column)[1])
        if not len(labels):
            raise DataError(f"groups= names {column.name!r}, which has no observed value.")
        numbers = number_groups(column)
        shared = np.flatnonzero(constant_within(cells, numbers))
        return cls(position, labels, numbers, shared, common_limits(cells[:, shared], numbers))

    def in_new_rows(
        self, frame: pd.DataFrame, cells: Array, names: list[Any]
    ) -> tuple[Self, Array]:
        """Find the groups of other rows, whose modelled columns have these `names`.

        Also returns each one's number among these groups, or -1 if it is new.
        """
        column = frame.iloc[:, self.position]
        labels = pd.Index(factorize(column)[1])
        numbers = number_groups(column)
        common = common_limits(cells[:, self.shared], numbers)
        conflicts = np.argwhere(common[..., 0] > common[..., 1])
        if len(conflicts):
            group, at = conflicts[0]
            raise DataError(
                f"Column {names[self.shared[at]]!r} was constant within each group of the fitted "
                f"table, but varies within group {labels.tolist()[group]!r} of the new rows. Mend "
                "those rows, or fit the imputer again with them."
            )
        number_of = {label: number for number, label in enumerate(self.labels)}
        number_of_text = {_as_text(label): number for label, number in number_of.items()}
        fitted = np.full(len(common), -1)
        fitted[: len(labels)] = [
            number_of.get(label, number_of_text.get(_as_text(label), -1)) for label in labels
        ]
        inherits = (fitted >= 0)[:, None] & np.isinf(common).all(2)
        common[inherits] = self.common[fitted][inherits]
        return replace(self, labels=labels, numbers=numbers, common=common), fitted

    @property
    def undecided(self) -> Array:
        """One row of each group that lacks a shared value."""
        present, firsts = np.unique(self.numbers, return_index=True)
        return firsts[~is_known(self.common[present]).all(1)]

    def decided(self, rows: Array, values: Array) -> Self:
        """Give each group of these `rows` the shared values in `values` (rows, columns)."""
        common = self.common.copy()
        common[self.numbers[rows]] = values[:, self.shared, None]
        return replace(self, common=common)


def suggest_groups(layout: Layout, sample: pd.DataFrame) -> None:
    """Warn of each column that looks like an identifier and repeats its values."""
    for column in layout.in_order:
        is_unit = column in layout.numeric and names_unit(column.label)
        if is_unit or is_identifier_reason(column.reason):
            cells = sample.iloc[:, column.position].dropna()
            if len(cells) >= _FEWEST_CELLS and 1 < cells.nunique() <= _MOST_DISTINCT_SHARE * len(
                cells
            ):
                warn(
                    f"Column {column.label!r} looks like an identifier, and its values repeat. If "
                    f"its rows belong together, groups={column.label!r} would use that."
                )
