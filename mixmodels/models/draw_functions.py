"""Functions of a model's random variables, evaluated at each posterior draw."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from mixmodels.arrays import Array
from mixmodels.errors import DataError


def each_draw(posterior: xr.Dataset, variables: Sequence[Any]) -> Iterator[list[Array]]:
    """The values of `variables` in each draw, with the chains laid end to end."""
    for variable in variables:
        if variable.name not in posterior:
            raise DataError(
                f"The draws lack the variable {variable.name!r}. Sample the model as it now "
                "stands, and without var_names=."
            )
    arrays = [
        posterior[variable.name].transpose("chain", "draw", ...).to_numpy().astype(variable.dtype)
        for variable in variables
    ]
    for place in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
        yield [np.asarray(array[place]) for array in arrays]


def at_each_draw(
    model: pm.Model, outputs: Sequence[Any], posterior: xr.Dataset
) -> Iterator[list[Array]]:
    """The values of `outputs` in each draw, with the chains laid end to end."""
    needed = set(ancestors(outputs, blockers=model.basic_RVs))
    inputs = {rv: rv.type(rv.name) for rv in model.free_RVs if rv in needed}
    observations = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv in needed}
    graphs = clone_replace([output.copy() for output in outputs], inputs | observations)
    function: Callable[..., list[Array]] = compile_graph(
        list(inputs.values()), graphs, on_unused_input="ignore"
    )
    for values in each_draw(posterior, list(inputs)):
        yield function(*values)


def as_draws(values: Sequence[Array], posterior: xr.Dataset) -> Array:
    """One value for each draw, as an array (chain, draw, ...)."""
    stacked = np.array(values)
    return stacked.reshape(posterior.sizes["chain"], posterior.sizes["draw"], *stacked.shape[1:])
