"""What most families share: inverse Wishart matrices, their common scale, and their floor."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.kernels.matrices import cholesky_each
from mixmodels.kernels.records import Statistics
from mixmodels.mixtures.covariance_families import constrain
from mixmodels.mixtures.declarations import Space, Variable, Variables
from mixmodels.mixtures.kernels import centres, covariances
from mixmodels.mixtures.kernels.covariances import DIAGONAL_SCALE, WISHART_SCALE, ComponentPrior
from mixmodels.mixtures.parts import Block, Family, Objective, Sweep
from mixmodels.mixtures.priors import Prior
from mixmodels.tables.layout import Layout

# Clipped matrices stay just inside the parameter space, so that a chain can start from them.
_MARGIN = 1.001
# An eigenvalue below this share of the largest is rounding noise.
_LEAST_EIGENVALUE_SHARE = 1e-13
SHARED_SCALE = Variable("shared_scale", ("column", "column_"), power=1, space=Space.HYPER)


def clip_to_floor(cov: Array, floor: Array) -> Array:
    """The covariance of highest likelihood among those above diag(floor)."""
    unit = np.sqrt(np.outer(floor, floor))
    values, vectors = np.linalg.eigh(cov / unit)
    least = np.maximum(_MARGIN, _LEAST_EIGENVALUE_SHARE * values[..., -1:])
    lacking = np.maximum(least - values, 0.0)
    raised = cov + (vectors * lacking[..., None, :]) @ vectors.swapaxes(-1, -2) * unit
    return (raised + raised.swapaxes(-1, -2)) / 2


def normal_noise(matrices: Array, labels: Array, rng: np.random.Generator) -> Array:
    """Normal rows about zero, each with its component's covariance among `matrices`."""
    noise = rng.standard_normal((len(labels), matrices.shape[1]))
    for k, root in enumerate(cholesky_each(matrices)):
        noise[labels == k] = noise[labels == k] @ root.T
    return noise


@dataclass(frozen=True, eq=False)
class InverseWishartFamily(Family):
    """A family whose components each have a centre and an inverse Wishart matrix."""

    prior: ComponentPrior
    correlation: Array  # of the shared scale, where that is fixed

    centre: ClassVar[str]  # the parameter that has the prior of a mean
    matrix: ClassVar[str]  # and the one that is inverse Wishart

    @classmethod
    def from_prior(cls, layout: Layout, n_components: int, prior: Prior, **settings: Any) -> Self:
        correlation = prior.fixed_correlation(layout.size)
        return cls(layout, n_components, prior.components(layout, n_components), correlation)

    @property
    def fixed_scale(self) -> Array:
        """The shared scale where it is not random, and otherwise its prior mean."""
        sds = np.sqrt(self.prior.scale_df / self.prior.scale_rate)
        return np.outer(sds, sds) * self.correlation

    @property
    def scale_name(self) -> str | None:
        """The public name of the shared scale, if it is random."""
        return {WISHART_SCALE: "B", DIAGONAL_SCALE: "delta"}.get(self.prior.scale_kind)

    @property
    def area(self) -> Array:
        """The factors that turn a standardised matrix into the data's units."""
        return np.outer(self.layout.scale, self.layout.scale)

    def _draw_shared_scale(self, sweep: Sweep) -> None:
        matrices = sweep.params[self.matrix]
        covariances.draw_shared_scale(matrices, sweep.params["shared_scale"], self.prior, sweep.rng)

    def scale_blocks(self) -> Iterator[Block]:
        if self.scale_name:
            yield Block("shared_scale", (self.scale_name,), self._draw_shared_scale)

    def fit_prior(self, params: Parameters) -> None:
        prior = self.prior
        scale = self.fixed_scale
        if self.scale_name:
            rate = covariances.conditional_scale_rate(params[self.matrix], prior)
            df = prior.scale_df + self.n_components * prior.df
            if prior.scale_kind == DIAGONAL_SCALE:
                scale = np.diag((df + prior.anchor_df) / np.diag(rate))
            else:
                scale = df * np.linalg.inv(rate)
        params["shared_scale"] = (scale + scale.T) / 2

    def above_floor(self, matrices: Array) -> bool:
        return covariances.all_above_floor(matrices, _MARGIN * self.prior.floor)

    def repair(self, params: Parameters) -> None:
        if not self.above_floor(params[self.matrix]):
            params[self.matrix] = clip_to_floor(params[self.matrix], self.prior.floor)

    def maximise_centres(
        self, stats: Statistics, params: Parameters, objective: Objective
    ) -> Array:
        """The M-step of the centres. Returns the scatter about them, for `maximise_matrices`."""
        prior = self.prior
        scale = params["shared_scale"]
        if not objective.use_prior:
            prior = prior._replace(shrinkage=1e-100)
            scale = np.zeros_like(scale)
        no_noise = np.zeros_like(stats.center)
        params[self.centre] = centres.conditional_means(stats, params[self.matrix], prior, no_noise)
        return centres.conditional_scatter(stats, params[self.centre], scale, prior)

    def maximise_matrices(
        self, scatter: Array, count: Array, params: Parameters, objective: Objective
    ) -> bool:
        """Take the M-step of the matrices and their scale, and say whether one is at the floor.

        If the objective has a prior, `scatter` already includes the prior's share.
        """
        count = count + (self.prior.df if objective.use_prior else 1e-100)
        code = objective.covariance
        previous = params[self.matrix]
        units = self.layout.scale
        at_floor = True
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            matrices = np.ascontiguousarray(constrain(code, scatter, count, previous, units))
            at_floor = not self.above_floor(matrices)
        if at_floor:
            matrices = clip_to_floor(scatter / count[:, None, None], self.prior.floor)
            if code != "VVV":
                matrices = constrain(code, matrices * count[:, None, None], count, previous, units)
        params[self.matrix] = np.ascontiguousarray(matrices)
        if objective.use_prior:
            self.fit_prior(params)
        return at_floor

    def log_prior(self, params: Parameters) -> float:
        prior = self.prior
        scale = params["shared_scale"]
        gap = params[self.centre] - prior.mean
        precision = np.linalg.inv(params[self.matrix])
        total = prior.df * np.linalg.slogdet(precision)[1].sum() - (precision * scale).sum()
        total -= prior.shrinkage * np.einsum("ki,kij,kj->", gap, precision, gap)
        total -= (gap**2 * prior.mean_precision).sum()
        if self.scale_name:
            total += (prior.scale_df + self.n_components * prior.df) * np.linalg.slogdet(scale)[1]
            total += prior.anchor_df @ np.log(np.diag(scale)) - prior.scale_rate @ np.diag(scale)
        return total / 2

    def export_prior(self, params: Parameters) -> Variables:
        scale = params["shared_scale"] * self.area
        if self.scale_name == "B":
            return {"B": (("column", "column_"), scale / 2)}
        if self.scale_name == "delta":
            return {"delta": (("column",), np.einsum("...ii->...i", scale))}
        return {}

    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        super().absorb(variables, params)
        if self.scale_name == "B":
            params["shared_scale"] = 2 * variables["B"] / self.area
        elif self.scale_name == "delta":
            diagonal = variables["delta"][..., None] * np.eye(self.layout.size)
            params["shared_scale"] = diagonal / self.area
        else:
            params["shared_scale"][...] = self.fixed_scale
