"""Declarations of a part's variables, through which the drivers handle them without names."""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.tables.layout import Layout

# By public name: the dimensions, and the values in the data's units after any batch dimensions.
Variables = dict[str, tuple[tuple[str, ...], Array]]

COMPONENT_COLUMN = ("component", "column")
COMPONENT_MATRIX = ("component", "column", "column_")


class Space(Enum):
    """Where a parameter lives, which tells EM how to extrapolate it."""

    REAL = auto()
    LOGS = auto()  # the logarithms of positive numbers
    MATRIX = auto()  # positive definite
    OWN = auto()  # its family extrapolates it, since EM moves it too slowly for the usual way
    POSITIVE = auto()
    HYPER = auto()  # it belongs to the prior, and the M-step sets it from the others


class Variable(NamedTuple):
    """A parameter or a latent, which is held in standardised units.

    It belongs to a component or a row if `dims` has "component" or "row", and else to the whole.
    In the data's units it is multiplied by the columns' scales to the `power`, along each of
    "column" and "column_", and if `located` the columns' centres are added.
    """

    name: str
    dims: tuple[str, ...]
    power: int = 0
    located: bool = False
    space: Space = Space.REAL
    start: float = 1.0  # its value until something sets it

    def _units(self, layout: Layout) -> tuple[Array | float, Array | float]:
        """The offset and the factor that lead from standardised units to the data's."""
        factor: Array | float = 1.0
        for n_later_axes, dim in enumerate(reversed(self.dims)):
            if self.power and dim in ("column", "column_"):
                factor = factor * layout.scale.reshape(-1, *[1] * n_later_axes) ** self.power
        offset = layout.center if self.located else 0.0
        return offset, factor

    def export(self, value: Array, layout: Layout) -> Variables:
        """The public variable for a standardised value."""
        offset, factor = self._units(layout)
        return {self.name: (self.dims, offset + factor * value)}

    def absorb(self, variables: Mapping[str, Array], layout: Layout) -> Array:
        """The standardised value of the public variable. This is the inverse of `export`."""
        offset, factor = self._units(layout)
        return (variables[self.name] - offset) / factor


class Packing:
    """Variables laid end to end along one axis, as kernels and traces hold them."""

    def __init__(self, variables: Sequence[Variable], sizes: Mapping[str, int]) -> None:
        self.variables = variables
        self.shapes = [
            [sizes[dim] for dim in variable.dims if dim != "row"] for variable in variables
        ]
        lengths = [int(np.prod(shape)) for shape in self.shapes]
        self.edges = np.cumsum([0, *lengths]).tolist()
        self.start = np.repeat([float(variable.start) for variable in variables], lengths)

    def views(self, flat: Array) -> Parameters:
        """Each variable's part of the last axis of `flat`, in its own shape."""
        views = {}
        for i, (variable, shape) in enumerate(zip(self.variables, self.shapes, strict=True)):
            entries = flat[..., self.edges[i] : self.edges[i + 1]]
            views[variable.name] = entries.reshape(*flat.shape[:-1], *shape)
        return views

    def pack(self, values: Mapping[str, Array], batch: Sequence[int] = ()) -> Array:
        """Lay the values end to end in a new array."""
        flat = np.empty((*batch, len(self.start)))
        for name, view in self.views(flat).items():
            view[...] = values[name]
        return flat


def permute(value: Array, dims: Sequence[object], order: Array) -> Array:
    """Put the components in `order` (..., K), with the batch dimensions that `value` has."""
    if "component" not in dims:
        return value
    n_before = dims.index("component")
    n_after = len(dims) - n_before - 1
    shape = (*order.shape[:-1], *[1] * n_before, -1, *[1] * n_after)
    return np.take_along_axis(value, order.reshape(shape), axis=n_before - len(dims))
