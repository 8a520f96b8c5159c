"""The table's cells as PyMC variables, given each row's mean and its component's covariance.

As with PyMC's own partly observed rows, the joint density of a row is not split: `y_observed`
carries all of it, and `y_unobserved` adds nothing. Their random draws differ. Missing cells are
drawn given the row's real observed cells, and never given replicates of them. `y_interval`
adds only its limits, and a random draw of it takes each cell from its own truncated normal.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from mixmodels.arrays import Array
from mixmodels.mixtures.mixture import INTERVAL_CELLS, MISSING_CELLS
from mixmodels.models.matrix_distributions import invert_lower, log_diagonal
from mixmodels.results.gaps import Gaps


class RowNormals(NamedTuple):
    """Each row's distribution, given its label and latents."""

    means: Any  # (n, p)
    cov: Any  # (K, p, p), or (K, p) if it is diagonal
    spreads: Any  # (n,) factors on the standard deviations
    labels: Any

    @classmethod
    def of(cls, moments: tuple[Any, Any, Any], labels: Any, n_rows: int) -> "RowNormals":
        means, cov, spreads = moments
        return cls(means, cov, spreads * pt.as_tensor(np.ones(n_rows)), labels)

    @property
    def is_diagonal(self) -> bool:
        return self.cov.ndim == 2

    @property
    def signature(self) -> str:
        return f"(n,p),(k,p{'' if self.is_diagonal else ',p'}),(n),(n)"

    def take(self, rows: Array) -> "RowNormals":
        return RowNormals(self.means[rows], self.cov, self.spreads[rows], self.labels[rows])

    def draw(self, shape: tuple[int, ...]) -> Any:
        noise = pm.Normal.dist(shape=shape) * self.spreads[:, None]
        if self.is_diagonal:
            return self.means + pt.sqrt(self.cov)[self.labels] * noise
        return self.means + (pt.linalg.cholesky(self.cov)[self.labels] * noise[:, None, :]).sum(-1)

    def logp(self, table: Any, p: int) -> Any:
        errors = (table - self.means) / self.spreads[:, None]
        if self.is_diagonal:
            whitened, logs = errors / pt.sqrt(self.cov)[self.labels], pt.log(self.cov) / 2
        else:
            roots = pt.linalg.cholesky(self.cov)
            whitened = (invert_lower(roots, p)[self.labels] * errors[:, None, :]).sum(-1)
            logs = log_diagonal(roots)
        logp = -(whitened**2).sum(-1) / 2 - logs.sum(-1)[self.labels] - p * pt.log(self.spreads)
        return (logp - p / 2 * np.log(2 * np.pi)).sum()


def _with_cells(table: Any, where: Array, cells: Any) -> Any:
    return pt.set_subtensor(table[np.nonzero(where)], cells)


class LimitsTransform(Transform):
    """Log odds between two limits, or the log distance from one, for each cell."""

    name = "interval"

    def __init__(self, limits: Array, units: Array) -> None:
        has_lower, has_upper = np.isfinite(limits).T
        self.both, self.origin = has_lower & has_upper, np.where(has_lower, *limits.T)
        self.unit = np.where(self.both, np.diff(limits)[:, 0], np.where(has_lower, units, -units))

    def forward(self, value: Any, *inputs: Any) -> Any:
        share = pt.clip(
            (value - self.origin) / self.unit, 1e-12, np.where(self.both, 1 - 1e-12, np.inf)
        )
        return pt.log(share) - pt.log1p(-share * self.both)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.origin + self.unit * pt.exp(value - self.both * pt.softplus(value))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return (np.log(np.abs(self.unit)) + value - 2 * self.both * pt.softplus(value)).sum()

    def forward_array(self, value: Array) -> Array:
        share = np.clip(
            (value - self.origin) / self.unit, 1e-12, np.where(self.both, 1 - 1e-12, np.inf)
        )
        return np.log(share) - np.log1p(-share * self.both)

    def backward_array(self, value: Array) -> Array:
        return self.origin + self.unit * np.exp(value - self.both * np.logaddexp(0.0, value))


