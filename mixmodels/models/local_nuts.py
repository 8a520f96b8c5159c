"""NUTS on only those terms of a model's density that depend on its variables.

PyMC's own evaluates the whole density at each leapfrog step. Beside a mixture, nearly all of that
work would go into the density of the table, which a regression's slopes do not change.
"""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.core import ValueGradFunction
from pymc.step_methods.compound import Competence
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors

from mixmodels.models.copies import link_of_variable
from mixmodels.models.points import Point

# Up to this many numbers get a dense mass matrix. A regression's slopes are correlated, so that
# halves the leapfrog steps. A larger matrix would need a longer warm-up to estimate.
_MOST_DENSE = 20
_FIRST_WINDOW = 101  # of the draws from which it is estimated, as in PyMC
_IDENTITY_WEIGHT = 10  # the first estimate of that matrix counts as this many draws, as in PyMC


class _DenseMass(QuadPotentialFullAdapt):
    """PyMC's own would start a second chain with the first chain's last window of adaptation."""

    def __init__(self, size: int) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
            super().__init__(size, np.zeros(size), np.eye(size), _IDENTITY_WEIGHT)

    def reset(self) -> None:
        self.adaptation_window = _FIRST_WINDOW
        super().reset()


class LocalNUTS(pm.NUTS):
    """It draws from the same conditional as `pm.NUTS`, and takes the same options."""

    def __init__(
        self,
        vars: Any,
        *,
        model: Any = None,
        initial_point: Any = None,
        compile_kwargs: Any = None,
        **options: Any,
    ) -> None:
        model = pm.modelcontext(model)
        variables = get_value_vars_from_user_vars(vars, model)
        point = initial_point or model.initial_point()
        terms = [term for term in model.logp(sum=False) if set(variables) & set(ancestors([term]))]
        logp = pt.sum([term.sum() for term in terms])
        others = set(ancestors([logp])) - set(variables)
        function = ValueGradFunction(
            [logp],
            variables,
            {other: point[other.name] for other in model.value_vars if other in others},
            dtype=options.get("dtype"),
            model=model,
            initial_point=point,
            ravel_inputs=True,
            **(compile_kwargs or {}),
        )
        function.set_extra_values(point)
        function.trust_input = True
        size = sum(point[variable.name].size for variable in variables)
        if size <= _MOST_DENSE and not {"potential", "scaling"} & options.keys():
            options["potential"] = _DenseMass(size)
        super().__init__(
            variables, model=model, initial_point=point, logp_dlogp_func=function, **options
        )

    def step(self, point: Point) -> Any:
        """PyMC takes the whole point for its own if the density reads no other variable."""
        moved, stats = super().step({name: point[name] for name in (*self.var_names, *self.shared)})
        return point | moved, stats

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        if link_of_variable(var) is None:
            return Competence.INCOMPATIBLE
        return pm.NUTS.competence(var, has_grad)
