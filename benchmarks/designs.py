"""The simulated tables of the papers, and those that the speed benchmarks use."""

import numpy as np
import pandas as pd

from mixmodels.arrays import Array


def _normal_rows(means: Array, covs: Array, labels: Array, rng: np.random.Generator) -> Array:
    rows = rng.standard_normal((len(labels), means.shape[1]))
    for k, (mean, cov) in enumerate(zip(means, covs, strict=True)):
        rows[labels == k] = mean + rows[labels == k] @ np.linalg.cholesky(cov).T
    return rows


def cluster_weighted_design(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame, Array]:
    """Masmela-Caita, Paiva Galletti and Prates, section 3.

    Returns the complete table, the incomplete one, and which rows are in the second cluster.
    """
    second, signs = rng.random(1000) < 0.4, np.array([1, -1, -1, 1])
    covs = 0.5 * (np.eye(4) + np.array([np.ones((4, 4)), np.outer(signs, signs)]))
    rows = _normal_rows(np.array([[1, 3, 4, 2], [1, 9, 7, 6]]), covs, second.astype(int), rng)
    complete = pd.DataFrame(rows, columns=["x1", "x2", "y1", "y2"])
    table = complete.copy()
    table.loc[rng.random(1000) < np.where(second, 0.5, 0.1), ["y1", "y2"]] = np.nan
    return complete, table, second


def five_component_design(n: int, rng: np.random.Generator, incomplete: float) -> pd.DataFrame:
    """Zhang and Everson (2004), footnote 2. A share of the rows lack one coordinate."""
    labels = rng.choice(5, n, p=[0.16, 0.17, 0.17, 0.25, 0.25])
    means = np.array([[1, 1], [-0.7, 0.3], [0.3, 0.3], [-0.3, 0.7], [0.4, 0.7]])
    rows = _normal_rows(means, np.tile(0.03 * np.eye(2), (5, 1, 1)), labels, rng)
    lacking = rng.permutation(n)[: round(incomplete * n)]
    rows[lacking, rng.integers(2, size=len(lacking))] = np.nan
    return pd.DataFrame(rows, columns=["x1", "x2"]).assign(
        label=np.where(labels < 3, "cross", "circle")
    )


def three_centre_design(rng: np.random.Generator) -> Array:
    """Zhang and Everson (2004), footnote 1."""
    entries = np.array([[0.625, -0.217, 0.875], [0.224, -0.137, 0.976], [0.238, 0.152, 0.413]])
    means, labels = np.array([[0, -0.2], [2, 2], [2, -2]]), rng.choice(3, 100, p=[0.5, 0.25, 0.25])
    return _normal_rows(means, entries[:, [[0, 1], [1, 2]]], labels, rng)


def clustered_table(n: int, p: int, n_components: int = 5, seed: int = 0) -> tuple[Array, Array]:
    """Correlated clusters that overlap somewhat, and their labels."""
    rng = np.random.default_rng(seed)
    roots, means = (
        rng.normal(size=(n_components, p, p)),
        rng.normal(0, 3 / np.sqrt(p), (n_components, p)),
    )
    labels = rng.integers(n_components, size=n, dtype=np.int8)
    return _normal_rows(
        means, roots @ roots.swapaxes(1, 2) / p + 0.2 * np.eye(p), labels, rng
    ), labels
