"""The table's cells as PyMC variables, given each row's mean and its component's covariance.

As with PyMC's own partly observed rows, the joint density of a row is not split: `y_observed`
carries all of it, and `y_unobserved` adds nothing. Their random draws differ. Missing cells are
drawn given the row's real observed cells, and never given replicates of them.
"""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mixmodels.arrays import Array
from mixmodels.mixtures.mixture import MISSING_CELLS
from mixmodels.models.matrix_distributions import invert_lower, log_diagonal


def normal_rows(means: Any, cov: Any, labels: Any, shape: tuple[int, ...]) -> Any:
    noise = pm.Normal.dist(shape=shape)
    return means + (pt.linalg.cholesky(cov)[labels] * noise[:, None, :]).sum(-1)


def completed(unobserved: Any, numbers: Array) -> Any:
    table = pt.as_tensor(np.nan_to_num(numbers))
    if not np.isnan(numbers).any():
        return table.copy()
    return pt.set_subtensor(table[np.nonzero(np.isnan(numbers))], unobserved)


def _draw_unobserved(means: Any, cov: Any, labels: Any, size: Any, *, numbers: Array) -> Any:
    """Draw whole rows, then correct them by regression on their error at the observed cells."""
    rows = np.flatnonzero(np.isnan(numbers).any(1))
    seen, own = ~np.isnan(numbers[rows]), cov[labels[rows]]
    free = normal_rows(means[rows], cov, labels[rows], seen.shape)
    padded = own * (seen[:, :, None] & seen[:, None, :]) + np.eye(seen.shape[1]) * ~seen[:, None, :]
    whitener = invert_lower(pt.linalg.cholesky(padded), seen.shape[1])
    error = (whitener * ((np.nan_to_num(numbers[rows]) - free) * seen)[:, None, :]).sum(-1)
    pull = (whitener * error[:, :, None]).sum(-2)
    return (free + (own * pull[:, None, :]).sum(-1))[np.nonzero(~seen)]


def _draw_observed(
    means: Any, cov: Any, labels: Any, unobserved: Any, size: Any, *, numbers: Array
) -> Any:
    return normal_rows(means, cov, labels, numbers.shape)[np.nonzero(~np.isnan(numbers))]


def _joint_logp(
    value: Any, means: Any, cov: Any, labels: Any, unobserved: Any, *, numbers: Array
) -> Any:
    p, roots = numbers.shape[1], pt.linalg.cholesky(cov)
    table = pt.set_subtensor(completed(unobserved, numbers)[np.nonzero(~np.isnan(numbers))], value)
    whitened = (invert_lower(roots, p)[labels] * (table - means)[:, None, :]).sum(-1)
    logp = -(whitened**2).sum(-1) / 2 - log_diagonal(roots).sum(-1)[labels]
    return (logp - p / 2 * np.log(2 * np.pi)).sum()


def add_cells(means: Any, cov: Any, labels: Any, numbers: Array) -> Any:
    """Add `y_unobserved` and `y_observed` for `numbers` (n, p), and return the completed table."""
    model, missing = pm.modelcontext(None), np.isnan(numbers)
    unobserved = pt.zeros(1)
    if missing.any():
        model.add_coord("missing_cell", range(missing.sum()))
        unobserved = pm.CustomDist(
            MISSING_CELLS,
            *(means, cov, labels),
            dist=partial(_draw_unobserved, numbers=numbers),
            logp=lambda value, *_: 0.0 * value.sum(),
            support_point=lambda rv, size, means, *_: means[np.nonzero(missing)],
            signature="(n,p),(k,p,p),(n)->(m)",
            class_name="MissingCells",
            dims="missing_cell",
        )
    model.add_coord("observed_cell", length=int((~missing).sum()))
    pm.CustomDist(
        "y_observed",
        *(means, cov, labels, unobserved),
        dist=partial(_draw_observed, numbers=numbers),
        logp=partial(_joint_logp, numbers=numbers),
        signature="(n,p),(k,p,p),(n),(m)->(o)",
        class_name="ObservedCells",
        observed=numbers[~missing],
        dims="observed_cell",
    )
    return completed(unobserved, numbers)
