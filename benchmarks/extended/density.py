"""`MvNormalMixture`'s logp and gradient, against the same density written in PyTensor."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import mixmodels as mm
from benchmarks.harness import best_time
from mixmodels.arrays import Array

N_COMPONENTS = 3
# With more patterns than this, a graph with a branch for each takes too long to compile.
MOST_BRANCHES = 16


def ours(table: Array, w: Any, mu: Any, cov: Any) -> Any:
    return pm.logp(mm.MvNormalMixture.dist(w, mu, cov=cov), table).sum()


def _scores(residuals: Any, cov: Any) -> Any:
    """(K, rows): log densities of `residuals` (K, rows, p), without their constant."""
    roots = pt.linalg.cholesky(cov)
    whiteners = pt.linalg.solve_triangular(roots, pt.eye(cov.shape[-1]), lower=True, b_ndim=2)
    white = residuals @ whiteners.mT
    log_sds = pt.log(pt.diagonal(roots, axis1=-2, axis2=-1))
    return -(white**2).sum(-1) / 2 - log_sds.sum(-1)[..., None]


def _constant(table: Array) -> float:
    return -np.isfinite(table).sum() * np.log(2 * np.pi) / 2


def branch_for_each_pattern(table: Array, w: Any, mu: Any, cov: Any) -> Any:
    patterns, pattern_of = np.unique(np.isfinite(table), axis=0, return_inverse=True)
    total = _constant(table)
    for number, is_seen in enumerate(patterns):
        seen = np.flatnonzero(is_seen)
        residuals = table[pattern_of == number][:, seen] - mu[:, None, seen]
        scores = _scores(residuals, cov[:, seen][:, :, seen]) + pt.log(w)[:, None]
        total += pt.logsumexp(scores, axis=0).sum()
    return total


def patterns_in_batches(table: Array, w: Any, mu: Any, cov: Any) -> Any:
    """Each pattern's covariance is padded with the identity, so that all have one shape.

    Patterns of about the same count of rows form one batch, and are padded to the same count.
    """
    patterns, pattern_of, counts = np.unique(
        np.isfinite(table), axis=0, return_inverse=True, return_counts=True
    )
    p = table.shape[1]
    size_classes = np.log(counts) // np.log(3)
    total = _constant(table)
    for size_class in np.unique(size_classes):
        members = np.flatnonzero(size_classes == size_class)
        cells = np.zeros((len(members), counts[members].max(), p))
        for place, number in enumerate(members):
            cells[place, : counts[number]] = np.nan_to_num(table[pattern_of == number])
        is_row = np.arange(cells.shape[1]) < counts[members, None]
        seen = patterns[members][:, None, None, :]
        padded = cov * (seen & seen.swapaxes(2, 3)) + np.eye(p) * ~seen
        scores = _scores((cells[:, None] - mu[:, None]) * seen, padded) + pt.log(w)[:, None]
        total += (pt.logsumexp(scores, axis=1) * is_row).sum()
    return total


def simulate(n_rows: int, p: int, gaps: str) -> tuple[Array, list[Array]]:
    rng = np.random.default_rng(0)
    mu = rng.normal(size=(N_COMPONENTS, p))
    chol = np.tril(0.3 * rng.normal(size=(N_COMPONENTS, p, p)), -1) + np.eye(p)
    labels = rng.integers(N_COMPONENTS, size=n_rows)
    table = mu[labels] + np.einsum("nij,nj->ni", chol[labels], rng.normal(size=(n_rows, p)))
    if gaps == "dropout":
        hidden = np.arange(p) >= rng.integers(1, 2 * p, (n_rows, 1))
    else:
        hidden = rng.random(table.shape) < 0.25
    return np.where(hidden, np.nan, table), [np.full(N_COMPONENTS, 1 / N_COMPONENTS), mu, chol]


def _timed(
    density: Callable[..., Any], table: Array, point: list[Array], mode: str | None
) -> tuple[float, Any]:
    w, mu, chol = inputs = [pt.tensor(shape=value.shape) for value in point]
    logp = density(table, w, mu, chol @ chol.mT)
    function = pm.pytensorf.compile(inputs, [logp, *pytensor.grad(logp, inputs)], mode=mode)
    function.trust_input = True
    values = function(*point)
    return best_time(lambda: function(*point), 20), values


def compare(n_rows: int, p: int, gaps: str, mode: str | None) -> dict[str, Any]:
    """With no `mode`, both have PyTensor's default backend."""
    table, point = simulate(n_rows, p, gaps)
    n_patterns = len(np.unique(np.isnan(table), axis=0))
    form = branch_for_each_pattern if n_patterns <= MOST_BRANCHES else patterns_in_batches
    our_seconds, our_values = _timed(ours, table, point, mode)
    their_seconds, their_values = _timed(form, table, point, mode)
    for our_value, their_value in zip(our_values, their_values, strict=True):
        np.testing.assert_allclose(our_value, their_value, rtol=1e-6, atol=1e-6)
    return {
        "table": f"{n_rows:,} x {p}",
        "gaps": gaps,
        "patterns": n_patterns,
        "ours (ms)": f"{1000 * our_seconds:.2f}",
        "PyTensor (ms)": f"{1000 * their_seconds:.2f}",
        "times as fast": f"{their_seconds / our_seconds:.1f}",
    }
