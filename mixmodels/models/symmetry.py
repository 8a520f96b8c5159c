"""Whether a user's terms are the same under any order of the components."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile as compile_graph

from mixmodels.arrays import Array
from mixmodels.mixtures.declarations import permute
from mixmodels.mixtures.mixture import LABELS
from mixmodels.mixtures.weights import reordered

# The draws that are tested. More of them cost time, and catch terms that rarely depend on order.
_TESTED_DRAWS = 20


def _orders_components(model: pm.Model) -> bool:
    """Whether a variable with one value for each component is constrained to be in order."""
    for rv, transform in model.rvs_to_transforms.items():
        dims = model.named_vars_to_dims.get(rv.name, ())
        if "component" in dims and "ordered" in getattr(transform, "name", ""):
            return True
    return False


def _untransformed_logp(
    model: pm.Model, terms: Sequence[Any]
) -> Callable[[Mapping[str, Array]], float]:
    """The terms' log density, as a function of the free variables as the draws hold them."""
    inputs = {rv: rv.type(rv.name) for rv in model.free_RVs}
    values = model.rvs_to_values | inputs
    rvs = [term for term in terms if term in model.basic_RVs]
    potentials = [term for term in terms if term not in rvs]
    logps = replace_rvs_by_values(potentials, rvs_to_values=values) if potentials else []
    if rvs:
        no_transforms: Any = dict.fromkeys(values)
        logps = [
            *logps,
            *transformed_conditional_logp(
                rvs, rvs_to_values=values, rvs_to_transforms=no_transforms
            ),
        ]
    function = compile_graph(
        list(inputs.values()), logps, mode="FAST_COMPILE", on_unused_input="ignore"
    )

    def logp(point: Mapping[str, Array]) -> float:
        arguments = (np.asarray(point[rv.name], rv.dtype) for rv in inputs)
        return sum(piece.sum() for piece in function(*arguments))

    return logp


def pins_labels(model: pm.Model, terms: Sequence[Any], draws: Mapping[str, Array]) -> bool:
    """Whether the `terms` tell the components apart, so that the draws must not be relabelled.

    The test renumbers the components in some `draws` (chain, draw, ...), and looks for a change in
    the terms' log density. If the draws lack a variable that the test needs, the answer is True.
    """
    dims = model.named_vars_to_dims
    n_components = len(model.coords["component"])
    if n_components == 1:
        return False
    free = [rv.name for rv in model.free_RVs]
    if _orders_components(model) or not draws.keys() >= set(free):
        return True
    logp = _untransformed_logp(model, terms)
    rng = np.random.default_rng(0)
    for number in range(_TESTED_DRAWS):
        place = tuple(rng.integers(draws[LABELS].shape[:2]))
        point = {name: draws[name][place] for name in free}
        if number == 0:
            order = np.roll(np.arange(n_components), 1)  # this is sure to move every component
        else:
            order = rng.permutation(n_components)
        moved = {name: permute(value, dims.get(name, ()), order) for name, value in point.items()}
        moved[LABELS] = np.argsort(order)[point[LABELS]]
        moved |= reordered(moved | {"weights": draws["weights"][place][..., order]})
        if not np.isclose(logp(moved), logp(point)):
            return True
    return False
