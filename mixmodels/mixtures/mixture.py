"""A mixture: a law for the weights, times categorical columns, times a component family."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.kernels.components import cholesky_each
from mixmodels.kernels.records import (
    PER_CLASS,
    STICKS,
    Latents,
    Predictions,
    Statistics,
)
from mixmodels.kernels.stick_moves import move_labels
from mixmodels.mixtures.categorical import CategoricalColumns
from mixmodels.mixtures.covariances import InverseWishartFamily
from mixmodels.mixtures.gaussian import GaussianFamily, as_state
from mixmodels.mixtures.parts import Block, Objective, Part, Sweep, Variables
from mixmodels.mixtures.priors import Prior
from mixmodels.mixtures.weights import DirichletWeights, log_shares
from mixmodels.tables.layout import Layout


@dataclass(frozen=True, eq=False)
class Mixture:
    """Works on `Parameters`: standardised arrays named `log_weights` (K,), `log_levels` (L, K),
    `concentration` (1,), and the family's own."""

    name: str
    prior: Prior
    law: DirichletWeights
    categorical: CategoricalColumns
    family: InverseWishartFamily
    inputs: tuple[Hashable, ...] = ()

    @property
    def layout(self) -> Layout:
        return self.family.layout

    @property
    def n_components(self) -> int:
        return self.family.n_components

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.law, self.categorical, self.family

    @property
    def is_classifier(self) -> bool:
        return self.law.prior.law == PER_CLASS

    @property
    def is_truncated(self) -> bool:
        """Whether `n_components` is only a cap on a number that the chain finds."""
        return self.law.prior.law == STICKS

    @property
    def has_exact_density(self) -> bool:
        return len(self.layout.numeric) <= self.family.max_exact_columns

    @property
    def has_cheap_density(self) -> bool:
        return len(self.layout.numeric) <= self.family.max_cheap_columns

    def for_starts(self) -> "Mixture":
        """This mixture, or one of normals where its own EM is too slow to screen starts with."""
        if self.has_cheap_density:
            return self
        return replace(
            self, family=GaussianFamily.from_prior(self.layout, self.n_components, self.prior)
        )

    def _move_labels(self, sweep: Sweep) -> None:
        state, count = as_state(sweep.params), sweep.stats.count
        move_labels(sweep.latents, count, state, self.family.prior, self.law.prior, sweep.rng)

    @cached_property
    def blocks(self) -> list[Block]:
        """The updates that follow `family.draw_rows` in a sweep.

        Those that change the latents come last, since they outdate the statistics.
        """
        blocks = [block for part in self.parts for block in part.blocks()]
        if self.is_truncated:
            probs = (column.probs for column in self.categorical.features)
            moved = ("z", "stick_logits", "concentration", "mu", "cov", *probs)
            blocks.append(Block("label_moves", moved, self._move_labels))
        return blocks

    def new_latents(self, codes: Array) -> Latents:
        n, p = len(codes), len(self.layout.numeric)
        half_normals = np.full((n, p * self.family.has_half_normals), 0.8)
        return Latents(np.zeros(n, np.int32), np.zeros((n, p)), half_normals, codes)

    def new_predictions(self, n_rows: int) -> Predictions:
        p = len(self.layout.numeric)
        return Predictions(
            np.zeros(n_rows), np.zeros((n_rows, self.n_components)), np.zeros((n_rows, p))
        )

    def from_partition(self, stats: Statistics, lean: Array) -> Parameters:
        """A start from the statistics of completed rows, shrunk so that no group is degenerate."""
        count = stats.count[:, None]
        shift = stats.total / np.maximum(count, 1e-12)
        scatter = stats.scatter - stats.total[:, :, None] * shift[:, None, :]
        pooled = (scatter.sum(0) + 0.01 * np.eye(shift.shape[1])) / count.sum()
        cov = (scatter + pooled + 0.01 * np.diag(np.diag(pooled))) / (count[..., None] + 1)
        log_levels = np.zeros_like(stats.level_counts)
        for column in self.categorical.columns:
            log_levels[column.levels] = log_shares(stats.level_counts[column.levels] + 0.5, axis=0)
        params = {
            "log_weights": log_shares(stats.count + 0.5),
            "log_levels": log_levels,
            "concentration": np.ones(1),
        } | self.family.from_moments(stats.center + shift, cov, lean)
        self.family.raise_to_floor(params)
        return params

    def maximise(
        self, stats: Statistics, params: Parameters, objective: Objective
    ) -> tuple[Parameters, bool]:
        """The M-step, and whether the result is degenerate."""
        params = params | {"log_levels": params["log_levels"].copy()}
        degenerate = False
        for part in self.parts:
            degenerate |= part.maximise(stats, params, objective)
        if not objective.use_prior and self.n_components > 1:
            code, p = objective.covariance, len(self.layout.numeric)
            needed = p + 1 if code[2] == "V" else 2 if "V" in code else 1
            degenerate |= bool(stats.count.min() < needed - 0.1)
        return params, degenerate

    def log_prior(self, params: Parameters) -> float:
        return float(sum(part.log_prior(params) for part in self.parts))

    def n_parameters(self, objective: Objective) -> int:
        return sum(part.n_parameters(objective) for part in self.parts)

    def simulate(self, params: Parameters, n: int, rng: np.random.Generator) -> Latents:
        """New complete rows, with their latents."""
        weights = np.exp(params["log_weights"])
        labels = rng.choice(self.n_components, n, p=weights / weights.sum()).astype(np.int32)
        latents = self.new_latents(self.categorical.draw_codes(params["log_levels"], labels, rng))
        latents.labels[:] = labels
        latents.half_normals[:] = np.abs(rng.standard_normal(latents.half_normals.shape))
        noise = rng.standard_normal(latents.completed.shape)
        for k, root in enumerate(cholesky_each(params[self.family.matrix])):
            noise[labels == k] = noise[labels == k] @ root.T
        latents.completed[:] = self.family.row_means(params, latents) + noise
        return latents

    def export(self, params: Parameters) -> Variables:
        return {name: value for part in self.parts for name, value in part.export(params).items()}

    def absorb(self, variables: Mapping[str, Array]) -> Parameters:
        batch = variables[self.family.matrix].shape[:-3]
        params = {
            "log_levels": np.zeros((*batch, self.layout.level_starts[-1], self.n_components)),
            "concentration": np.ones((*batch, 1)),
        }
        for part in self.parts:
            part.absorb(variables, params)
        return {name: np.ascontiguousarray(value) for name, value in params.items()}

    def coordinates(self) -> dict[str, Any]:
        names = self.layout.names
        coords = {"component": range(self.n_components), "column": names, "column_": names}
        return coords | self.law.coordinates() | self.categorical.coordinates()


def pin_labels(params: Parameters, codes: Array, labels: Array) -> tuple[Parameters, Array]:
    """Fix each row's label, by one more categorical column whose level only that label allows."""
    pins = np.where(np.eye(len(params["log_weights"]), dtype=bool), 0.0, -1e300)
    pinned = params | {"log_levels": np.vstack([params["log_levels"], pins])}
    return pinned, np.column_stack([codes, labels + len(params["log_levels"])])


def permute_components(params: Parameters, order: Array) -> Parameters:
    """Reorder the components. `order` (..., K) has the same batch dimensions as `params`."""
    result = {}
    for name, value in params.items():
        if name in ("concentration", "shared_scale"):
            result[name] = value
        elif name == "log_levels":
            result[name] = np.take_along_axis(value, order[..., None, :], axis=-1)
        else:
            index = order.reshape(order.shape + (1,) * (value.ndim - order.ndim))
            result[name] = np.take_along_axis(value, index, axis=order.ndim - 1)
    return result
