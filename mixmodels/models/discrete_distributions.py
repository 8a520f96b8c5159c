"""The mixing weights and the categorical cells as PyMC variables."""

from functools import partial, singledispatch
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mixmodels.arrays import Array
from mixmodels.mixtures.categorical import Names
from mixmodels.mixtures.covariate_weights import COEFFICIENTS, LogitWeights, design_of
from mixmodels.mixtures.kernels import logit
from mixmodels.mixtures.weights import ClassWeights, DirichletWeights, StickWeights
from mixmodels.results.gaps import Gaps


class Weighting(NamedTuple):
    """The graphs that a prior for the weights gives."""

    of_rows: Any  # (K,), or (n, K) if they differ between the table's rows
    of_new_row: Any  # likewise, for a replicate of the table
    classes: Any = None  # (n,) a classifier's completed target


def simplex(name: str, counts: Array, dims: tuple[str, ...]) -> Any:
    """Add Dirichlet probabilities, or the constant 1 if there is only one category."""
    if counts.shape[-1] == 1:
        return pm.Deterministic(name, pt.ones(counts.shape), dims=dims)
    return pm.Dirichlet(name, counts, dims=dims)


def categorical_cells(names: Names, levels: Array, probs: Any, labels: Any = None) -> Any:
    """Add a column's observed and missing cells, and return the completed column.

    `levels` is negative at a missing cell. If the rows' `labels` are given, `probs` has one row
    for each component.
    """
    model = pm.modelcontext(None)
    completed = pt.as_tensor(np.maximum(levels, 0).astype(np.int64))
    for name, is_observed in ((names.observed, True), (names.unobserved, False)):
        rows = np.flatnonzero((levels >= 0) == is_observed)
        if len(rows) == 0:
            continue
        dim = f"{name}_cell"
        model.add_coord(dim, range(len(rows)))
        row_probs = probs if labels is None else probs[labels[rows]]
        if is_observed:
            pm.Categorical(name, row_probs, observed=levels[rows].astype(np.int64), dims=dim)
        else:
            cells = pm.Categorical(name, row_probs, dims=dim)
            completed = pt.set_subtensor(completed[rows], cells)
    return completed


def _dirichlet_weights(weighting: DirichletWeights, gaps: Gaps) -> Weighting:
    """Add the weights to the model."""
    counts = np.full(weighting.n_components, weighting.prior.weight_count)
    weights = simplex("weights", counts, ("component",))
    return Weighting(weights, weights)


weights_of = singledispatch(_dirichlet_weights)


@weights_of.register
def _class_weights(weighting: ClassWeights, gaps: Gaps) -> Weighting:
    """A row takes the weights of its class, and a new row their average over the classes."""
    prior = weighting.prior
    probs = simplex("class_probs", np.full(weighting.n_classes, prior.class_count), ("class",))
    counts = np.full((weighting.n_classes, weighting.n_components), prior.weight_count)
    weights = simplex("weights", counts, ("class", "component"))
    names = gaps.mixture.categorical.names[weighting.target]
    classes = categorical_cells(names, gaps.cells.codes[:, 0], probs)
    return Weighting(weights[classes], probs @ weights, classes)


@weights_of.register
def _logit_weights(weighting: LogitWeights, gaps: Gaps) -> Weighting:
    """`weights` are the components' shares of the whole table. A replicate keeps its covariates."""
    sds = logit.PRIOR_SD / weighting.scales
    coefficients = pm.Normal(COEFFICIENTS, 0.0, sds, dims=("component", "term"))
    centred_terms = design_of(gaps.cells.covariates) * weighting.scales
    of_rows = pt.special.softmax(centred_terms @ coefficients.T, axis=1)
    pm.Deterministic("weights", of_rows.mean(0), dims="component")
    return Weighting(of_rows, of_rows)


def _draw_stick_logits(concentration: Any, size: Any, *, count: int) -> Any:
    log_rest = -pm.Exponential.dist(1.0, shape=count) / concentration
    return pt.log1mexp(log_rest) - log_rest


def _stick_logit_logp(value: Any, concentration: Any) -> Any:
    return (pt.log(concentration) - pt.softplus(-value) - concentration * pt.softplus(value)).sum()


@weights_of.register
def _stick_weights(weighting: StickWeights, gaps: Gaps) -> Weighting:
    """The sticks are Beta(1, concentration), held as logits because the last weights underflow."""
    prior = weighting.prior
    count = weighting.n_components - 1
    concentration = pm.Gamma("concentration", prior.concentration_shape, prior.concentration_rate)
    if count == 0:
        return _dirichlet_weights(weighting, gaps)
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
    return Weighting(weights, weights)
