"""The result of EM."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mixmodels.arrays import Array, Parameters
from mixmodels.inference.em import Climb
from mixmodels.inference.specification import Specification
from mixmodels.kernels.records import Rows
from mixmodels.mixtures.mixture import Mixture
from mixmodels.mixtures.parts import Objective
from mixmodels.results.fit import Fit

if TYPE_CHECKING:
    import xarray as xr


def _log_certainty(rows: Rows, mixture: Mixture, params: Parameters) -> float:
    out = mixture.new_predictions(len(rows.values))
    mixture.family.predict(rows, params, mixture.layout.unbounded, out)
    return float(np.log(out.responsibilities.max(1)).sum())


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Fit):
    """A maximum likelihood or MAP estimate, as `mm.fit_em` returns it.

    loglik: the observed-data log likelihood.
    converged: whether the objective stopped rising within `max_iter` passes.
    degenerate: whether a component has collapsed, which makes `loglik` meaningless.
    """

    _params: Parameters
    _objective: Objective
    _history: Array
    loglik: float
    converged: bool
    degenerate: bool

    @classmethod
    def _from_climb(cls, specification: Specification, climb: Climb) -> "Estimate":
        point, shift = climb.point, specification.dataset.log_jacobian
        history, loglik = np.array(climb.history) + shift, float(point.stats.loglik[0]) + shift
        flags = bool(climb.converged), bool(point.degenerate)
        return cls(specification, point.params, climb.objective, history, loglik, *flags)

    @property
    def params(self) -> "xr.Dataset":
        """`weights`, `mu`, `cov` and the model's own parameters, in the data's units."""
        import xarray as xr

        variables = self._mixture.export(self._params)
        if not self._objective.use_prior:
            hyperparameters = ("B", "delta", "concentration", "stick_logits")
            variables = {
                name: value for name, value in variables.items() if name not in hyperparameters
            }
        used = {dim for dims, _ in variables.values() for dim in dims}
        coords = {
            dim: list(labels) for dim, labels in self._mixture.coordinates().items() if dim in used
        }
        return xr.Dataset(variables, coords).copy(deep=True)

    @property
    def method(self) -> str:
        return "map" if self._objective.use_prior else "ml"

    @property
    def covariance(self) -> str:
        """The covariance family, by mclust's code."""
        code = self._objective.covariance
        return code if len(self._mixture.layout.numeric) > 1 else code[0]

    @property
    def n_components(self) -> int:
        return self._mixture.n_components

    @property
    def history(self) -> Array:
        """The objective after each pass. For MAP it includes the log prior, up to a constant."""
        return self._history.copy()

    @property
    def n_iter(self) -> int:
        return len(self._history)

    @property
    def n_parameters(self) -> int:
        return self._mixture.n_parameters(self._objective)

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(
            self.n_parameters * np.log(self._specification.dataset.n_rows) - 2 * self.loglik
        )

    @cached_property
    def icl(self) -> float:
        """BIC plus a penalty for overlap (Biernacki, Celeux and Govaert 2000)."""
        certainty = partial(_log_certainty, mixture=self._mixture, params=self._params)
        return self.bic - 2 * self._specification.dataset.source.total(certainty)

    def _some_draws(self, count: int, aligned: bool = False) -> Sequence[Parameters]:
        return [self._params]

    def _imputation_draws(self, m: int, rng: np.random.Generator) -> Sequence[Parameters]:
        """Refits to bootstrap samples, each started from this estimate."""
        source = self._specification.dataset.source
        climbs = (
            Climb(self._mixture, source.resample(int(seed)), self._objective, self._params)
            for seed in rng.integers(2**62, size=m)
        )
        return [climb.run(200, 1e-6).point.params for climb in climbs]

    def _variables(self) -> "xr.Dataset":
        return self.params

    def summary(self) -> pd.DataFrame:
        """Each component's weight, and its mean and standard deviation in each column."""
        return self._component_table(self.params)

    def _headline(self) -> list[str]:
        state = "converged" if self.converged else "not converged"
        state += f" after {self.n_iter} passes" + ", degenerate" * self.degenerate
        return [
            f"{self.method.upper()}, covariance {self.covariance}, {state}",
            f"Log likelihood {self.loglik:.2f}, {self.n_parameters} parameters, BIC {self.bic:.2f}",
        ]
