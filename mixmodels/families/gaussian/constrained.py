"""Normal components whose covariances are held to a family that has a conjugate prior.

The families go by mclust's codes (see `covariance_families`). Their priors follow from the
hierarchical one. Tied covariances (EEE) are one matrix with that prior. In the diagonal families,
each free variance has the distribution that a diagonal entry of such a matrix has:

    variance ~ InverseGamma(nu / 2, delta / 2), with nu = df - columns + 1
    delta ~ Gamma(scale_df / 2), with a mean of nu times the typical variance

There is one delta for each column, or a single one if the components are spherical. A sphere is
round in the data's units.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import gammainc, gammaincinv

from mixmodels.arrays import Array, Parameters
from mixmodels.families.gaussian.family import GaussianFamily
from mixmodels.families.gaussian.normal_rows import NormalRows
from mixmodels.kernels.records import Statistics
from mixmodels.mixtures.capabilities import ConstrainedCovariances
from mixmodels.mixtures.declarations import Variables
from mixmodels.mixtures.kernels import centres, covariances
from mixmodels.mixtures.parts import Block, Objective, Sweep
from mixmodels.mixtures.priors import Prior
from mixmodels.tables.layout import Layout

_MATRIX = ("column", "column_")
_MARGIN = 1.001  # a start or a mode stays this far above the floor


@dataclass(frozen=True, eq=False)
class ConstrainedFamily(NormalRows, ConstrainedCovariances):
    full: GaussianFamily  # the same components with no constraint, whose means are ours
    code: str

    parameters = GaussianFamily.parameters
    settings = ("covariance",)

    @classmethod
    def from_prior(cls, layout: Layout, n_components: int, prior: Prior, **settings: Any) -> Self:
        full = GaussianFamily.from_prior(layout, n_components, prior)
        return cls(layout, n_components, full, settings["covariance"])

    def from_moments(self, mu: Array, cov: Array, lean: Array) -> Parameters:
        params = {"mu": mu, "cov": cov}
        self.repair(params)
        return params

    def _scatter(self, stats: Statistics, params: Parameters) -> Array:
        """The rows' scatter (K, p, p) about the means, with nothing of the prior."""
        no_scale = np.zeros_like(params["shared_scale"])
        return centres.conditional_scatter(stats, params["mu"], no_scale, self.full.prior)

    def _draw_means(self, sweep: Sweep) -> None:
        params = sweep.params
        centres.draw_means(sweep.stats, params["mu"], params["cov"], self.full.prior, sweep.rng)

    def _mean_log_prior(self, params: Parameters) -> float:
        prior = self.full.prior
        return -((params["mu"] - prior.mean) ** 2 * prior.mean_precision).sum() / 2

    def _maximise_under_prior(self, scatter: Array, count: Array, params: Parameters) -> bool:
        raise NotImplementedError

    def maximise(self, stats: Statistics, params: Parameters, objective: Objective) -> bool:
        objective = objective._replace(covariance=self.code)
        if not objective.use_prior:
            return self.full.maximise(stats, params, objective)
        self.full.maximise_centres(stats, params, objective)
        at_floor = self._maximise_under_prior(self._scatter(stats, params), stats.count, params)
        self.fit_prior(params)
        return at_floor

    def n_parameters(self, objective: Objective) -> int:
        return self.full.n_parameters(objective._replace(covariance=self.code))


