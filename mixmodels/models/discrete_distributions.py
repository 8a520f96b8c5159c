"""Each law of the weights, and categorical cells, as PyMC variables."""

from functools import partial, singledispatch
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mixmodels.arrays import Array
from mixmodels.mixtures.categorical import Names
from mixmodels.mixtures.weights import ClassWeights, DirichletWeights, StickWeights
from mixmodels.results.gaps import Gaps


def simplex(name: str, counts: Array, dims: tuple[str, ...]) -> Any:
    if counts.shape[-1] == 1:
        return pm.Deterministic(name, pt.ones(counts.shape), dims=dims)
    return pm.Dirichlet(name, counts, dims=dims)


def categorical_cells(names: Names, levels: Array, probs: Any, labels: Any = None) -> Any:
    """Add a column's observed cells and its missing ones, whose `levels` are negative."""
    model, completed = pm.modelcontext(None), pt.as_tensor(np.maximum(levels, 0).astype(np.int64))
    for name, known in ((names.observed, True), (names.unobserved, False)):
        if len(rows := np.flatnonzero((levels >= 0) == known)):
            model.add_coord(f"{name}_cell", range(len(rows)))
            own = probs if labels is None else probs[labels[rows]]
            observed = levels[rows].astype(np.int64) if known else None
            cells = pm.Categorical(name, own, observed=observed, dims=f"{name}_cell")
            completed = completed if known else pt.set_subtensor(completed[rows], cells)
    return completed


def _dirichlet_weights(law: DirichletWeights, gaps: Gaps) -> tuple[Any, Any]:
    """The weights of the table's rows, and those of a new row."""
    weights = simplex("weights", np.full(law.n_components, law.prior.weight_count), ("component",))
    return weights, weights


weights_of = singledispatch(_dirichlet_weights)


@weights_of.register
def _class_weights(law: ClassWeights, gaps: Gaps) -> tuple[Any, Any]:
    probs = simplex("class_probs", np.full(law.n_classes, law.prior.class_count), ("class",))
    counts = np.full((law.n_classes, law.n_components), law.prior.weight_count)
    weights = simplex("weights", counts, ("class", "component"))
    names = gaps.mixture.categorical.names[law.target]
    return weights[categorical_cells(names, gaps.cells.codes[:, 0], probs)], probs @ weights


def _draw_stick_logits(concentration: Any, size: Any, *, count: int) -> Any:
    log_rest = -pm.Exponential.dist(1.0, shape=count) / concentration
    return pt.log1mexp(log_rest) - log_rest


def _stick_logit_logp(value: Any, concentration: Any) -> Any:
    return (pt.log(concentration) - pt.softplus(-value) - concentration * pt.softplus(value)).sum()


@weights_of.register
def _stick_weights(law: StickWeights, gaps: Gaps) -> tuple[Any, Any]:
    """Beta(1, concentration) sticks, held as logits because the last weights underflow."""
    prior, count = law.prior, law.n_components - 1
    concentration = pm.Gamma("concentration", prior.concentration_shape, prior.concentration_rate)
    if count == 0:
        return _dirichlet_weights(law, gaps)
    logits = pm.CustomDist(
        "stick_logits",
        concentration,
        dist=partial(_draw_stick_logits, count=count),
        logp=_stick_logit_logp,
        support_point=lambda rv, size, concentration: pt.full((count,), -pt.log(concentration)),
        signature="()->(k)",
        class_name="StickLogits",
        dims="stick",
    )
    log_rest = pt.concatenate([np.zeros(1), -pt.cumsum(pt.softplus(logits))])
    log_taken = pt.concatenate([-pt.softplus(-logits), np.zeros(1)])
    weights = pm.Deterministic("weights", pt.exp(log_rest + log_taken), dims="component")
    return weights, weights
