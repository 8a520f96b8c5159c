"""Categorical columns: independent within a component, each with a Dirichlet prior."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.kernels.records import Statistics
from mixmodels.mixtures.declarations import Space, Variable, Variables
from mixmodels.mixtures.kernels import discrete
from mixmodels.mixtures.parts import Block, Objective, Part, Sweep
from mixmodels.mixtures.weights import LEAST_COUNT, safe_log
from mixmodels.tables.kinds import Category
from mixmodels.tables.labels import name_stems, plain_labels

_LOG_OF_ZERO = -1e300  # finite, so that multiplying it by zero gives no NaN


class Names(NamedTuple):
    """The public names of a categorical column's variables."""

    probs: str
    dimension: str
    observed: str
    unobserved: str


@dataclass(frozen=True, eq=False)
class CategoricalColumns(Part):
    """The probabilities of every categorical column's levels, in every component."""

    prior: discrete.DiscretePrior
    target: Category | None  # its probabilities belong to the weights

    parameters = (Variable("log_levels", ("level", "component"), space=Space.LOGS),)

    @cached_property
    def names(self) -> dict[Category, Names]:
        """The public names for each column, which end in a cleaned form of its label."""
        columns = self.layout.categorical
        stems = name_stems(column.label for column in columns)
        names = {}
        for column, stem in zip(columns, stems, strict=True):
            if column is self.target:
                names[column] = Names("class_probs", "class", "class_observed", "class_unobserved")
            else:
                roles = ("probs", "level", "observed", "unobserved")
                names[column] = Names(*(f"{role}_{stem}" for role in roles))
        return names

    @cached_property
    def features(self) -> dict[Category, Names]:
        """The `names` of all columns but a classifier's target."""
        return {column: names for column, names in self.names.items() if column is not self.target}

    def probabilities(self, params: Parameters, column: Category) -> Array:
        """The probabilities of a column's levels, with shape (..., component, level)."""
        return np.exp(params["log_levels"][..., column.span, :]).swapaxes(-1, -2)

    def with_scores(
        self, params: Parameters, codes: Array, scores: Array
    ) -> tuple[Parameters, Array]:
        """Parameters and codes that add `scores` (n, K) to each row's log weights.

        They have one more categorical column, in which every row has a level of its own.
        """
        levels = len(params["log_levels"]) + np.arange(len(scores), dtype=np.int32)
        log_levels = np.vstack([params["log_levels"], np.maximum(scores, _LOG_OF_ZERO)])
        log_levels = np.ascontiguousarray(log_levels)
        return params | {"log_levels": log_levels}, np.column_stack([codes, levels])

    def pin(self, params: Parameters, codes: Array, labels: Array) -> tuple[Parameters, Array]:
        """Parameters and codes that allow each row no other label than its present one."""
        is_present = labels[:, None] == np.arange(self.n_components)
        return self.with_scores(params, codes, np.where(is_present, 0.0, -np.inf))

    def _log_shares(self, counts: Array) -> Array:
        """As `log_shares` within each column, for the `counts` (L, K) of all their levels."""
        starts = self.layout.level_starts
        counts = np.maximum(counts, LEAST_COUNT)
        totals = np.add.reduceat(counts, starts[:-1], axis=0)
        return np.log(counts / totals.repeat(np.diff(starts), axis=0))

    def repair(self, params: Parameters) -> None:
        if self.names:
            params["log_levels"] = self._log_shares(np.exp(params["log_levels"]))

    def _draw(self, sweep: Sweep) -> None:
        log_levels = sweep.params["log_levels"]
        discrete.draw_levels(sweep.stats.level_counts, log_levels, self.prior, sweep.rng)

    def blocks(self) -> Iterator[Block]:
        if self.features:
            yield Block(
                "levels", tuple(names.probs for names in self.features.values()), self._draw
            )

    def draw_codes(self, params: Parameters, labels: Array, rng: np.random.Generator) -> Array:
        """Draw a level of every column for rows with these labels."""
        codes = np.empty((len(labels), len(self.names)), np.int32)
        for j, column in enumerate(self.names):
            # Offsetting each component's distribution function lets one search serve all rows.
            steps = np.cumsum(self.probabilities(params, column), axis=1)
            steps = steps / steps[:, -1:] + np.arange(len(steps))[:, None]
            n_levels = steps.shape[1]
            places = np.searchsorted(steps.ravel(), labels + rng.random(len(labels)), side="right")
            levels = places - labels * n_levels
            codes[:, j] = column.first_code + np.minimum(levels, n_levels - 1)
        return codes

    def maximise(self, stats: Statistics, params: Parameters, objective: Objective) -> bool:
        if not self.features:
            return False
        counts = stats.level_counts[: self.layout.level_starts[-1]]
        if objective.use_prior:
            counts = counts + self.prior.level_counts[:, None]
        first = next(iter(self.features)).first_code  # any levels before it are a target's
        params["log_levels"][first:] = self._log_shares(counts)[first:]
        return False

    def log_prior(self, params: Parameters) -> float:
        return sum(
            self.prior.level_counts[column.span] @ params["log_levels"][column.span].sum(1)
            for column in self.features
        )

    def n_parameters(self, objective: Objective) -> int:
        free = sum(len(column.levels) - 1 for column in self.features)
        return int(self.n_components * free)

    def export(self, params: Parameters) -> Variables:
        return {
            names.probs: (("component", names.dimension), self.probabilities(params, column))
            for column, names in self.features.items()
        }

    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        for column, names in self.features.items():
            logs = safe_log(variables[names.probs]).swapaxes(-1, -2)
            params["log_levels"][..., column.span, :] = logs

    def coordinates(self) -> dict[str, Any]:
        return {
            names.dimension: plain_labels(column.levels) for column, names in self.names.items()
        }
