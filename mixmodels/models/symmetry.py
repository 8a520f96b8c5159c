"""Whether a user's terms are the same under any order of the components."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.model.transform.conditioning import remove_value_transforms

from mixmodels.arrays import Array
from mixmodels.mixtures.declarations import permute
from mixmodels.mixtures.mixture import LABELS
from mixmodels.mixtures.weights import reordered

_DRAWS = 20


def pins_labels(model: pm.Model, terms: Sequence[Any], draws: Mapping[str, Array]) -> bool:
    """Judged by renumbering some `draws` (chain, draw, ...), as relabelling would."""
    dims, size = model.named_vars_to_dims, len(model.coords["component"])
    free = [rv.name for rv in model.free_RVs]
    is_ordered = (
        "component" in dims.get(rv.name, ()) and "ordered" in getattr(way, "name", "")
        for rv, way in model.rvs_to_transforms.items()
    )
    if any(is_ordered) or not draws.keys() >= set(free):
        return True
    plain = remove_value_transforms(model)
    logp = plain.compile_fn(
        plain.logp([plain[term.name] for term in terms]),
        inputs=plain.value_vars,
        on_unused_input="ignore",
    )
    rng = np.random.default_rng(0)
    for number in range(_DRAWS):
        place = tuple(rng.integers(draws[LABELS].shape[:2]))
        point = {name: draws[name][place] for name in free}
        order = rng.permutation(size) if number else np.roll(np.arange(size), 1)
        moved = {name: permute(value, dims.get(name, ()), order) for name, value in point.items()}
        moved[LABELS] = np.argsort(order)[point[LABELS]]
        moved |= reordered(moved | {"weights": draws["weights"][place][..., order]})
        if not np.isclose(logp(moved), logp(point)):
            return True
    return False
