"""Rows that belong to one patient, school or site, and the columns on which they agree."""

import re
import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError, DataWarning
from mixmodels.imputation.chance import needed_evidence
from mixmodels.imputation.coding import is_known
from mixmodels.tables.detection import factorize
from mixmodels.tables.layout import Layout

_FALSE_ALARM_RATE = 0.01  # of taking a column as constant within groups, where it is so by chance
_UNIT_NAME = re.compile(r"(?i)(subject|patient|participant)([\W_]?(no|nr|num|number))?")


def number_groups(column: pd.Series) -> Array:
    """Each row's group. A row with none is a group of its own."""
    codes = factorize(column)[0].astype(np.int64)
    if (codes < 0).all():
        raise DataError(f"groups= names {column.name!r}, which has no observed value.")
    codes[codes < 0] = codes.max() + 1 + np.arange((codes < 0).sum())
    return codes


def common_limits(cells: Array, groups: Array) -> Array:
    """(groups, columns, 2): the limits that a group's cells set, which cross if those differ."""
    order, firsts = groups.argsort(kind="stable"), np.append(0, np.bincount(groups).cumsum()[:-1])
    ends = (
        each.reduceat(cells[order, :, side], firsts)
        for side, each in enumerate((np.maximum, np.minimum))
    )
    return np.stack(list(ends), axis=2)


def constant_within(cells: Array, groups: Array) -> Array:
    """Which columns are so, and by more than chance."""
    common = common_limits(cells, groups)
    found = np.all(common[..., 0] <= common[..., 1], axis=0)
    needed = needed_evidence(cells.shape[1], _FALSE_ALARM_RATE)
    for j in np.flatnonzero(found):
        known = is_known(cells[:, j])
        which, counts = np.unique(cells[known, j, 0], return_inverse=True, return_counts=True)[1:]
        repeats = pd.Series(groups[known]).duplicated().to_numpy()
        found[j] = -np.log(counts[which[repeats]] / max(known.sum(), 1)).sum() > needed
    return found


@dataclass(frozen=True, eq=False)
class Groups:
    position: int
    numbers: Array  # of each of the table's rows
    shared: Array  # the columns that are constant within groups
    common: Array  # (groups, shared, 2)

    @classmethod
    def of(cls, frame: pd.DataFrame, position: int, cells: Array) -> Self:
        numbers = number_groups(frame.iloc[:, position])
        shared = np.flatnonzero(constant_within(cells, numbers))
        return cls(position, numbers, shared, common_limits(cells[:, shared], numbers))

    @property
    def undecided(self) -> Array:
        """One row of each group that lacks a shared value."""
        present, firsts = np.unique(self.numbers, return_index=True)
        return firsts[~is_known(self.common[present]).all(1)]

    def decided(self, rows: Array, values: Array) -> Self:
        common = self.common.copy()
        common[self.numbers[rows]] = values[:, self.shared, None]
        return replace(self, common=common)


def suggest_groups(layout: Layout, sample: pd.DataFrame) -> None:
    for column in layout.in_order:
        is_identifier = (column.reason or "").startswith("an identifier")
        if is_identifier or (column in layout.numeric and _UNIT_NAME.fullmatch(str(column.label))):
            cells = sample.iloc[:, column.position].dropna()
            if len(cells) >= 10 and 1 < cells.nunique() <= 0.8 * len(cells):
                warnings.warn(
                    f"Column {column.label!r} looks like an identifier, and its values repeat. If "
                    f"its rows belong together, groups={column.label!r} would use that.",
                    DataWarning,
                    stacklevel=4,
                )
