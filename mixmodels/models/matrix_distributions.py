"""Wishart and inverse Wishart distributions for PyMC, with real degrees of freedom."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy.special import multigammaln

from mixmodels.arrays import Array
from mixmodels.kernels.matrices import cholesky_each


def _transpose(matrices: Any) -> Any:
    return matrices.swapaxes(-1, -2)


def log_diagonal(roots: Any) -> Any:
    """The logs of each matrix's diagonal."""
    return pt.log(pt.diagonal(roots, axis1=-2, axis2=-1))


def invert_lower(roots: Any, size: int) -> Any:
    """The inverses of lower triangular matrices."""
    return pt.linalg.solve_triangular(roots, pt.as_tensor(np.eye(size)), lower=True, b_ndim=2)


class CholeskyTransform(Transform):
    """A covariance as the Cholesky factor of its standardised form, with a log diagonal.

    The methods that end in `_array` compute the same in NumPy, for the Gibbs steps.
    """

    name = "cholesky"

    def __init__(self, units: Array) -> None:
        self.units = units
        self.size = len(units)
        self.rows, self.columns = np.tril_indices(self.size)
        self.on_diagonal = self.rows == self.columns

    def forward(self, value: Any, *inputs: Any) -> Any:
        roots = pt.linalg.cholesky(value / np.outer(self.units, self.units))
        entries = roots[..., self.rows, self.columns]
        # Entries off the diagonal may be negative, so they must not reach the logarithm.
        logs = pt.log(pt.where(self.on_diagonal, entries, 1.0))
        return pt.where(self.on_diagonal, logs, entries)

    def backward(self, value: Any, *inputs: Any) -> Any:
        entries = pt.where(self.on_diagonal, pt.exp(value * self.on_diagonal), value)
        place = np.zeros((self.size, self.size), int)
        place[self.rows, self.columns] = np.arange(len(self.rows))
        roots = entries[..., place] * (np.tri(self.size) * self.units[:, None])
        return roots @ _transpose(roots)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        constant = self.size * np.log(2) + (self.size + 1) * np.log(self.units).sum()
        return ((value * self.on_diagonal * (self.size + 1 - self.rows)).sum(-1) + constant).sum()

    def forward_array(self, value: Array) -> Array:
        scaled = (value / np.outer(self.units, self.units)).reshape(-1, self.size, self.size)
        entries = cholesky_each(scaled).reshape(value.shape)[..., self.rows, self.columns]
        entries[..., self.on_diagonal] = np.log(entries[..., self.on_diagonal])
        return entries

    def backward_array(self, value: Array) -> Array:
        roots = np.zeros((*value.shape[:-1], self.size, self.size))
        entries = np.where(self.on_diagonal, np.exp(value * self.on_diagonal), value)
        roots[..., self.rows, self.columns] = entries * self.units[self.rows]
        return roots @ _transpose(roots)


def bartlett(df: Any, shape: tuple[int, ...]) -> Any:
    """Draw lower triangular matrices A such that A A' is Wishart(df, I)."""
    size = shape[-1]
    if isinstance(df, Real) and df <= size - 1:
        return np.nan * pm.Normal.dist(shape=shape)  # an improper prior has no draws
    chi = pt.sqrt(pm.ChiSquared.dist(df - np.arange(size), shape=shape[:-1]))
    return pm.Normal.dist(shape=shape) * np.tri(size, k=-1) + chi[..., None] * np.eye(size)


def _log_normaliser(df: float, size: int) -> float:
    if df <= size - 1:
        return 0.0  # an improper prior has no normalising constant
    return df * size / 2 * np.log(2) + multigammaln(df / 2, size)


def _wishart_draw(variances: Any, size: Any, *, df: float, p: int) -> Any:
    roots = pt.sqrt(variances)[:, None] * bartlett(df, (p, p))
    return roots @ _transpose(roots)


def _wishart_logp(value: Any, variances: Any, *, df: float, p: int) -> Any:
    logp = (df - p - 1) * log_diagonal(pt.linalg.cholesky(value)).sum()
    logp -= ((pt.diagonal(value) / variances).sum() + df * pt.log(variances).sum()) / 2
    return logp - _log_normaliser(df, p)


def wishart(name: str, df: float, variances: Array, units: Array) -> Any:
    """Add a Wishart(df, diag(variances)) matrix, which is improper if df <= p - 1."""
    p = len(units)
    return pm.CustomDist(
        name,
        variances,
        dist=partial(_wishart_draw, df=df, p=p),
        logp=partial(_wishart_logp, df=df, p=p),
        support_point=lambda rv, size, variances: df * variances * np.eye(p),
        signature="(p)->(p,p)",
        class_name="Wishart",
        default_transform=CholeskyTransform(units),
        dims=("column", "column_"),
    )


def _inverse_wishart_draw(scale: Any, size: Any, *, df: float, shape: tuple[int, ...]) -> Any:
    roots = pt.linalg.cholesky(scale) @ _transpose(invert_lower(bartlett(df, shape), shape[-1]))
    return roots @ _transpose(roots)


def _inverse_wishart_logp(value: Any, scale: Any, *, df: float, floor: Array) -> Any:
    p = len(floor)
    roots = pt.linalg.cholesky(value)
    scale_root = pt.linalg.cholesky(scale)
    logp = df * log_diagonal(scale_root).sum() - (df + p + 1) * log_diagonal(roots).sum(-1)
    logp -= ((invert_lower(roots, p) @ scale_root) ** 2).sum((-2, -1)) / 2 + _log_normaliser(df, p)
    # A matrix is above the floor if their difference is positive definite.
    excess_roots = pt.linalg.cholesky(value - np.diag(floor))
    is_above_floor = pt.all(pt.diagonal(excess_roots, axis1=-2, axis2=-1) > 0)
    return pt.switch(is_above_floor, logp.sum(), -np.inf)


def inverse_wisharts(
    name: str, df: float, scale: Any, count: int | None, floor: Array, units: Array
) -> Any:
    """Add an InverseWishart(df, scale) matrix for each component, with no density below `floor`.

    The floor truncates the joint prior of these matrices and `scale`, so the normalising constant
    that it adds does not depend on `scale`, and is left out. Prior draws ignore the floor.
    With no `count`, there is a single matrix.
    """
    shape: tuple[int, ...] = (len(units), len(units))
    shape = (count, *shape) if count else shape
    return pm.CustomDist(
        name,
        scale,
        dist=partial(_inverse_wishart_draw, df=df, shape=shape),
        logp=partial(_inverse_wishart_logp, df=df, floor=floor),
        support_point=lambda rv, size, scale: pt.broadcast_to(
            scale / df + 2 * np.diag(floor), shape
        ),
        signature="(p,p)->(k,p,p)" if count else "(p,p)->(p,p)",
        class_name="InverseWishart",
        default_transform=CholeskyTransform(units),
        dims=("component", "column", "column_")[-len(shape) :],
    )
