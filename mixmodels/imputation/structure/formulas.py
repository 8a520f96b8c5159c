"""Functions of a row: `derived=` computes a column, and `applies=` says where it is asked."""

import graphlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.tables.detection import as_numbers, decoded, holds_numbers
from mixmodels.tables.dtypes import fill_series
from mixmodels.tables.options import column_positions
from mixmodels.tables.table import Fills, Table

Functions = Mapping[Hashable, Callable[[pd.DataFrame], Any]]
_PROBED_ROWS = 300


def empty_cells(frame: pd.DataFrame, position: int) -> Array:
    return decoded(frame.iloc[:, position]).isna().to_numpy()


@dataclass(frozen=True, eq=False)
class Formula:
    option: str
    label: Hashable
    position: int
    function: Callable[[pd.DataFrame], Any] | None  # a saved imputer has none
    inputs: tuple[int, ...] = ()  # the columns that it reads
    roots: tuple[int, ...] = ()  # and those that they depend on in turn

    @property
    def is_rule(self) -> bool:
        return self.option == "applies"

    def __call__(self, frame: pd.DataFrame) -> Array:
        """A rule's booleans, or a derived column's floats or objects."""
        assert self.function
        name = f"The function for {self.label!r} in {self.option}="
        try:
            with np.errstate(all="ignore"):
                result = self.function(frame.copy(deep=False))
        except Exception as error:
            raise DataError(
                f"{name} raised {error!r}. It gets a pandas DataFrame with the columns "
                f"{list(frame.columns[:30])}."
            ) from error
        if np.shape(result) != (len(frame),):
            raise DataError(
                f"{name} must give one value for each row, not shape {np.shape(result)}."
            )
        if isinstance(result, pd.Series) and not result.index.equals(frame.index):
            result = result.reindex(frame.index)
        result = pd.Series(result)
        if self.is_rule:
            if not result.dropna().astype(object).isin([True, False]).all():
                raise DataError(f"{name} must give True or False for each row.")
            return np.where(result.isna(), False, result.to_numpy(object)).astype(bool)
        if holds_numbers(result):
            return np.where(np.isinf(numbers := as_numbers(result)), np.nan, numbers)
        return result.to_numpy()

    def read_from(self, probe: pd.DataFrame) -> "Formula":
        """With its inputs: the columns without which it fails, or gives something else."""
        whole = pd.Series(self(probe))

        def needs(j: int) -> bool:
            try:
                return not pd.Series(self(probe.iloc[:, np.arange(probe.shape[1]) != j])).equals(
                    whole
                )
            except DataError:
                return True

        return replace(self, inputs=tuple(filter(needs, range(probe.shape[1]))))


def _stated(frame: pd.DataFrame, option: str, functions: Functions | None) -> list[Formula]:
    return [
        Formula(option, label, position, function)
        for label, function in (functions or {}).items()
        for position in column_positions(frame, [label], f"{option}=")
    ]


def read_formulas(
    frame: pd.DataFrame, derived: Functions | None, applies: Functions | None
) -> list[Formula]:
    """In an order in which each comes after those of its inputs."""
    formulas = _stated(frame, "derived", derived) + _stated(frame, "applies", applies)
    if not formulas:
        return []
    probe = frame.iloc[:: -(-len(frame) // _PROBED_ROWS)].reset_index(drop=True)
    for j in range(probe.shape[1]):  # functions may count on rows without gaps
        seen, gaps = np.flatnonzero(~empty_cells(frame, j)), empty_cells(probe, j)
        if len(seen) and gaps.any():
            own = pd.concat([probe.iloc[:, j], frame.iloc[seen[: len(gaps)], j]])
            taken = np.where(
                gaps,
                len(gaps) + np.arange(len(gaps)) % (len(own) - len(gaps)),
                np.arange(len(gaps)),
            )
            probe.isetitem(j, own.iloc[taken].set_axis(probe.index))
    waiting, ready = formulas, []
    while waiting:  # a column that is wholly derived has no values until its function has run
        failed = []
        for formula in waiting:
            try:
                ready.append(formula.read_from(probe))
                if not formula.is_rule and empty_cells(probe, formula.position).all():
                    probe.isetitem(formula.position, formula(probe))
            except DataError:
                failed.append(formula)
                if len(failed) == len(waiting):
                    raise
        waiting = failed
    graph: dict[int, set[int]] = {}
    for formula in ready:
        graph.setdefault(formula.position, set()).update(formula.inputs)
    try:
        order = list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(repr(frame.columns[j]) for j in error.args[1])
        raise DataError(
            f"The functions in derived= and applies= form a circle: {circle}. Leave one out."
        ) from None
    roots: dict[int, set[int]] = {}
    for j in order:
        roots[j] = {j}.union(*(roots[each] for each in graph.get(j, ())))
    ready.sort(key=lambda formula: (order.index(formula.position), formula.is_rule))
    return [
        replace(each, roots=tuple(sorted(set().union(*(roots[j] for j in each.inputs)))))
        for each in ready
    ]


def apply_formulas(
    formulas: Sequence[Formula], frame: pd.DataFrame, fills: Fills
) -> tuple[Fills, list[Array]]:
    """The `fills` with derived cells computed and those not asked taken out, and each function's
    result on the filled rows."""
    frame, fills, results = frame.reset_index(drop=True), dict(fills), []
    filled = Table.of(frame).fill(fills)
    for formula in formulas:
        j, result = formula.position, formula(filled)
        results.append(result)
        if not (gaps := empty_cells(frame, j)).any():
            continue
        if formula.is_rule:
            rows, values = fills.pop(j, (np.zeros(0, int),) * 2)
            kept = result[rows] | ~gaps[rows]
            rows, values = rows[kept], values[kept]
        else:
            fills.pop(j, None)
            rows = np.flatnonzero(gaps & (gaps.all() | pd.notna(result)))
            values = result[rows]
        column = frame.iloc[:, j]
        if len(rows):
            try:
                fills[j], column = (rows, values), fill_series(column, rows, values)
            except (TypeError, ValueError):
                raise DataError(
                    f"The function for {formula.label!r} gives values such as {values[0]!r}, which "
                    f"a column of dtype {column.dtype} cannot hold. Convert one of them."
                ) from None
        filled.isetitem(j, column)
    return fills, results
