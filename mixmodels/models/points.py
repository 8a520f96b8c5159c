"""PyMC's points, which hold each free variable in a transformed form, read and written in NumPy."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy.special import expit, logit, softmax

from mixmodels.arrays import Array
from mixmodels.mixtures.weights import safe_log

Point = dict[str, Array]

# A probability stays inside these limits, so that its log odds are finite.
_PROBABILITY_LIMITS = (1e-300, 1 - 1e-12)


class Slot(NamedTuple):
    """How a point holds one free variable."""

    key: str
    transform: Any

    @classmethod
    def of(cls, model: pm.Model, rv: Any) -> "Slot":
        return cls(model.rvs_to_values[rv].name, model.rvs_to_transforms[rv])


def backward(transform: Any, value: Array) -> Array:
    """Undo one of PyMC's transforms in NumPy, which saves compiling a graph for it."""
    if transform is None:
        return value
    if transform.name == "log":
        return np.exp(value)
    if transform.name == "logodds":
        return expit(value)
    if transform.name == "simplex":
        return softmax(np.concatenate([value, -value.sum(-1, keepdims=True)], axis=-1), axis=-1)
    return transform.backward_array(value)


def forward(transform: Any, value: Array) -> Array:
    """Apply one of PyMC's transforms in NumPy."""
    if transform is None:
        return np.array(value)
    if transform.name == "log":
        return np.asarray(safe_log(value))
    if transform.name == "logodds":
        return logit(np.clip(value, *_PROBABILITY_LIMITS))
    if transform.name == "simplex":
        logs = safe_log(value)
        return logs[..., :-1] - logs.mean(-1, keepdims=True)
    return transform.forward_array(value)


def point_function(model: pm.Model, outputs: Any) -> Any:
    """A function of a point, for a graph that is evaluated too few times to repay compiling."""
    return model.compile_fn(
        outputs, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
