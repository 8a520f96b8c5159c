"""The density of `MvNormalMixture` and its gradient, as PyTensor operations on our compiled E-step.

One pass over the rows gives the log densities, and the gradient of their plain sum. That is what a
sampler nearly always asks for next, so the gradient's operation then only passes it on.

The inputs are the table (n, p), and the three fields of `VaryingNormals`.
"""

from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.link.numba.dispatch.basic import get_numba_type

from mixmodels.arrays import Array
from mixmodels.families.gaussian.varying import VaryingNormals
from mixmodels.inference.marginal import MarginalTable


def _has_gradient(values: Any) -> bool:
    """Whether a table depends on free variables, and not on data alone."""
    return any(
        not isinstance(source, Constant | SharedVariable) for source in graph_inputs([values])
    )


class _TableOp(Op):
    """An operation that sorts its table once, and again only if it is given another."""

    def __init__(self, constant: MarginalTable | None) -> None:
        self.constant = constant
        self.last: MarginalTable | None = None

    def table(self, values: Array) -> MarginalTable:
        if self.constant is not None:
            return self.constant
        table = self.last  # another thread may replace it meanwhile
        if table is None or not np.array_equal(table.values, values, equal_nan=True):
            table = self.last = MarginalTable(values)
        return table

    def compute(self, *inputs: Array) -> tuple[Array, ...]:
        raise NotImplementedError

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        for storage, value in zip(outputs, self.compute(*inputs), strict=True):
            storage[0] = value


class MarginalDensity(_TableOp):
    """Its outputs are the log densities, and the three gradients of their sum."""

    def make_node(self, *inputs: Any) -> Any:
        values, *parameters = inputs
        log_density = pt.tensor(dtype="float64", shape=values.type.shape[:1])
        gradients = [parameter.type() for parameter in parameters]
        return Apply(self, [values, *parameters], [log_density, *gradients])

    def compute(self, *inputs: Array) -> tuple[Array, ...]:
        values, *parameters = inputs
        result = self.table(values).evaluate(VaryingNormals(*parameters), np.ones(len(values)))
        return result.log_density, *result.gradient

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        row_weights, *of_gradients = cotangents
        if not all(isinstance(gradient.type, DisconnectedType) for gradient in of_gradients):
            return [grad_not_implemented(self, at, value) for at, value in enumerate(inputs)]
        gradients: Any = WeightedGradient(self.constant)(*inputs, row_weights, *outputs[1:])
        by_log_weight, by_mean, by_cov = gradients
        if _has_gradient(inputs[0]):
            by_value = -by_mean.sum(1)  # `marginal_logp` has then given each row its own means
        else:
            by_value = grad_not_implemented(self, 0, inputs[0])
        return [by_value, by_log_weight, by_mean, by_cov]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op: Any = pullback


class WeightedGradient(_TableOp):
    """The gradients of a weighted sum of the log densities, given those of the plain sum."""

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [gradient.type() for gradient in inputs[-3:]])

    def compute(self, *inputs: Array) -> tuple[Array, ...]:
        values, log_weights, mu, cov, row_weights, *of_plain_sum = inputs
        if len(row_weights) and (row_weights == row_weights[0]).all():
            return tuple(row_weights[0] * gradient for gradient in of_plain_sum)
        normals = VaryingNormals(log_weights, mu, cov)
        return tuple(self.table(values).evaluate(normals, row_weights).gradient)


@numba_funcify.register(_TableOp)
def _as_numba_function(op: _TableOp, node: Any, **_: Any) -> Any:
    """For nutpie and PyMC 6. It calls back into Python, where the kernels are already compiled."""
    compute = op.compute
    arrays = [get_numba_type(output.type, layout="C") for output in node.outputs]
    result_type = numba.types.Tuple(arrays)

    def call(*inputs: Any) -> Any:
        with numba.objmode(result=result_type):
            result = compute(*inputs)
        return result

    return numba.njit(call)


def marginal_logp(values: Any, log_weights: Any, mu: Any, cov: Any) -> Any:
    """The log density of each row, or NaN if a covariance is not positive definite."""
    constant = None
    if isinstance(values, Constant):
        constant = MarginalTable(values.data)
        # The operation holds the table, so the graph needs only its length.
        values = pt.as_tensor(np.zeros((len(values.data), 0)))
    if _has_gradient(values):
        mu = pt.broadcast_to(mu, (values.shape[0], mu.shape[1], mu.shape[2]))
    inputs = [tensor.astype("float64") for tensor in (values, log_weights, mu, cov)]
    outputs: Any = MarginalDensity(constant)(*inputs)
    return outputs[0]
