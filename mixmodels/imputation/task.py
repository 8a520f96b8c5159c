"""What the default imputer is asked to do: a surveyed table, and what its owner said of it."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from mixmodels.arrays import Data
from mixmodels.errors import DataError, LeftOutWarning, warn
from mixmodels.imputation.cells import Wishes, modelled
from mixmodels.imputation.structure.codes import with_codes
from mixmodels.imputation.structure.formulas import Functions, read_formulas
from mixmodels.imputation.structure.groups import suggest_groups
from mixmodels.imputation.structure.scale_search import find_scale_categories, with_wide_scales
from mixmodels.inference.dataset import Dataset
from mixmodels.tables.detection import LIMITS
from mixmodels.tables.kinds import Rules
from mixmodels.tables.layout import Bounds, Layout
from mixmodels.tables.options import Censoring, Columns, Orders, column_positions
from mixmodels.tables.table import is_partitioned

_MOSTLY_EMPTY = 0.8  # of a text column's cells. A lower share would warn of ordinary gaps too.


class Task(NamedTuple):
    dataset: Dataset
    layout: Layout  # the dataset's, with limits on imputed numbers
    wishes: Wishes

    @property
    def frame(self) -> pd.DataFrame:
        """The rows in which structure is sought. An excerpt would split groups."""
        return self.dataset.excerpt if self.wishes.groups is None else self.dataset.table.frame


def _roles(
    data: Data, groups: Any, derived: Functions | None, applies: Functions | None
) -> dict[str, list[Hashable]]:
    """Check these three options, and list the columns that each of them names."""
    roles: dict[str, list[Hashable]] = {}
    if groups is None:
        roles["groups"] = []
    elif isinstance(groups, list) and len(groups) == 1:
        roles["groups"] = groups
    elif isinstance(groups, Hashable):
        roles["groups"] = [groups]
    else:
        raise DataError("groups= takes one column's name. Combine several, or add one, first.")
    if groups is not None and is_partitioned(data):
        raise DataError(
            "groups= needs a table in memory: a group may span partitions. Compute it first."
        )
    for option, functions in (("derived", derived), ("applies", applies)):
        functions = {} if functions is None else functions
        if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
            raise DataError(
                f"{option}= maps columns to functions of the table: {{'c': lambda t: ...}}."
            )
        roles[option] = list(functions)
    return roles


def _warn_of_sparse_text(layout: Layout, sample: pd.DataFrame, named: Collection[int]) -> None:
    """Warn of mostly empty text, which may be remarks in which an empty cell is no gap."""
    for column in layout.categorical:
        cells = sample.iloc[:, column.position]
        is_declared = column.position in named or isinstance(cells.dtype, pd.CategoricalDtype)
        is_text = any(isinstance(level, str) for level in column.levels)
        if is_text and not is_declared and cells.isna().mean() > _MOSTLY_EMPTY:
            warn(
                f"Column {column.label!r} holds text in only {cells.notna().mean():.0%} of its "
                "rows, and the others are filled with that text. If an empty cell means 'none', "
                "write that in first. If it is a gap, name the column in categorical=."
            )


def _warn_of_left_out(layout: Layout, frame: pd.DataFrame, named: Collection[Hashable]) -> None:
    """Warn of each column that keeps its gaps, unless some option gave it a role."""
    for column in layout.in_order:
        has_role = column.reason == LIMITS or column.label in named
        if not column.is_read and not has_role and frame.iloc[:, column.position].hasnans:
            message = f"Column {column.label!r} keeps its gaps, being left out: {column.reason}."
            warn(message, LeftOutWarning)


def read_task(
    data: Data,
    *,
    columns: Columns = None,
    categorical: Columns = None,
    ordinal: Orders = None,
    censored: Censoring = None,
    groups: Hashable | None = None,
    derived: Functions | None = None,
    applies: Functions | None = None,
    bounds: Bounds | None = None,
    non_negative: bool = True,
    whole_numbers: bool = True,
    target: Hashable | None = None,
    copy: bool = False,
) -> Task:
    """Survey a table. The options are those of `impute`, and a named classifier's `target`.

    With `copy`, the user's later changes to the table do not reach the task.
    """
    roles = _roles(data, groups, derived, applies)
    rules = Rules(non_negative, whole_numbers)
    dataset = Dataset.of(
        data,
        copy=copy,
        detect=True,
        columns=columns,
        categorical=categorical,
        ordinal=ordinal,
        censored=censored,
        target=target,
        roles=roles,
    )
    frame = dataset.table.frame
    layout = dataset.layout
    if columns is None:
        _warn_of_left_out(layout, frame, roles["derived"] + roles["groups"])
    if groups is None:
        suggest_groups(layout, dataset.sample)
    formulas = read_formulas(dataset.sample, derived, applies)
    layout = with_codes(layout, dataset.sample)
    # A function sets its column after the model has, so that column can set no other's scale.
    computed = [formula.position for formula in formulas]
    searched = [column for column in modelled(layout) if column.position not in computed]
    scale_categories = find_scale_categories(searched, layout, dataset.sample)
    layout = with_wide_scales(layout, list(scale_categories), frame)
    unordered = column_positions(frame, categorical, "categorical=")
    group_positions = column_positions(frame, roles["groups"], "groups=")
    wishes = Wishes(
        rules=rules,
        bounds=bounds or {},
        unordered=unordered,
        groups=next(iter(group_positions), None),
        formulas=formulas,
        scale_categories=scale_categories,
    )
    _warn_of_sparse_text(layout, dataset.sample, [*wishes.unordered, *computed])
    layout = layout.limited(frame, bounds, rules._replace(fenced=True))
    return Task(dataset, layout, wishes)