class TiedFamily(ConstrainedFamily):
    """All components have one covariance matrix."""

    graph = "mixmodels.models.constrained:tied_rows"

    @cached_property
    def pooled(self) -> GaussianFamily:
        """A family of one component, whose matrix has the prior and the conditional of ours."""
        return replace(self.full, n_components=1)

    def _of_pooled(self, params: Parameters) -> Parameters:
        return params | {"mu": self.full.prior.mean[None], "cov": params["cov"][:1].copy()}

    def repair(self, params: Parameters) -> None:
        pooled = {"cov": params["cov"].mean(0, keepdims=True)}
        self.pooled.repair(pooled)
        params["cov"] = pooled["cov"].repeat(self.n_components, 0)

    def fit_prior(self, params: Parameters) -> None:
        pooled = self._of_pooled(params)
        self.pooled.fit_prior(pooled)
        params["shared_scale"] = pooled["shared_scale"]

    def _maximise_under_prior(self, scatter: Array, count: Array, params: Parameters) -> bool:
        pooled = self._of_pooled(params)
        total = scatter.sum(0, keepdims=True) + params["shared_scale"]
        objective = Objective(use_prior=True)
        at_floor = self.pooled.maximise_matrices(total, count.sum(keepdims=True), pooled, objective)
        params["cov"] = pooled["cov"].repeat(self.n_components, 0)
        return at_floor

    def log_prior(self, params: Parameters) -> float:
        return self.pooled.log_prior(self._of_pooled(params)) + self._mean_log_prior(params)

    def _draw_covariance(self, sweep: Sweep) -> None:
        params = sweep.params
        total = self._scatter(sweep.stats, params).sum(0, keepdims=True) + params["shared_scale"]
        count = sweep.stats.count.sum(keepdims=True)
        covariances.draw_covariances(count, total, params["cov"][:1], self.full.prior, sweep.rng)
        params["cov"][1:] = params["cov"][0]

    def _draw_shared_scale(self, sweep: Sweep) -> None:
        cov = sweep.params["cov"][:1]
        covariances.draw_shared_scale(cov, sweep.params["shared_scale"], self.full.prior, sweep.rng)

    def blocks(self) -> Iterator[Block]:
        yield Block("means", ("mu",), self._draw_means)
        yield Block("covariances", ("shared_cov",), self._draw_covariance)
        yield Block("shared_scale", ("B",), self._draw_shared_scale)

    def export_prior(self, params: Parameters) -> Variables:
        shared = params["cov"][..., 0, :, :] * self.full.area
        return self.full.export_prior(params) | {"shared_cov": (_MATRIX, shared)}

    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        if "cov" not in variables:  # a point of PyMC's holds the free variables alone
            cov = variables["shared_cov"][..., None, :, :].repeat(self.n_components, -3)
            variables = {**variables, "cov": cov}
        self.full.absorb(variables, params)


