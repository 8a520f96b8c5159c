"""t components in PyMC, beyond the shared priors on `mu` and `scale`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from mixmodels.arrays import Array
from mixmodels.families.student_t.conditionals import LEAST_NU, NU_RATE, NU_SHAPE
from mixmodels.families.student_t.family import StudentFamily, covariance
from mixmodels.mixtures.declarations import COMPONENT_MATRIX


class LogExcess(Transform):
    """The transformation log(nu - 2), in which PyMC's samplers move nu."""

    name = "log_excess"

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(value - LEAST_NU)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return LEAST_NU + pt.exp(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value

    def forward_array(self, value: Array) -> Array:
        return np.log(value - LEAST_NU)

    def backward_array(self, value: Array) -> Array:
        return LEAST_NU + np.exp(value)


def _nu_prior(shape: Any, rate: Any, size: Any) -> Any:
    return LEAST_NU + pm.Gamma.dist(shape, rate, size=size)


def rows(family: StudentFamily, model: Any) -> Any:
    """Add nu to the model, and return the function that gives the rows' normal distributions."""
    if family.fixed_nu:
        nu = pm.Deterministic(
            "nu", pt.as_tensor(np.full(family.n_components, family.fixed_nu)), dims="component"
        )
    else:
        nu = pm.CustomDist(
            "nu",
            NU_SHAPE,
            NU_RATE,
            dist=_nu_prior,
            class_name="Nu",
            default_transform=LogExcess(),
            dims="component",
        )
    pm.Deterministic("cov", covariance(model), dims=COMPONENT_MATRIX)

    def normals(labels: Any, new: bool) -> tuple[Any, Any, Any]:
        half = nu[labels] / 2
        if new:
            weights = pm.Gamma.dist(half, half)
        else:
            weights = pm.Gamma("outlier_weights", half, half, dims="row")
        return model["mu"][labels], model["scale"], weights**-0.5

    return normals
