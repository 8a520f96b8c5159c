"""Which entries of a PyTensor graph's inputs can affect which entries of its outputs.

Give each entry of the inputs a *mark*, a whole number that is 0 for "unmarked". `Dependence.spread`
then gives each entry of the outputs the largest mark among the entries that can affect it. It
follows the graph's operations by rules, and does not try out values. So its answer holds for all
values of the inputs: it may report a dependence that is not real, but never misses one.

A marked entry that reaches an operation with no rule, or that decides a shape, raises
`UntraceableError`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.subtensor import indices_from_subtensor

from mixmodels.arrays import Array

_READING = "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"
_WRITING = "IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"


class UntraceableError(Exception):
    """The graph does something with a marked entry that no rule here covers."""


@dataclass(eq=False)
class _Value:
    """One variable of the graph, as it was found at one point."""

    example: Any
    varies: bool  # whether another point could give another value

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.example)


@dataclass(eq=False)
class _Operation:
    op: Any
    inputs: list[_Value]
    outputs: list[_Value]

    def is_a(self, *names: str) -> bool:
        """The classes go by name, since PyTensor's versions have them in different modules."""
        return any(kind.__name__ in names for kind in type(self.op).__mro__)

    @property
    def only_takes_shape_of_first(self) -> bool:
        """This is how `zeros_like` and `full_like` are written."""
        return type(getattr(self.op, "scalar_op", None)).__name__ == "Second"

    @property
    def operands(self) -> list[_Value]:
        """The inputs whose values reach the output, and not those that give a place or a shape."""
        if self.only_takes_shape_of_first:
            return self.inputs[1:]
        if self.is_a(*_READING, "Alloc", "Reshape", "SpecifyShape", "CheckAndRaise"):
            return self.inputs[:1]
        return self.inputs[:2] if self.is_a(*_WRITING) else self.inputs

    def check_fixed(self, values: Sequence[_Value]) -> None:
        if any(value.varies for value in values):
            raise UntraceableError(f"{self.op} has a shape or a place that is not fixed")


def _evaluate(node: Any, examples: list[Any]) -> list[Any]:
    """Run one operation in Python. Checks are skipped, since the point need not be a valid one."""
    if isinstance(node.op, CheckAndRaise):
        return [examples[0]]
    storage = {variable: [value] for variable, value in zip(node.inputs, examples, strict=True)}
    storage |= {variable: [None] for variable in node.outputs}
    is_computed = {variable: [True] for variable in storage}
    try:
        with np.errstate(all="ignore"):
            node.op.make_thunk(node, storage, is_computed, [], impl="py")()
    except Exception as error:  # a user's own operation may raise anything
        raise UntraceableError(f"{node.op} could not be evaluated") from error
    return [storage[variable][0] for variable in node.outputs]


def _value_of(variable: Any, values: dict[Any, _Value]) -> _Value:
    if variable not in values:
        is_shared = isinstance(variable, SharedVariable)
        example = variable.get_value(borrow=True) if is_shared else variable.data
        values[variable] = _Value(example, varies=False)
    return values[variable]


def _operations(outputs: Sequence[Any], values: dict[Any, _Value]) -> Iterator[_Operation]:
    """Evaluate the graph in order, and add each variable to `values`. Inner graphs are opened."""
    for node in toposort(outputs, blockers=list(values)):
        inputs = [_value_of(variable, values) for variable in node.inputs]
        if isinstance(node.op, OpFromGraph):
            inner = dict(zip(node.op.inner_inputs, inputs, strict=True))
            yield from _operations(node.op.inner_outputs, inner)
            results = [_value_of(variable, inner) for variable in node.op.inner_outputs]
        else:
            operation = _Operation(node.op, inputs, [])
            examples = _evaluate(node, [value.example for value in inputs])
            is_shape = operation.is_a("Shape", "Shape_i")
            varies = not is_shape and any(value.varies for value in inputs)
            results = operation.outputs = [_Value(example, varies) for example in examples]
            if not is_shape:
                yield operation
        values.update(zip(node.outputs, results, strict=True))


def _largest(marks: Array, axes: Any) -> Array:
    """The largest mark along `axes`, which keep a length of one."""
    axes = tuple(axes) if np.iterable(axes) else axes
    return marks.max(axes, keepdims=True, initial=0)


