"""Quick linear fills of a table's gaps, on which choices are made before any chain has run."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mixmodels.arrays import Array

_ROUNDS = 6
_LEAST_SD = 1e-3


def moments(block: Array, is_observed: Array) -> tuple[Array, Array]:
    """The mean and the sd of a block's observed rows."""
    observed = block[is_observed] if is_observed.any() else block
    return observed.mean(0), observed.std(0) + _LEAST_SD


def regress(blocks: Sequence[Array], is_observed: Array, ridge: float) -> list[Array]:
    """Each column's block of features (n, width), as the other columns predict it in all rows.

    The blocks are standardised, and zero in their gaps, which the regressions fill in turn.
    """
    features = np.hstack(blocks)
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    spans = [slice(start, stop) for start, stop in pairwise(edges)]
    gaps = [np.flatnonzero(~observed) for observed in is_observed.T]
    for _ in range(_ROUNDS):
        # Scaled by their diagonal block, a precision matrix's lines give regression residuals.
        weights = np.linalg.inv(features.T @ features / len(features) + ridge * np.eye(edges[-1]))
        for span, rows in zip(spans, gaps, strict=True):
            weights[span] = np.linalg.solve(weights[span, span], weights[span])
            features[rows, span] -= features[rows] @ weights[span].T
    return np.split(features - features @ weights.T, edges[1:-1], axis=1)
