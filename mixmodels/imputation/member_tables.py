"""The table that one chain is fitted to, and its `Layout`.

It has the model's columns first. Then come the limits of any cells that are known only to lie in an
interval, and last the number of each row's group. A chain itself takes its cells straight from the
arrays, and the table is made only if a user asks for the chain as a `Posterior`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.imputation.codings import Coding
from mixmodels.imputation.structure.groups import common_limits
from mixmodels.inference.sources import MemorySource
from mixmodels.tables.kinds import (
    Boxed,
    Cells,
    Column,
    Grouping,
    Limit,
    Transformed,
    is_known,
)
from mixmodels.tables.kinds.base import UNBOUNDED
from mixmodels.tables.layout import Layout

_SHARED = "constant within groups, and so part of their effects"


def latent_limits(columns: Sequence[Any], cells: Array) -> Array:
    """(n, latents, 2) for some of a coding's `columns`, from `cells` of all the model's columns."""
    limits = [column.encode_limits(cells[:, column.position]) for column in columns]
    return np.concatenate([np.zeros((len(cells), 0, 2)), *limits], axis=1)


def shared_limits(shared: Sequence[Any], cells: Array, groups: Array) -> Array:
    """(groups, latents, 2): what the rows of each group say of the `shared` columns."""
    limits = common_limits(latent_limits(shared, cells), groups)
    limits[limits[..., 0] > limits[..., 1]] = UNBOUNDED  # new rows may differ within a group
    return limits


def member_layout(
    coding: Coding, cells: Array, groups: Array | None = None, shared: Sequence[int] = ()
) -> Layout:
    """For the rows that a chain sees, whose `groups` are numbered from 0 without a break."""
    columns: list[Column] = []
    limits = []
    for column in coding:
        if column.position in shared:
            columns.append(Column(position=column.position, label=column.label, reason=_SHARED))
        else:
            columns.append(column)
        if isinstance(column, Transformed) and column.limits_at:
            for position, side in zip(column.limits_at, ("lower", "upper"), strict=True):
                limits.append(Limit(position=position, label=f"{column.label} ({side} limit)"))
    columns += limits
    if groups is not None:
        of_groups = tuple(coding[j] for j in shared)
        grouping = Grouping(
            position=len(columns),
            label="group number",
            levels=pd.RangeIndex(groups.max() + 1),
            shared=of_groups,
            shared_limits=shared_limits(of_groups, cells, groups),
        )
        columns.append(grouping)
    return Layout.of(columns, float(np.isinf(cells).all(2).mean()))


def coding_of(layout: Layout) -> list[Any]:
    """The inverse of `member_layout`."""
    shared = layout.grouping.shared if layout.grouping else ()
    return sorted([*layout.numeric, *shared], key=lambda column: column.position)


def member_source(layout: Layout, cells: Array, groups: Array | None) -> MemorySource:
    def encode(span: slice) -> Cells:
        limits = latent_limits(layout.numeric, cells[span])
        return Cells.within(limits, None if groups is None else groups[span])

    return MemorySource(len(cells), encode)


def member_frame(
    layout: Layout, cells: Array, groups: Array | None, index: pd.Index
) -> pd.DataFrame:
    by_position: dict[int, Any] = {}
    for column in coding_of(layout):
        limits = cells[:, column.position]
        if isinstance(column, Boxed):
            codes = np.where(is_known(limits), limits[:, 0], -1).astype(int)
            by_position[column.position] = pd.Categorical.from_codes(codes, column.levels)
            continue
        by_position[column.position] = np.where(is_known(limits), limits[:, 0], np.nan)
        for side, position in enumerate(column.limits_at or ()):
            is_limit = np.isfinite(limits[:, side]) & ~is_known(limits)
            by_position[position] = np.where(is_limit, limits[:, side], np.nan)
    if layout.grouping:
        by_position[layout.grouping.position] = groups
    frame = pd.DataFrame(dict(sorted(by_position.items())), index)
    labels = pd.Index([column.label for column in layout.in_order], tupleize_cols=False)
    return frame.set_axis(labels, axis=1)
