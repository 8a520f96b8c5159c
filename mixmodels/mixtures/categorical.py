"""Categorical columns: independent within a component, each with a Dirichlet prior."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.kernels import discrete
from mixmodels.kernels.records import PER_CLASS, DiscretePrior, Statistics
from mixmodels.mixtures.parts import Block, Objective, Part, Sweep, Variables
from mixmodels.mixtures.weights import log_shares, safe_log
from mixmodels.tables.layout import Layout, plain_labels


class Column(NamedTuple):
    """A categorical column's rows in `log_levels`, and the public names of its variables."""

    levels: slice
    probs: str
    dimension: str
    observed: str
    unobserved: str


@dataclass(frozen=True, eq=False)
class CategoricalColumns(Part):
    layout: Layout
    n_components: int
    prior: DiscretePrior

    @cached_property
    def columns(self) -> list[Column]:
        """All of them, a classifier's target included."""
        labels = (self.layout.labels[position] for position in self.layout.categorical)
        names = plain_labels(re.sub(r"\W+", "_", str(label)).strip("_") or "x" for label in labels)
        starts, columns = self.layout.level_starts, []
        for j, name in enumerate(names):
            public = [f"{role}_{name}" for role in ("probs", "level", "observed", "unobserved")]
            if j == 0 and self.prior.law == PER_CLASS:
                public = ["class_probs", "class", "class_observed", "class_unobserved"]
            columns.append(Column(slice(starts[j], starts[j + 1]), *public))
        return columns

    @property
    def features(self) -> list[Column]:
        """The columns whose probabilities this part owns. The target's are the weights'."""
        return self.columns[self.prior.law == PER_CLASS :]

    def _draw(self, sweep: Sweep) -> None:
        log_levels = sweep.params["log_levels"]
        discrete.draw_levels(sweep.stats.level_counts, log_levels, self.prior, sweep.rng)

    def blocks(self) -> Iterator[Block]:
        if self.features:
            yield Block("levels", tuple(column.probs for column in self.features), self._draw)

    def draw_codes(self, log_levels: Array, labels: Array, rng: np.random.Generator) -> Array:
        """A level of every column for rows with these labels."""
        codes = np.empty((len(labels), len(self.columns)), np.int32)
        for j, column in enumerate(self.columns):
            # Offsetting each component's distribution function lets one search serve all rows.
            steps = np.cumsum(np.exp(log_levels[column.levels].T), axis=1)
            steps = steps / steps[:, -1:] + np.arange(len(steps))[:, None]
            found = np.searchsorted(steps.ravel(), labels + rng.random(len(labels)), side="right")
            found -= labels * steps.shape[1]
            codes[:, j] = column.levels.start + np.minimum(found, steps.shape[1] - 1)
        return codes

    def maximise(self, stats: Statistics, params: Parameters, objective: Objective) -> bool:
        for column in self.features:
            pseudo = objective.use_prior * self.prior.level_counts[column.levels, None]
            counts = stats.level_counts[column.levels] + pseudo
            params["log_levels"][column.levels] = log_shares(counts, axis=0)
        return False

    def log_prior(self, params: Parameters) -> float:
        return sum(
            self.prior.level_counts[column.levels] @ params["log_levels"][column.levels].sum(1)
            for column in self.features
        )

    def n_parameters(self, objective: Objective) -> int:
        free = sum(column.levels.stop - column.levels.start - 1 for column in self.features)
        return int(self.n_components * free)

    def export(self, params: Parameters) -> Variables:
        return {
            column.probs: (
                ("component", column.dimension),
                np.exp(params["log_levels"][..., column.levels, :]).swapaxes(-1, -2),
            )
            for column in self.features
        }

    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        for column in self.features:
            logs = safe_log(variables[column.probs]).swapaxes(-1, -2)
            params["log_levels"][..., column.levels, :] = logs

    def coordinates(self) -> dict[str, Any]:
        pairs = zip(self.columns, self.layout.levels, strict=True)
        return {column.dimension: plain_labels(levels) for column, levels in pairs}
