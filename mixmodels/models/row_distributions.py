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

# A value on a limit is moved inside by this share of its unit, so that its transform is finite.
_MARGIN = 1e-12
# A value may pass a limit by this share of its column's scale. That allows for the rounding
# error of a value on the limit that is transformed and transformed back.
_ROUNDING_SLACK = 1e-9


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
        """The shapes of the four fields, written as `pm.CustomDist` needs them."""
        cov_shape = "(k,p)" if self.is_diagonal else "(k,p,p)"
        return f"(n,p),{cov_shape},(n),(n)"

    def take(self, rows: Array) -> "RowNormals":
        return RowNormals(self.means[rows], self.cov, self.spreads[rows], self.labels[rows])

    def draw(self, shape: tuple[int, ...]) -> Any:
        noise = pm.Normal.dist(shape=shape) * self.spreads[:, None]
        if self.is_diagonal:
            return self.means + pt.sqrt(self.cov)[self.labels] * noise
        return self.means + (pt.linalg.cholesky(self.cov)[self.labels] * noise[:, None, :]).sum(-1)

    def logp(self, table: Any, p: int) -> Any:
        """The total log density of a completed table with `p` columns."""
        errors = (table - self.means) / self.spreads[:, None]
        if self.is_diagonal:
            whitened = errors / pt.sqrt(self.cov)[self.labels]
            log_sds = pt.log(self.cov) / 2
        else:
            roots = pt.linalg.cholesky(self.cov)
            whitened = (invert_lower(roots, p)[self.labels] * errors[:, None, :]).sum(-1)
            log_sds = log_diagonal(roots)
        logp = -(whitened**2).sum(-1) / 2 - log_sds.sum(-1)[self.labels] - p * pt.log(self.spreads)
        return (logp - p / 2 * np.log(2 * np.pi)).sum()


def _with_cells(table: Any, where: Array, cells: Any) -> Any:
    return pt.set_subtensor(table[np.nonzero(where)], cells)


class LimitsTransform(Transform):
    """Log odds between two limits, or the log distance from one, for each cell."""

    name = "interval"

    def __init__(self, limits: Array, units: Array) -> None:
        has_lower, has_upper = np.isfinite(limits).T
        self.both = has_lower & has_upper
        self.origin = np.where(has_lower, limits[:, 0], limits[:, 1])
        signed_units = np.where(has_lower, units, -units)
        widths = limits[:, 1] - limits[:, 0]
        self.unit = np.where(self.both, widths, signed_units)
        self.largest_share = np.where(self.both, 1 - _MARGIN, np.inf)

    def forward(self, value: Any, *inputs: Any) -> Any:
        share = pt.clip((value - self.origin) / self.unit, _MARGIN, self.largest_share)
        return pt.log(share) - pt.log1p(-share * self.both)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.origin + self.unit * pt.exp(value - self.both * pt.softplus(value))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return (np.log(np.abs(self.unit)) + value - 2 * self.both * pt.softplus(value)).sum()

    def forward_array(self, value: Array) -> Array:
        share = np.clip((value - self.origin) / self.unit, _MARGIN, self.largest_share)
        return np.log(share) - np.log1p(-share * self.both)

    def backward_array(self, value: Array) -> Array:
        return self.origin + self.unit * np.exp(value - self.both * np.logaddexp(0.0, value))


def _draw_in_limits(
    means: Any, cov: Any, spreads: Any, labels: Any, size: Any, *, gaps: Gaps
) -> Any:
    rows, columns = np.nonzero(gaps.cells.in_interval)
    components = labels[rows]
    variances = cov[components, columns] if cov.ndim == 2 else cov[components, columns, columns]
    sds = spreads[rows] * pt.sqrt(variances)
    return pm.TruncatedNormal.dist(
        means[rows, columns], sds, lower=gaps.limits[:, 0], upper=gaps.limits[:, 1]
    )


def _add_intervals(normals: RowNormals, gaps: Gaps) -> Any:
    """Add the cells that are known only to lie between two limits."""
    limits = gaps.limits
    units = gaps.scale[gaps.latents[INTERVAL_CELLS].mask]
    transform = LimitsTransform(limits, units)
    pm.modelcontext(None).add_coord("interval_cell", range(len(limits)))
    lower = limits[:, 0] - _ROUNDING_SLACK * units
    upper = limits[:, 1] + _ROUNDING_SLACK * units

    def logp(value: Any, *_: Any) -> Any:
        is_inside = pt.all((value >= lower) & (value <= upper))
        return 0.0 * value.sum() + pt.switch(is_inside, 0.0, -np.inf)

    return pm.CustomDist(
        INTERVAL_CELLS,
        *normals,
        dist=partial(_draw_in_limits, gaps=gaps),
        logp=logp,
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
    seen = ~missing[rows]
    p = seen.shape[1]
    normals = RowNormals(means, cov, spreads, labels).take(rows)
    unconditional = normals.draw(seen.shape)
    if normals.is_diagonal:
        return unconditional[np.nonzero(~seen)]
    row_cov = cov[normals.labels]
    # The covariance of a row's seen cells is padded with the identity, so all rows have one shape.
    padded = row_cov * (seen[:, :, None] & seen[:, None, :]) + np.eye(p) * ~seen[:, None, :]
    whitener = invert_lower(pt.linalg.cholesky(padded), p)
    errors = (known[rows] - unconditional) * seen
    whitened = (whitener * errors[:, None, :]).sum(-1)
    solved = (whitener * whitened[:, :, None]).sum(-2)  # inverse(padded) @ errors
    conditional = unconditional + (row_cov * solved[:, None, :]).sum(-1)
    return conditional[np.nonzero(~seen)]


def _draw_observed(means: Any, cov: Any, spreads: Any, labels: Any, *_: Any, seen: Array) -> Any:
    return RowNormals(means, cov, spreads, labels).draw(seen.shape)[np.nonzero(seen)]


def _joint_logp(
    value: Any, means: Any, cov: Any, spreads: Any, labels: Any, table: Any, *, seen: Array
) -> Any:
    """The log density of whole rows: `value` at the `seen` cells, and `table` at the others."""
    completed = _with_cells(table, seen, value)
    return RowNormals(means, cov, spreads, labels).logp(completed, seen.shape[1])


def add_cells(normals: RowNormals, gaps: Gaps) -> Any:
    """Add the table's latent and observed cells, and return the completed table."""
    model = pm.modelcontext(None)
    seen = ~gaps.missing
    in_interval = gaps.cells.in_interval
    missing = gaps.missing & ~in_interval
    table = pt.as_tensor(np.nan_to_num(gaps.numbers))
    if in_interval.any():
        table = _with_cells(table, in_interval, _add_intervals(normals, gaps))
    if missing.any():
        model.add_coord("missing_cell", range(missing.sum()))
        unobserved = pm.CustomDist(
            MISSING_CELLS,
            *normals,
            table,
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
        *normals,
        table,
        dist=partial(_draw_observed, seen=seen),
        logp=partial(_joint_logp, seen=seen),
        signature=f"{normals.signature},(n,p)->(o)",
        class_name="ObservedCells",
        observed=gaps.numbers[seen],
        dims="observed_cell",
    )
    return table.copy()
