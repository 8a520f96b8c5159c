"""Undoing label switching, so that a component has the same number in every draw and chain."""

import math
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from mixmodels.arrays import Array
from mixmodels.mixtures.declarations import permute
from mixmodels.mixtures.mixture import LABELS
from mixmodels.mixtures.weights import reordered

# The rows whose labels are compared. More tell small components apart better, and take longer.
_MOST_ROWS = 500
# Matching stops after this many rounds, or once a round changes less than this share of the
# draws. Going on for longer would settle a few more draws.
_MOST_ROUNDS = 6
_SETTLED_SHARE = 0.01
# Added to a row's shares before taking logs. A smaller number lets one row rule out a match.
_SHARE_SMOOTHING = 0.01
# Enough to decide a tie, and too little to decide anything else.
_TIE_BREAK = 1e-9
# The draws that are scored at once, which trades memory for speed.
_BATCH_DRAWS = 200


def _best_orders(labels: Array, gain: Array) -> Array:
    """For each draw, the old label that each new one takes, so as to maximise the total gain.

    `labels` is (draws, rows). `gain` (rows, K) scores giving each row each new label.
    """
    n_components = gain.shape[1]
    identity = np.eye(n_components)
    orders = np.empty((len(labels), n_components), np.int64)
    for start in range(0, len(labels), _BATCH_DRAWS):
        one_hot = identity[labels[start : start + _BATCH_DRAWS]]  # (draws, rows, K)
        # The present order wins ties, so that empty components stay where they are.
        scores = gain.T @ one_hot + _TIE_BREAK * identity
        for draw, score in enumerate(scores, start):
            _, orders[draw] = linear_sum_assignment(score, maximize=True)
    return orders


def apply_orders(labels: Array, orders: Array) -> Array:
    """The labels (..., rows) after the components are put in `orders` (..., K)."""
    return np.take_along_axis(np.argsort(orders, axis=-1).astype(labels.dtype), labels, axis=-1)


def align_labels(labels: Array, n_components: int) -> Array:
    """Orders (chain, draw, K) that align `labels` (chain, draw, rows), largest component first.

    This is Stephens' (2000) method on sampled labels. It matches each draw to the rows' mean
    allocation, then updates that mean. It starts from one pivot draw, as the method of equivalence
    classes representatives (ECR) does.
    """
    n_chains, n_draws, n_rows = labels.shape
    stride = math.ceil(n_rows / _MOST_ROWS)
    labels = labels.reshape(-1, n_rows)[:, ::stride]
    pivot = labels[len(labels) // 2]
    shares = np.eye(n_components)[pivot]  # (rows, K): how often a row is in each component
    orders = np.zeros((len(labels), n_components), np.int64)
    for _ in range(_MOST_ROUNDS):
        previous = orders
        orders = _best_orders(labels, np.log(shares + _SHARE_SMOOTHING))
        aligned = apply_orders(labels, orders)
        shares = np.column_stack([(aligned == k).mean(0) for k in range(n_components)])
        if (orders != previous).any(1).mean() < _SETTLED_SHARE:
            break
    largest_first = np.argsort(-shares.sum(0), kind="stable")
    return orders[:, largest_first].reshape(n_chains, n_draws, n_components)


def relabelled_draws(posterior: Any) -> Any:
    """A copy of a Dataset of draws, with `z` and each variable of the components aligned."""
    posterior = posterior.transpose("chain", "draw", ...).copy()
    if LABELS not in posterior or "component" not in posterior.dims:
        raise ValueError("Relabelling needs the labels `z` and a `component` dimension.")
    labels = posterior[LABELS].to_numpy()
    orders = align_labels(labels, posterior.sizes["component"])
    changed: dict[Any, Array] = {
        name: permute(variable.to_numpy(), variable.dims[2:], orders)
        for name, variable in posterior.data_vars.items()
        if "component" in variable.dims
    }
    # Some parameters of the weights depend on the order, and must be computed again.
    recomputed = reordered({**posterior, **changed})
    changed[LABELS] = apply_orders(labels, orders)
    changed |= recomputed
    posterior.update({name: posterior[name].copy(data=value) for name, value in changed.items()})
    return posterior
