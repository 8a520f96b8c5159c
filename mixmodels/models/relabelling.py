"""Relabelling what `pm.sample` drew, with the model at hand to compute its Deterministics again."""

import re
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from mixmodels.errors import FitWarning, warn
from mixmodels.mixtures.mixture import LABELS
from mixmodels.models.draw_functions import as_draws, at_each_draw
from mixmodels.results.arviz_objects import groups_of, make_idata
from mixmodels.results.labels import relabelled_draws
from mixmodels.results.posterior import Posterior

# The factories' variables that have no `component` dimension. Any other is a user's.
FACTORY_NAMES = re.compile(
    "z|y_(unobserved|interval|completed)|(unobserved|completed)_.+|class_(probs|unobserved)"
    "|B|delta|variances|shared_cov|concentration|stick_logits|n_occupied|half_normals|outlier_weights|factors"
    "|typical_cov|evenness|centre|anchor_cov|extra_df|shrinkage"
)


def outdated_by_relabelling(model: pm.Model, posterior: xr.Dataset) -> list[Any]:
    """The stored Deterministics that depend on the order of the components."""
    moved = {
        rv
        for rv in model.free_RVs
        if rv.name == LABELS
        or {"component", "stick"} & set(model.named_vars_to_dims.get(rv.name, ()))
    }
    return [
        variable
        for variable in model.deterministics
        if variable.name in posterior
        and moved & set(ancestors([variable], blockers=model.basic_RVs))
    ]


def relabel_and_recompute(model: pm.Model, posterior: xr.Dataset, outdated: list[Any]) -> Any:
    """Align the labels, and then compute the `outdated` Deterministics again."""
    posterior = relabelled_draws(posterior)
    if outdated:
        by_variable = zip(*at_each_draw(model, outdated, posterior), strict=True)
        for variable, values in zip(outdated, by_variable, strict=True):
            stored = posterior[variable.name]
            posterior[variable.name] = stored.copy(data=as_draws(values, posterior))
    return posterior


def _relabel_without_model(posterior: xr.Dataset) -> xr.Dataset:
    aligned = relabelled_draws(posterior)
    unknown = [
        name
        for name, values in posterior.data_vars.items()
        if "component" not in values.dims and not FACTORY_NAMES.fullmatch(str(name))
    ]
    if unknown and not np.array_equal(aligned[LABELS], posterior[LABELS]):
        warn(
            f"The components were renumbered, and {unknown} were left as they are. A Deterministic "
            "among them that depends on the components' order is now wrong. Pass model=, so that "
            "it is computed again.",
            FitWarning,
        )
    return aligned


def relabel(draws: Any, *, model: pm.Model | None = None) -> Any:
    """Align component labels across draws and chains.

    Parameters
    ----------
    draws : InferenceData, DataTree or Posterior
        The output of `pm.sample`. A `Posterior` is already aligned, and is returned as it is.
    model : pm.Model, optional
        The model that was sampled, whose Deterministics are computed again from the aligned
        draws. Default: the model of the enclosing `with`, if there is one.

    Returns
    -------
    same type
        A copy in which `z` and every variable with a `component` dimension are permuted together.

    Examples
    --------
    >>> model = mm.specify(mm.datasets.load("faithful"), n_components=2)
    >>> posterior = mm.sample(model, progressbar=False, random_seed=1)
    >>> weights = mm.relabel(posterior.idata)["posterior"]["weights"]
    >>> weights.mean(("chain", "draw")).round(1).values.tolist()
    [0.6, 0.4]
    """
    if isinstance(draws, Posterior):
        return draws
    groups = groups_of(draws)
    posterior = groups["posterior"].transpose("chain", "draw", ...)
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    if isinstance(model, pm.Model):
        aligned = relabel_and_recompute(model, posterior, outdated_by_relabelling(model, posterior))
    else:
        aligned = _relabel_without_model(posterior)
    if isinstance(draws, xr.Dataset):
        return aligned
    return make_idata(groups | {"posterior": aligned})