def _draw_in_limits(
    means: Any, cov: Any, spreads: Any, labels: Any, size: Any, *, gaps: Gaps
) -> Any:
    rows, columns = np.nonzero(gaps.cells.in_interval)
    sds = spreads[rows] * pt.sqrt(cov[labels[rows], *[columns] * (cov.ndim - 1)])
    return pm.TruncatedNormal.dist(
        means[rows, columns], sds, lower=gaps.limits[:, 0], upper=gaps.limits[:, 1]
    )


def _add_intervals(normals: RowNormals, gaps: Gaps) -> Any:
    limits, units = gaps.limits, gaps.scale[gaps.latents[INTERVAL_CELLS][1]]
    transform = LimitsTransform(limits, units)
    pm.modelcontext(None).add_coord("interval_cell", range(len(limits)))
    # The slack is for the rounding of a value that is carried to a limit and back.
    lower, upper = limits[:, 0] - 1e-9 * units, limits[:, 1] + 1e-9 * units
    return pm.CustomDist(
        INTERVAL_CELLS,
        *normals,
        dist=partial(_draw_in_limits, gaps=gaps),
        logp=lambda value, *_: (
            0.0 * value.sum() + pt.switch(pt.all((value >= lower) & (value <= upper)), 0.0, -np.inf)
        ),
        support_point=lambda *_: pt.as_tensor(transform.backward_array(np.zeros(len(limits)))),
        signature=f"{normals.signature}->(i)",
        class_name="IntervalCells",
        default_transform=transform,
        dims="interval_cell",
    )


def _draw_unobserved(
    means: Any, cov: Any, spreads: Any, labels: Any, known: Any, size: Any, *, missing: Array
) -> Any:
    """Draw whole rows, then correct them by regression on their error at the `known` cells."""
    rows = np.flatnonzero(missing.any(1))
    seen, normals = ~missing[rows], RowNormals(means, cov, spreads, labels).take(rows)
    free, own = normals.draw(seen.shape), cov[normals.labels]
    if normals.is_diagonal:
        return free[np.nonzero(~seen)]
    padded = own * (seen[:, :, None] & seen[:, None, :]) + np.eye(seen.shape[1]) * ~seen[:, None, :]
    whitener = invert_lower(pt.linalg.cholesky(padded), seen.shape[1])
    error = (whitener * ((known[rows] - free) * seen)[:, None, :]).sum(-1)
    pull = (whitener * error[:, :, None]).sum(-2)
    return (free + (own * pull[:, None, :]).sum(-1))[np.nonzero(~seen)]


def _draw_observed(*inputs: Any, seen: Array) -> Any:
    return RowNormals(*inputs[:4]).draw(seen.shape)[np.nonzero(seen)]


def _joint_logp(value: Any, *inputs: Any, seen: Array) -> Any:
    return RowNormals(*inputs[:4]).logp(_with_cells(inputs[4], seen, value), seen.shape[1])


def add_cells(normals: RowNormals, gaps: Gaps) -> Any:
    """Add the table's latent and observed cells, and return the completed table."""
    model, seen, inside = pm.modelcontext(None), ~gaps.missing, gaps.cells.in_interval
    table, missing = pt.as_tensor(np.nan_to_num(gaps.numbers)), gaps.missing & ~inside
    if inside.any():
        table = _with_cells(table, inside, _add_intervals(normals, gaps))
    if missing.any():
        model.add_coord("missing_cell", range(missing.sum()))
        unobserved = pm.CustomDist(
            MISSING_CELLS,
            *(*normals, table),
            dist=partial(_draw_unobserved, missing=missing),
            logp=lambda value, *_: 0.0 * value.sum(),
            support_point=lambda rv, size, means, *_: means[np.nonzero(missing)],
            signature=f"{normals.signature},(n,p)->(m)",
            class_name="MissingCells",
            dims="missing_cell",
        )
        table = _with_cells(table, missing, unobserved)
    model.add_coord("observed_cell", length=int(seen.sum()))
    pm.CustomDist(
        "y_observed",
        *(*normals, table),
        dist=partial(_draw_observed, seen=seen),
        logp=partial(_joint_logp, seen=seen),
        signature=f"{normals.signature},(n,p)->(o)",
        class_name="ObservedCells",
        observed=gaps.numbers[seen],
        dims="observed_cell",
    )
    return table.copy()
