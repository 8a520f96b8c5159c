"""Skew-normal components in PyMC, beyond the shared priors on `location` and `scale`."""

from typing import Any

import numpy as np
import pymc as pm

from mixmodels.families.skew_normal.family import SkewNormalFamily, moments
from mixmodels.mixtures.declarations import COMPONENT_COLUMN, COMPONENT_MATRIX


def rows(family: SkewNormalFamily, model: Any) -> Any:
    """Add the skewness to the model, and return the function that gives the rows' normals."""
    skew_sd = family.layout.scale / np.sqrt(family.skew_precision)
    skew = pm.Normal("skew", 0.0, skew_sd, dims=COMPONENT_COLUMN)
    mu, cov = moments(model, family.layout.size)
    pm.Deterministic("mu", mu, dims=COMPONENT_COLUMN)
    pm.Deterministic("cov", cov, dims=COMPONENT_MATRIX)
    half_normals = pm.HalfNormal("half_normals", dims=("row", "column"))

    def normals(labels: Any, new: bool) -> tuple[Any, Any, float]:
        shape = len(model.coords["row"]), family.layout.size
        latents = pm.HalfNormal.dist(shape=shape) if new else half_normals
        return model["location"][labels] + skew[labels] * latents, model["scale"], 1.0

    return normals