def _through_product(left: Array, right: Array) -> Array:
    """An entry of a matrix product depends on a row of the left and a column of the right."""
    left = left[None] if left.ndim == 1 else left
    right = right[:, None] if right.ndim == 1 else right
    return np.maximum(_largest(left, -1), _largest(right, -2))


def _through_batches(operation: _Operation, marks: list[Array]) -> Array:
    """Within one item of a batch, everything may depend on everything."""
    by_item = [
        values.max(tuple(range(-len(core), 0)), initial=0)
        for values, core in zip(marks, operation.op.inputs_sig, strict=True)
    ]
    return reduce(np.maximum, by_item)


class _Indexing:
    """The index of a subtensor. An array of positions in it may vary, as `z` does in `theta[z]`."""

    def __init__(self, operation: _Operation, marks: list[Array], n_operands: int) -> None:
        self.shape = operation.inputs[0].shape
        values = operation.inputs[n_operands:]
        entries: Sequence[Any] = values
        if hasattr(operation.op, "idx_list") and not operation.is_a("AdvancedSubtensor1"):
            entries = indices_from_subtensor(values, operation.op.idx_list)  # type: ignore[arg-type]
        self.index: list[Any] = []
        self.varying: list[tuple[int, int, Array]] = []  # its place in the index, axis and marks
        axis = 0
        for entry in entries:
            if isinstance(entry, slice):
                ends = [entry.start, entry.stop, entry.step]
                operation.check_fixed([end for end in ends if end is not None])
                self.index.append(slice(*(end and end.example for end in ends)))
                axis += 1
                continue
            kind = np.asarray(entry.example).dtype.kind
            if kind not in "iu":
                operation.check_fixed([entry])
            elif entry.varies:
                self.varying.append((len(self.index), axis, marks[operation.inputs.index(entry)]))
            self.index.append(entry.example)
            if entry.example is not None:
                axis += np.ndim(entry.example) if kind == "b" else 1
        self.varying_axes = tuple(axis for _, axis, _ in self.varying)

    def _of_positions(self) -> Iterator[Array]:
        """For each varying array of positions, its marks where they land in the subtensor."""
        for place, axis, marks in self.varying:
            shape = list(self.shape)
            shape[axis] = marks.size
            along_axis = marks.reshape(-1, *[1] * (len(shape) - axis - 1))
            index = list(self.index)
            index[place] = np.arange(marks.size).reshape(marks.shape)
            yield np.broadcast_to(along_axis, shape)[tuple(index)]

    def read(self, source: Array) -> Array:
        """A varying position may read any entry along its axis."""
        source = np.broadcast_to(_largest(source, self.varying_axes), self.shape)
        return reduce(np.maximum, self._of_positions(), source[tuple(self.index)])

    def write(self, target: Array, written: Array, replaces: bool) -> Array:
        """A varying position may write to any entry along its axis."""
        target = target.copy()
        if replaces and not self.varying:
            target[tuple(self.index)] = 0
        changes = np.zeros_like(target)
        written = reduce(np.maximum, self._of_positions(), written)
        np.maximum.at(changes, tuple(self.index), written)
        return np.maximum(target, _largest(changes, self.varying_axes))