class DiagonalFamily(ConstrainedFamily):
    """The free variances are held as (K or 1, p or 1), in the data's units."""

    graph = "mixmodels.models.constrained:diagonal_rows"

    @property
    def shape(self) -> tuple[int, int]:
        n_volumes = self.n_components if self.code[0] == "V" else 1
        return n_volumes, 1 if self.code[1] == "I" else self.layout.size

    @property
    def variance_dims(self) -> tuple[str, ...]:
        return ("component", *self.delta_dims) if self.code[0] == "V" else self.delta_dims

    @property
    def delta_dims(self) -> tuple[str, ...]:
        return () if self.code[1] == "I" else ("column",)

    @property
    def nu(self) -> float:
        return self.full.prior.df - self.layout.size + 1

    @cached_property
    def floor(self) -> Array:
        """(p or 1,)"""
        floors = self.full.prior.floor * self.layout.scale**2
        return floors if self.delta_dims else floors.max(keepdims=True)

    @cached_property
    def delta_rate(self) -> Array:
        """(p or 1,): twice the rate of delta's gamma prior."""
        prior = self.full.prior
        rates = prior.scale_rate * prior.df / self.nu / self.layout.scale**2
        return rates if self.delta_dims else np.exp(np.log(rates).mean(keepdims=True))

    def _diagonals(self, matrices: Array) -> Array:
        return np.einsum("...ii->...i", matrices) * self.layout.scale**2

    def _matrices(self, diagonals: Array) -> Array:
        return (diagonals / self.layout.scale**2)[..., None] * np.eye(self.layout.size)

    def _variances(self, params: Parameters) -> Array:
        n_volumes, n_axes = self.shape
        return self._diagonals(params["cov"])[..., :n_volumes, :n_axes]

    def _deltas(self, params: Parameters) -> Array:
        return self._diagonals(params["shared_scale"])[..., : self.shape[1]]

    def _covariances(self, variances: Array) -> Array:
        shape = (*variances.shape[:-2], self.n_components, self.layout.size)
        return self._matrices(np.broadcast_to(variances, shape))

    def _pooled(self, values: Array) -> Array:
        """Add up `values` (K, p) over all that share a variance."""
        shared_axes = tuple(axis for axis, length in enumerate(self.shape) if length == 1)
        return values.sum(shared_axes, keepdims=True)

    def _conditional(self, scatter: Array, count: Array, params: Parameters) -> tuple[Array, Array]:
        """The shapes and rates of the precisions' gamma conditionals."""
        n_cells = self._pooled(count[:, None] * np.ones(self.layout.size))
        squares = self._pooled(self._diagonals(scatter))
        return (self.nu + n_cells) / 2, (self._deltas(params) + squares) / 2

    def _delta_conditional(self, params: Parameters) -> tuple[float, Array]:
        """The shape and the rates of the deltas' gamma conditionals."""
        shape = (self.full.prior.scale_df + self.shape[0] * self.nu) / 2
        return shape, (self.delta_rate + (1 / self._variances(params)).sum(0)) / 2

    def repair(self, params: Parameters) -> None:
        diagonals = self._diagonals(params["cov"])
        means = self._pooled(diagonals) / self._pooled(np.ones(diagonals.shape))
        params["cov"] = self._covariances(np.maximum(means, _MARGIN * self.floor))

    def fit_prior(self, params: Parameters) -> None:
        shape, rates = self._delta_conditional(params)
        params["shared_scale"] = self._matrices(shape / rates)

    def _maximise_under_prior(self, scatter: Array, count: Array, params: Parameters) -> bool:
        shapes, rates = self._conditional(scatter, count, params)
        variances = rates / shapes
        params["cov"] = self._covariances(np.maximum(variances, _MARGIN * self.floor))
        return bool((variances < _MARGIN * self.floor).any())

    def log_prior(self, params: Parameters) -> float:
        shape, rates = self._delta_conditional(params)
        deltas = self._deltas(params)
        total = (shape * np.log(deltas) - rates * deltas).sum()
        total -= self.nu / 2 * np.log(self._variances(params)).sum()
        return total + self._mean_log_prior(params)

    def _draw_variances(self, sweep: Sweep) -> None:
        """Each precision is a gamma cut off by the floor, drawn by inverting its distribution."""
        params = sweep.params
        scatter = self._scatter(sweep.stats, params)
        shapes, rates = self._conditional(scatter, sweep.stats.count, params)
        allowed = gammainc(shapes, rates / self.floor)
        shares = allowed * (1 - sweep.rng.random(rates.shape))
        # If next to no mass is allowed, it lies at the floor.
        variances = np.where(shares > 0, rates / gammaincinv(shapes, shares), 0.0)
        params["cov"][:] = self._covariances(np.maximum(variances, (1 + 1e-9) * self.floor))

    def _draw_deltas(self, sweep: Sweep) -> None:
        shape, rates = self._delta_conditional(sweep.params)
        sweep.params["shared_scale"][:] = self._matrices(sweep.rng.gamma(shape, 1 / rates))

    def blocks(self) -> Iterator[Block]:
        yield Block("means", ("mu",), self._draw_means)
        yield Block("covariances", ("variances",), self._draw_variances)
        yield Block("shared_scale", ("delta",), self._draw_deltas)

    def export_prior(self, params: Parameters) -> Variables:
        column = slice(None) if self.delta_dims else 0
        component = slice(None) if self.code[0] == "V" else 0
        return {
            "variances": (self.variance_dims, self._variances(params)[..., component, column]),
            "delta": (self.delta_dims, self._deltas(params)[..., column]),
        }

    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        batch = variables["mu"].shape[:-2]
        if "cov" not in variables:  # a point of PyMC's holds the free variables alone
            variances = np.reshape(variables["variances"], (*batch, *self.shape))
            variables = {**variables, "cov": self._covariances(variances) * self.full.area}
        super().absorb(variables, params)
        params["shared_scale"] = self._matrices(np.reshape(variables["delta"], (*batch, -1)))


# The constraints that the sampler can fit, beside VVV, which is none.
CONSTRAINED_FAMILIES: dict[str, type[ConstrainedFamily]] = {
    **dict.fromkeys(("EII", "VII", "EEI", "VVI"), DiagonalFamily),
    "EEE": TiedFamily,
}
