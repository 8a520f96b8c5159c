"""The terms that a user has added to a model, as one factor for each row, if they are that.

The terms' log density is split into pieces that add up to it. If every entry of every piece depends
on the latents of at most one row, then summing the entries by row gives each row's log factor.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.math import All, Sum

from mixmodels.arrays import Array
from mixmodels.inference.row_step import Reads, RowTerm
from mixmodels.kernels.records import Latents
from mixmodels.mixtures.mixture import INTERVAL_CELLS, LABELS
from mixmodels.models.dependence import Dependence, UntraceableError
from mixmodels.models.points import Point, Slot, forward
from mixmodels.results.gaps import Gaps


def _addends(logp: Any, latents: set[Any]) -> Iterator[Any]:
    """Pieces whose entries add up to those of `logp`. This undoes a user's `.sum()`."""
    node = logp.owner
    if node is not None and isinstance(node.op, Sum):
        yield from _addends(node.inputs[0], latents)
        return
    scalar_op = getattr(node.op, "scalar_op", None) if node and logp.ndim == 0 else None
    if isinstance(scalar_op, ps.Add | ps.Identity):
        for operand in node.inputs:
            yield from _addends(operand, latents)
    elif isinstance(scalar_op, ps.Sub):
        yield from _addends(node.inputs[0], latents)
        yield from (-piece for piece in _addends(node.inputs[1], latents))
    elif isinstance(scalar_op, ps.Neg | ps.Mul | ps.TrueDiv):
        # These are linear in one operand, if the others do not depend on the latents.
        dependent = [latents & set(ancestors([operand])) != set() for operand in node.inputs]
        is_divisor = isinstance(scalar_op, ps.TrueDiv) and dependent[1]
        if sum(dependent) != 1 or is_divisor:
            yield logp
            return
        at = dependent.index(True)
        for piece in _addends(node.inputs[at], latents):
            yield node.op(*node.inputs[:at], piece, *node.inputs[at + 1 :])
    else:
        yield logp


def _single_conditions(condition: Any) -> Iterator[Any]:
    """The arrays of conditions that `condition` joins by "and"."""
    node = condition.owner
    kinds = All | MakeVector | pt.basic.ScalarFromTensor
    if node is not None and isinstance(node.op, kinds):
        for operand in node.inputs:
            yield from _single_conditions(operand)
    else:
        yield condition