def _through(operation: _Operation, marks: list[Array]) -> Array:
    """The marks of an operation's output, in a shape that broadcasts to it."""
    op = operation.op
    is_a = operation.is_a
    shape = operation.outputs[0].shape
    if operation.only_takes_shape_of_first:
        return marks[1]
    if is_a("RandomVariable"):  # its first two inputs are its generator and its size
        by_item = _through_batches(operation, marks[2:])
        return np.reshape(by_item, np.shape(by_item) + (1,) * op.ndim_supp)
    if is_a("Elemwise"):
        return reduce(np.maximum, marks)
    if is_a("DimShuffle"):
        return marks[0].transpose(*op.shuffle, *op.drop).reshape(shape)
    if is_a("Reshape", "SpecifyShape", "TypeCastingOp", "ViewOp", "CheckAndRaise"):
        if any(others.any() for others in marks[1:]):
            raise UntraceableError(f"{op} has a marked shape or condition")
        return marks[0].reshape(shape)
    if is_a("ScalarFromTensor", "TensorFromScalar", "Alloc"):
        operation.check_fixed(operation.inputs[1:])
        return marks[0]
    if is_a("CAReduce", "Argmax"):
        return _largest(marks[0], op.axis).reshape(shape)
    if is_a("Softmax", "LogSoftmax", "CumOp") and marks[0].shape == shape:
        return _largest(marks[0], op.axis)
    if is_a("Dot") or type(getattr(op, "core_op", None)).__name__ == "Dot":
        product = _through_product(*marks)
        return product.reshape(shape)
    if is_a("Blockwise"):
        by_item = _through_batches(operation, marks)
        return np.reshape(by_item, np.shape(by_item) + (1,) * len(op.outputs_sig[0]))
    if is_a("MakeVector"):
        return np.array(marks)
    if is_a("Join"):
        if hasattr(op, "axis"):
            return np.concatenate(marks, op.axis)
        operation.check_fixed(operation.inputs[:1])
        return np.concatenate(marks[1:], operation.inputs[0].example)
    if is_a("ExtractDiag"):
        return marks[0].diagonal(op.offset, op.axis1, op.axis2)
    if is_a(*_READING):
        return _Indexing(operation, marks, 1).read(marks[0])
    if is_a(*_WRITING):
        return _Indexing(operation, marks, 2).write(marks[0], marks[1], op.set_instead_of_inc)
    raise UntraceableError(f"there is no rule for {op}")


class Dependence:
    """A graph, with the shape of each of its variables at a `point` of its inputs."""

    def __init__(self, outputs: Sequence[Any], point: Mapping[Any, Array]) -> None:
        values = {variable: _Value(value, varies=True) for variable, value in point.items()}
        self.inputs = dict(values)
        self.operations = list(_operations(outputs, values))
        self.outputs = [_value_of(variable, values) for variable in outputs]

    def _marked(self, input_marks: Mapping[Any, Array]) -> dict[_Value, Array]:
        """The marks of each variable that has any, in a shape that broadcasts to its own."""
        marked = {self.inputs[variable]: marks for variable, marks in input_marks.items()}

        def marks_of(value: _Value) -> Array:
            return np.broadcast_to(marked.get(value, 0), value.shape)

        for operation in self.operations:
            if not any(value in marked for value in operation.inputs):
                continue
            results = operation.outputs
            if operation.is_a("RandomVariable"):
                results = results[1:]  # the first is its next generator
            if len(results) > 1 and not operation.is_a("Elemwise"):
                raise UntraceableError(f"{operation.op} has several outputs")
            marks = _through(operation, [marks_of(value) for value in operation.inputs])
            if marks.any():
                marked.update(dict.fromkeys(results, marks))
        return marked

    def spread(self, input_marks: Mapping[Any, Array]) -> list[Array]:
        """The marks of the outputs, given those of some inputs."""
        marked = self._marked(input_marks)
        return [np.broadcast_to(marked.get(value, 0), value.shape) for value in self.outputs]

    def apart_from(self, inputs: Sequence[Any]) -> list[Array]:
        """The arrays, at the point, that reach the outputs and do not depend on these `inputs`."""
        marked = self._marked(dict.fromkeys(inputs, np.ones((), int)))
        reaching = set(self.outputs)
        for operation in reversed(self.operations):
            if operation.is_a("AllocEmpty"):  # it holds whatever was in memory
                reaching.difference_update(operation.outputs)
            elif reaching.intersection(operation.outputs):
                reaching.update(operation.operands)
        return [np.asarray(value.example) for value in reaching if value not in marked]

    def rows(self, input_rows: Mapping[Any, Array]) -> list[Array] | None:
        """The one row on which each entry of the outputs depends, or -1 if there is none.

        `input_rows` has the row of each entry of some inputs. The answer is None if any entry
        depends on two rows, which shows in that its highest and its lowest row differ.
        """
        end = 1 + max(int(rows.max(initial=0)) for rows in input_rows.values())
        highest = self.spread({variable: rows + 1 for variable, rows in input_rows.items()})
        from_end = self.spread({variable: end - rows for variable, rows in input_rows.items()})
        for high, low in zip(highest, from_end, strict=True):
            if ((high > 0) & (high - 1 != end - low)).any():
                return None
        return [high - 1 for high in highest]
