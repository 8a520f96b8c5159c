"""Undoing label switching."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from mixmodels.arrays import Array
from mixmodels.mixtures.declarations import permute
from mixmodels.mixtures.mixture import LABELS
from mixmodels.mixtures.weights import reordered

_MOST_ROWS, _ROUNDS = 500, 6


def _best_orders(labels: Array, gain: Array) -> Array:
    """For each draw, the old label that each new one takes, given `gain` (rows, new labels)."""
    n_components = gain.shape[1]
    # The identity wins ties, so that empty components stay where they are.
    identity, orders = np.eye(n_components), np.empty((len(labels), n_components), np.int64)
    for first in range(0, len(labels), 200):
        scores = gain.T @ identity[labels[first : first + 200]] + 1e-9 * identity
        for draw, score in enumerate(scores, first):
            orders[draw] = linear_sum_assignment(score, maximize=True)[1]
    return orders


def apply_orders(labels: Array, orders: Array) -> Array:
    """The labels (..., rows) after the components are put in `orders` (..., K)."""
    return np.take_along_axis(np.argsort(orders, axis=-1).astype(labels.dtype), labels, axis=-1)


def align_labels(labels: Array, n_components: int) -> Array:
    """Orders (chain, draw, K) that align `labels` (chain, draw, rows), largest component first.

    This is Stephens' (2000) method on sampled labels. It matches each draw to the rows' mean
    allocation, then updates that mean, starting from one pivot draw as ECR does.
    """
    batch = labels.shape[:2]
    labels = labels.reshape(-1, labels.shape[-1])[:, :: -(-labels.shape[-1] // _MOST_ROWS)]
    shares = np.eye(n_components)[labels[len(labels) // 2]]
    orders = np.zeros((len(labels), n_components), np.int64)
    for _ in range(_ROUNDS):
        orders, before = _best_orders(labels, np.log(shares + 0.01)), orders
        aligned = apply_orders(labels, orders)
        shares = np.column_stack([(aligned == k).mean(0) for k in range(n_components)])
        if (orders != before).any(1).mean() < 0.01:
            break
    return orders[:, np.argsort(-shares.sum(0), kind="stable")].reshape(*batch, n_components)


def relabel(draws: Any) -> Any:
    """Align component labels across draws and chains.

    Parameters
    ----------
    draws : InferenceData, DataTree or Posterior
        The output of `pm.sample`. A `Posterior` is already aligned, and is returned as it is.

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
    import xarray as xr

    from mixmodels.results.arviz_objects import groups_of, make_idata

    if hasattr(draws, "diagnose"):
        return draws
    groups = groups_of(draws)
    posterior = groups["posterior"].transpose("chain", "draw", ...).copy()
    if LABELS not in posterior or "component" not in posterior.dims:
        raise ValueError("Relabelling needs the labels `z` and a `component` dimension.")
    labels = posterior[LABELS].to_numpy()
    orders = align_labels(labels, posterior.sizes["component"])
    changed: dict[Any, Array] = {
        name: permute(each.to_numpy(), each.dims[2:], orders)
        for name, each in posterior.data_vars.items()
        if "component" in each.dims
    }
    changed |= {LABELS: apply_orders(labels, orders)} | reordered({**posterior, **changed})
    posterior.update({name: posterior[name].copy(data=value) for name, value in changed.items()})
    if isinstance(draws, xr.Dataset):
        return posterior
    return make_idata(groups | {"posterior": posterior})