def without_checks(graphs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The graphs without PyMC's checks of parameters, and the conditions of those checks.

    A check joins all rows in one condition, such as "every mean is positive". One row's impossible
    candidate would then spoil the candidates of all the others.
    """
    graphs = list(graphs)
    n_graphs = len(graphs)
    while True:
        checks = (node for node in toposort(graphs) if isinstance(node.op, CheckParameterValue))
        check = next(checks, None)
        if check is None:
            return graphs[:n_graphs], graphs[n_graphs:]
        for condition in check.inputs[1:]:
            graphs.extend(_single_conditions(condition))
        checked = check.outputs[0]
        graphs = [check.inputs[0] if graph is checked else graph for graph in graphs]
        graphs = graph_replace(graphs, {checked: check.inputs[0]}, strict=False)


def _pieces(model: pm.Model, logps: Sequence[Any], latents: set[Any]) -> list[Any]:
    """Those pieces of the terms' log density that may depend on the `latents`."""
    logps, conditions = without_checks(logps)
    pieces = [piece for logp in logps for piece in _addends(logp, latents)]
    if model.check_bounds:
        pieces += [pt.switch(condition, 0.0, -np.inf) for condition in conditions]
    return [piece for piece in pieces if latents & set(ancestors([piece]))]


class RowFactors:
    """A model's added terms, which are known to factor over its rows. Made by `row_factors`."""

    def __init__(
        self,
        inputs: list[Any],
        pieces: list[Any],
        rows: list[Array],
        reads: Reads,
        slots: Mapping[str, Slot],
        gaps: Gaps,
    ) -> None:
        """`rows` has the row of each entry of the `pieces`, and `slots` are those of latents."""
        self.inputs = inputs
        self.pieces = pieces
        # An entry of no row goes to a spare bin, ahead of the others.
        self.bins = [1 + piece_rows.ravel() for piece_rows in rows]
        self.reads = reads
        self.slots = slots
        self.gaps = gaps

    @cached_property
    def _function(self) -> Any:
        function = compile_graph(self.inputs, self.pieces, on_unused_input="ignore")
        function.trust_input = True
        return function

    def by_row(self, point: Point) -> Array:
        """Each row's log factor at a point."""
        n_rows = len(self.gaps.missing)
        total = np.zeros(1 + n_rows)
        if self.pieces:
            values = [np.asarray(point[variable.name], variable.dtype) for variable in self.inputs]
            with np.errstate(all="ignore"):
                pieces = self._function(*values)
                for bins, piece in zip(self.bins, pieces, strict=True):
                    total += np.bincount(bins, np.ravel(piece), 1 + n_rows)
        return total[1:]


class FactorsAtPoint(RowTerm):
    """The factors, with all but the latents held at their values in a `point`."""

    def __init__(self, factors: RowFactors, point: Point) -> None:
        self.factors = factors
        self.point = point
        self.reads = factors.reads

    def log_factors(self, candidates: Latents) -> Array:
        factors = self.factors
        variables = factors.gaps.export(factors.gaps.compact(candidates), {})
        transformed = {
            slot.key: forward(slot.transform, variables[name][1])
            for name, slot in factors.slots.items()
        }
        logs = np.empty(candidates.labels.shape)
        for number in range(len(logs)):
            candidate = {key: values[number] for key, values in transformed.items()}
            logs[number] = factors.by_row(self.point | candidate)
        return logs


def _what_is_read(dependence: Dependence, variables: Mapping[str, Any], gaps: Gaps) -> Reads:
    """`variables` are the inputs of the graph that hold latents, by their public names."""

    def is_read(name: str, entries: Array | bool = True) -> bool:
        if name not in variables:
            return False
        marks = dependence.spread({variables[name]: np.asarray(entries, int)})
        return any(piece_marks.any() for piece_marks in marks)

    columns = np.zeros(gaps.layout.size, bool)
    if is_read(INTERVAL_CELLS):
        column_of_cell = gaps.columns[gaps.latents[INTERVAL_CELLS].mask]
        for column in np.unique(column_of_cell):
            columns[column] = is_read(INTERVAL_CELLS, column_of_cell == column)
    extras = {latent.name for latent in gaps.mixture.family.latents}
    of_gaps = variables.keys() - {LABELS, INTERVAL_CELLS, *extras}
    return Reads(
        labels=is_read(LABELS),
        columns=columns,
        gaps=any(map(is_read, of_gaps)),
        extras=any(map(is_read, extras)),
    )


def row_factors(
    model: pm.Model, logps: Sequence[Any], slots: Mapping[str, Slot], gaps: Gaps
) -> RowFactors | None:
    """The terms' `logps` as a factor for each row, or None if that cannot be established.

    `slots` are those of the model's latents.
    """
    by_key = {variable.name: variable for variable in model.value_vars}
    pieces = _pieces(model, logps, {by_key[slot.key] for slot in slots.values()})
    needed = set(ancestors(pieces))
    inputs = [variable for variable in model.value_vars if variable in needed]
    slots = {name: slot for name, slot in slots.items() if by_key[slot.key] in needed}
    latents = {name: by_key[slot.key] for name, slot in slots.items()}
    point = model.initial_point(random_seed=0)
    try:
        dependence = Dependence(pieces, {variable: point[variable.name] for variable in inputs})
        rows: list[Array] | None = []
        if latents:
            rows = dependence.rows({latents[name]: gaps.rows_of(name) for name in latents})
        if rows is None:
            return None
        reads = _what_is_read(dependence, latents, gaps)
    except UntraceableError:
        return None
    return RowFactors(inputs, pieces, rows, reads, slots, gaps)
