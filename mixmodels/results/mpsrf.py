"""Brooks and Gelman's (1998) multivariate potential scale reduction factor."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.catalogue import MODELS
from mixmodels.mixtures.mixture import INTERVAL_CELLS, MISSING_CELLS
from mixmodels.results.arviz_objects import groups_of

_TABLES = (MISSING_CELLS, INTERVAL_CELLS, "y_completed", "y_replicate")


def factor_and_rank(values: Array) -> tuple[float, int]:
    """The factor of `values` (chain, draw, quantity), and the dimensions that they span."""
    n_chains, n_draws, _ = values.shape
    spread = values.std((0, 1))
    varies = spread > 1e-14 * np.abs(values).max((0, 1))
    scaled = (values - values.mean((0, 1)))[..., varies] / spread[varies]
    if not varies.any():
        return (n_draws - 1) / n_draws, 0
    # Work in the span of all draws: simplexes and symmetric matrices leave W and B singular.
    pooled = scaled.reshape(n_chains * n_draws, -1)
    variances, axes = np.linalg.eigh(pooled.T @ pooled / len(pooled))
    spanned = variances > 1e-10 * variances[-1]
    means = scaled.mean(1) @ axes[:, spanned] / np.sqrt(variances[spanned])
    # Whitened, the between- and within-chain scatter sum to the identity.
    between = np.linalg.norm(means, 2) ** 2 / n_chains
    if between > 1 - 1e-9:
        return np.inf, int(spanned.sum())
    largest = between / (1 - between) * n_chains / (n_chains - 1) * (n_draws - 1) / n_draws
    return float((n_draws - 1) / n_draws + (n_chains + 1) / n_chains * largest), int(spanned.sum())


def mpsrf(draws: Any, *, var_names: str | Sequence[str] | None = None) -> float:
    """(n - 1) / n + (m + 1) / m times the largest eigenvalue of inv(W) B / n.

    Parameters
    ----------
    draws : Posterior, ArviZ object or array (chain, draw, ...)
    var_names : str or list, optional
        Default: all continuous variables but a mixture's latents.

    Returns
    -------
    float
        Brooks and Gelman's value for m chains of n draws, with no square root. It grows with the
        number of variables.

    Examples
    --------
    >>> model = mm.specify(mm.datasets.load("faithful"), n_components=2)
    >>> posterior = mm.sample(model, progressbar=False, random_seed=1)
    >>> mm.mpsrf(posterior, var_names="mu") < 1.05
    True
    """
    if isinstance(draws, np.ndarray):
        arrays = [draws]
    else:
        posterior = groups_of(getattr(draws, "idata", draws))["posterior"]
        if var_names is None:
            names = [name for name, each in posterior.items() if each.dtype.kind == "f"]
            own = [each.name for recipe in MODELS.values() for each in recipe.family.latents]
            names = [name for name in names if name not in (*_TABLES, *own)] or list(posterior)
        else:
            names = [var_names] if isinstance(var_names, str) else list(var_names)
        arrays = [posterior[name].transpose("chain", "draw", ...).to_numpy() for name in names]
    values = np.concatenate([each.reshape(*each.shape[:2], -1) for each in arrays], -1, dtype=float)
    if min(values.shape[:2]) < 2 or not np.isfinite(values).all():
        raise ValueError("MPSRF needs at least two chains, each of two or more finite draws.")
    factor, rank = factor_and_rank(values)
    if rank > values.shape[0] * (values.shape[1] - 1):
        raise ValueError(
            f"MPSRF needs more draws than quantities, and there are {values.shape[2]} of those. "
            "Choose fewer with var_names=, or draw more."
        )
    return factor
