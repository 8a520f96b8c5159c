"""ArviZ 0.23 keeps draws in an InferenceData and ArviZ 1 in a DataTree. Only this file knows."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from mixmodels.arrays import Array

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces its successor on import
    import arviz as az

_USES_DATATREE = not az.__version__.startswith("0.")
# Noise of this size breaks ties among log likelihoods, and is too small to change any result.
_TIE_NOISE = 1e-10


def make_idata(groups: Mapping[str, Any]) -> Any:
    return xr.DataTree.from_dict(dict(groups)) if _USES_DATATREE else az.InferenceData(**groups)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """The groups of any ArviZ object. A bare Dataset or DataArray is taken as a posterior."""
    if isinstance(idata, xr.DataArray):
        return {"posterior": idata.to_dataset(name=idata.name or "x")}
    if isinstance(idata, xr.Dataset):
        return {"posterior": idata}
    if isinstance(idata, xr.DataTree):
        groups = {name: node.to_dataset() for name, node in idata.children.items()}
        groups = groups or {"posterior": idata.to_dataset()}
    elif callable(getattr(idata, "groups", None)):
        groups = {name: idata[name] for name in idata.groups()}
    else:
        raise TypeError(f"Expected an ArviZ object or a Posterior, not a {type(idata).__name__}.")
    if "posterior" not in groups:
        raise ValueError("This ArviZ object has no posterior group.")
    return groups


def untied(loglik: Array) -> Array:
    """Log likelihoods (chain, draw, row), with a little noise where all draws of a row are equal.

    A row with no observed cell has zero in every draw, and ArviZ's Pareto smoothing fails on that.
    """
    is_constant = np.ptp(loglik, axis=(0, 1)) == 0
    if not is_constant.any():
        return loglik
    noise = _TIE_NOISE * np.random.default_rng(0).random((*loglik.shape[:2], 1))
    return np.where(is_constant, loglik - noise, loglik)


def leave_one_out_weights(loglik: Array) -> Array:
    """Pareto-smoothed weights (draws, rows), from log likelihoods (chain, draw, row)."""
    by_row = untied(loglik).reshape(-1, loglik.shape[-1]).T
    if _USES_DATATREE:
        from arviz_stats.base import array_stats

        log_weights = array_stats.psislw(by_row)[0]
    else:
        log_weights = az.psislw(-by_row)[0]  # ArviZ 0.23 takes the log importance ratios
    return softmax(log_weights, axis=1).T
