"""New factors from completed rows. Gibbs sweeps alone would hardly ever grow one.

These are steps of a chain's start, and not of its sweeps. They keep no posterior invariant.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.families.factor import conditionals
from mixmodels.kernels.records import Latents

MOST_FACTORS = 80
_FEWEST_NEW_FACTORS = 8  # that one step may add. It may also add half as many as there are.
_ROWS_FOR_A_FACTOR = 3
_PAIRED_ROWS = 2000  # on which pairs of columns are compared
_PAIRED_BLOCK = 500  # columns whose correlations with all others are held at once
_MOST_LINKED = 0.99  # of two columns' noise, which their own factor may take


def _with_loadings(params: Parameters, loadings: Array) -> Parameters:
    """With hyperparameters that suit these `loadings` (K, p, any rank)."""
    params = params | {
        "loadings": np.ascontiguousarray(loadings),
        "factor_variance": (loadings**2).mean(1) + 1e-14,
        "loading_precision": np.empty(loadings.shape),
    }
    conditionals.set_loading_precision(params, None)
    return params


def refactored(params: Parameters, latents: Latents, used: Array) -> Parameters:
    """With a factor for each direction that stands out of the noise, in the `used` (n,) rows.

    A direction does so if its variance is past the edge of Marchenko and Pastur's law.
    """
    n_components, p, old_rank = params["loadings"].shape
    most = old_rank + max(old_rank // 2, _FEWEST_NEW_FACTORS)
    most = max(min(most, p // 2, MOST_FACTORS), 1)
    mu = params["mu"].copy()
    loadings = np.zeros((n_components, p, most))
    rank = 1
    for k in range(n_components):
        rows = latents.completed[(latents.labels == k) & used]
        if len(rows) < _ROWS_FOR_A_FACTOR:
            continue
        mu[k] = rows.mean(0)
        rows -= mu[k]
        loadings[k], variances = conditionals.principal_loadings(rows, params["noise"][k], most)
        edge = (1 + np.sqrt(p / len(rows))) ** 2
        rank = max(rank, min((variances > edge).sum(), len(rows) // _ROWS_FOR_A_FACTOR))
    return _with_loadings(params | {"mu": mu}, loadings[..., :rank])


def _linked_pairs(errors: Array) -> Iterator[tuple[int, int, float]]:
    """Disjoint pairs of columns that correlate more than any would by chance, clearest first."""
    n_rows, p = errors.shape
    errors = (errors / (np.linalg.norm(errors, axis=0) + 1e-100)).astype(np.float32)
    partners = []
    correlations = []
    for first in range(0, p, _PAIRED_BLOCK):
        block = errors[:, first : first + _PAIRED_BLOCK].T @ errors
        np.fill_diagonal(block[:, first:], 0.0)
        best = np.abs(block).argmax(1)
        partners += best.tolist()
        correlations += block[np.arange(len(block)), best].tolist()
    # The largest of p**2 standard normals is about 2 sqrt(log p).
    by_chance = (2 * np.sqrt(np.log(p)) + 0.5) / np.sqrt(n_rows)
    taken: set[int] = set()
    for j in np.argsort(-np.abs(correlations)).tolist():
        pair = {j, partners[j]}
        if abs(correlations[j]) > by_chance and not taken & pair:
            taken |= pair
            yield j, partners[j], correlations[j]


def linked(params: Parameters, latents: Latents) -> Parameters | None:
    """With a factor for each pair of columns whose errors go together, or None if there is none.

    Among many columns, such a pair never stands out as a direction.
    """
    n_components, p, rank = params["loadings"].shape
    sampled = slice(None, None, -(-len(latents.labels) // _PAIRED_ROWS))
    errors = latents.completed[sampled].copy()
    sds = np.sqrt(params["noise"])
    for k in range(n_components):
        rows = latents.labels[sampled] == k
        means = params["mu"][k] + latents.extras[sampled][rows] @ params["loadings"][k].T
        errors[rows] = (errors[rows] - means) / sds[k]
    room = max(min(MOST_FACTORS, p) - rank, 0)
    pairs = list(islice(_linked_pairs(errors), room))
    if not pairs:
        return None
    added = np.zeros((n_components, p, len(pairs)))
    for at, (left, right, correlation) in enumerate(pairs):
        size = np.sqrt(min(abs(correlation), _MOST_LINKED))
        added[:, left, at] = sds[:, left] * size
        added[:, right, at] = sds[:, right] * np.copysign(size, correlation)
    params = params | {"noise": params["noise"] - (added**2).sum(2)}
    return _with_loadings(params, np.concatenate([params["loadings"], added], axis=2))
