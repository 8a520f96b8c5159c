"""The three laws for the weights: one Dirichlet vector, sticks, and one vector for each class."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.kernels import discrete
from mixmodels.kernels.records import DiscretePrior, Statistics
from mixmodels.mixtures.parts import Block, Objective, Part, Sweep, Variables
from mixmodels.tables.layout import Layout, plain_labels


def log_shares(counts: Array, axis: int = -1) -> Array:
    """The logs of counts over their sum. None is zero, so an unseen case stays possible."""
    counts = np.maximum(counts, 1e-12)
    return np.log(counts / counts.sum(axis, keepdims=True))


def safe_log(probabilities: Array) -> Array:
    return np.log(np.maximum(probabilities, 1e-300))


def stick_logits(log_weights: Array) -> Array:
    """logit(v_k) = log w_k - log(sum of the later weights)."""
    later = np.logaddexp.accumulate(log_weights[..., :0:-1], axis=-1)[..., ::-1]
    return log_weights[..., :-1] - later


def _stick_log_weights(logits: Array) -> Array:
    log_weights = np.zeros((*logits.shape[:-1], logits.shape[-1] + 1))
    log_weights[..., 1:] = -np.cumsum(np.logaddexp(0.0, logits), axis=-1)
    log_weights[..., :-1] -= np.logaddexp(0.0, -logits)
    return log_weights


@dataclass(frozen=True, eq=False)
class DirichletWeights(Part):
    layout: Layout
    n_components: int
    prior: DiscretePrior

    def _draw(self, sweep: Sweep) -> None:
        params, stats = sweep.params, sweep.stats
        discrete.draw_weights(
            stats.count,
            stats.level_counts,
            params["log_weights"],
            params["log_levels"],
            params["concentration"],
            self.prior,
            sweep.rng,
        )

    def blocks(self) -> Iterator[Block]:
        yield Block("weights", ("weights",), self._draw)

    def maximise(self, stats: Statistics, params: Parameters, objective: Objective) -> bool:
        params["log_weights"] = log_shares(
            stats.count + objective.use_prior * self.prior.weight_count
        )
        return False

    def log_prior(self, params: Parameters) -> float:
        return self.prior.weight_count * params["log_weights"].sum()

    def n_parameters(self, objective: Objective) -> int:
        return self.n_components - 1

    def export(self, params: Parameters) -> Variables:
        return {"weights": (("component",), np.exp(params["log_weights"]))}

    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        params["log_weights"] = safe_log(variables["weights"])


class StickWeights(DirichletWeights):
    """Truncated stick-breaking, with a gamma prior on the concentration."""

    def _draw_concentration(self, sweep: Sweep) -> None:
        params = sweep.params
        discrete.draw_concentration(
            params["log_weights"], params["concentration"], self.prior, sweep.rng
        )

    def blocks(self) -> Iterator[Block]:
        yield Block("weights", ("stick_logits",), self._draw)
        yield Block("concentration", ("concentration",), self._draw_concentration)

    def maximise(self, stats: Statistics, params: Parameters, objective: Objective) -> bool:
        if not objective.use_prior:
            return super().maximise(stats, params, objective)
        later = np.cumsum(stats.count[:0:-1])[::-1]
        shape = self.prior.concentration_shape + self.n_components - 1
        concentration = params["concentration"]
        for _ in range(10):  # the two modes pull on each other, and a round costs no pass
            log_weights = _stick_log_weights(
                np.log((1 + stats.count[:-1]) / (concentration + later))
            )
            concentration = shape / (self.prior.concentration_rate - log_weights[-1:])
        params.update(log_weights=log_weights, concentration=concentration)
        return False

    def log_prior(self, params: Parameters) -> float:
        log_weights, concentration = params["log_weights"], params["concentration"][0]
        shape = self.prior.concentration_shape + self.n_components - 1
        rate = self.prior.concentration_rate - log_weights[-1]
        log_sticks = -np.logaddexp(0.0, -stick_logits(log_weights))
        return log_sticks.sum() + shape * np.log(concentration) - rate * concentration

    def export(self, params: Parameters) -> Variables:
        return super().export(params) | {
            "stick_logits": (("stick",), stick_logits(params["log_weights"])),
            "concentration": ((), params["concentration"][..., 0]),
        }

    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        params["log_weights"] = _stick_log_weights(variables["stick_logits"])
        params["concentration"] = np.array(variables["concentration"])[..., None]

    def coordinates(self) -> dict[str, Any]:
        return {"stick": range(self.n_components - 1)}


class ClassWeights(DirichletWeights):
    """p(class) p(component | class), stored as p(component) p(class | component)."""

    @property
    def n_classes(self) -> int:
        return len(self.layout.levels[0])

    def _split(self, params: Parameters) -> tuple[Array, Array]:
        """log p(class) and log p(component | class)."""
        joint = params["log_levels"][..., : self.n_classes, :] + params["log_weights"][..., None, :]
        log_classes = np.logaddexp.reduce(joint, axis=-1)
        return log_classes, joint - log_classes[..., None]

    def _join(self, log_classes: Array, log_weights: Array, params: Parameters) -> None:
        joint = log_classes[..., None] + log_weights
        params["log_weights"] = np.logaddexp.reduce(joint, axis=-2)
        params["log_levels"][..., : self.n_classes, :] = joint - params["log_weights"][..., None, :]

    def blocks(self) -> Iterator[Block]:
        yield Block("weights", ("weights", "class_probs"), self._draw)

    def maximise(self, stats: Statistics, params: Parameters, objective: Objective) -> bool:
        labelled = stats.level_counts[: self.n_classes]
        unlabelled = stats.count - labelled.sum(0)
        counts = labelled + unlabelled * np.exp(params["log_levels"][: self.n_classes])
        log_classes = log_shares(counts.sum(1) + objective.use_prior * self.prior.class_count)
        log_weights = log_shares(counts + objective.use_prior * self.prior.weight_count)
        self._join(log_classes, log_weights, params)
        return False

    def log_prior(self, params: Parameters) -> float:
        log_classes, log_weights = self._split(params)
        return (
            self.prior.class_count * log_classes.sum() + self.prior.weight_count * log_weights.sum()
        )

    def n_parameters(self, objective: Objective) -> int:
        return self.n_classes * self.n_components - 1

    def export(self, params: Parameters) -> Variables:
        log_classes, log_weights = self._split(params)
        return {
            "weights": (("class", "component"), np.exp(log_weights)),
            "class_probs": (("class",), np.exp(log_classes)),
        }

    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        self._join(safe_log(variables["class_probs"]), safe_log(variables["weights"]), params)

    def coordinates(self) -> dict[str, Any]:
        return {"class": plain_labels(self.layout.levels[0])}
