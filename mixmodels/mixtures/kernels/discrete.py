"""The conditionals of the weights, under each law, and of the categorical columns.

All are kept in logs: the last of twenty sticks, or a sparse Dirichlet weight, underflows.
"""

import math
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel, leaf
from mixmodels.kernels.failures import draw_gamma

DIRICHLET, STICKS, PER_CLASS = range(3)


class DiscretePrior(NamedTuple):
    """The law of the weights, and Dirichlet priors on each categorical column's levels."""

    law: int
    level_starts: Array  # (c + 1,); with one weight vector per class, the class is column 0
    level_counts: Array  # (L,)
    weight_count: float
    class_count: float
    concentration_shape: float
    concentration_rate: float


@leaf
def _log_gamma_draw(shape: float, rng: np.random.Generator) -> float:
    if shape >= 1.0:
        return math.log(draw_gamma(shape, rng))
    return math.log(draw_gamma(shape + 1.0, rng)) - rng.standard_exponential() / shape


@leaf
def log_add(left: float, right: float) -> float:
    return max(left, right) + math.log1p(math.exp(-abs(left - right)))


@leaf
def log_total(logs: Array) -> float:
    largest, total = -math.inf, 0.0
    for value in logs:
        largest = max(largest, value)
    for value in logs:
        total += math.exp(value - largest)
    return largest + math.log(total)


@leaf
def _to_log_dirichlet(shapes: Array, rng: np.random.Generator) -> None:
    """Replace Dirichlet parameters by the logs of a draw."""
    for i in range(len(shapes)):
        shapes[i] = _log_gamma_draw(shapes[i], rng)
    total = log_total(shapes)
    for i in range(len(shapes)):
        shapes[i] -= total


@leaf
def draw_dirichlet(
    count: Array, log_weights: Array, prior: DiscretePrior, rng: np.random.Generator
) -> None:
    for k in range(len(count)):
        log_weights[k] = prior.weight_count + count[k]
    _to_log_dirichlet(log_weights, rng)


@leaf
def draw_sticks(
    count: Array, concentration: float, log_weights: Array, rng: np.random.Generator
) -> None:
    later = log_rest = 0.0
    for k in range(len(count)):
        later += count[k]
    for k in range(len(count) - 1):
        later -= count[k]
        taken = _log_gamma_draw(1.0 + count[k], rng)
        left = _log_gamma_draw(concentration + later, rng)
        total = log_add(taken, left)
        log_weights[k] = log_rest + (taken - total)
        log_rest += left - total
    log_weights[len(count) - 1] = log_rest


@inner
def _draw_class_weights(
    count: Array,
    level_counts: Array,
    log_weights: Array,
    log_levels: Array,
    prior: DiscretePrior,
    rng: np.random.Generator,
) -> None:
    """Zhang and Everson (2004), equations 25 and 26, after drawing the unlabelled rows' classes.

    The joint of class and component is stored as p(component) and p(class | component), which
    lets the row kernels treat the class as one more categorical column.
    """
    n_classes, n_components = prior.level_starts[1], len(count)
    joint, classes = np.zeros((n_classes, n_components)), np.zeros(n_classes)
    for k in range(n_components):
        unlabelled = count[k]
        for c in range(n_classes):
            joint[c, k] = level_counts[c, k]
            unlabelled -= level_counts[c, k]
        n_unlabelled = int(unlabelled + 0.5) if math.isfinite(unlabelled) else 0
        for _ in range(n_unlabelled):
            rest, c = rng.random() - math.exp(log_levels[0, k]), 0
            while rest >= 0.0 and c < n_classes - 1:
                c += 1
                rest -= math.exp(log_levels[c, k])
            joint[c, k] += 1.0
    for c in range(n_classes):
        classes[c] = prior.class_count
        for k in range(n_components):
            classes[c] += joint[c, k]
            joint[c, k] += prior.weight_count
        _to_log_dirichlet(joint[c], rng)
    _to_log_dirichlet(classes, rng)
    for k in range(n_components):
        log_weights[k] = classes[0] + joint[0, k]
        for c in range(1, n_classes):
            log_weights[k] = log_add(log_weights[k], classes[c] + joint[c, k])
        for c in range(n_classes):
            log_levels[c, k] = classes[c] + joint[c, k] - log_weights[k]


@kernel
def draw_weights(
    count: Array,
    level_counts: Array,
    log_weights: Array,
    log_levels: Array,
    concentration: Array,
    prior: DiscretePrior,
    rng: np.random.Generator,
) -> None:
    if prior.law == DIRICHLET:
        draw_dirichlet(count, log_weights, prior, rng)
    elif prior.law == STICKS:
        draw_sticks(count, concentration[0], log_weights, rng)
    else:
        _draw_class_weights(count, level_counts, log_weights, log_levels, prior, rng)


@kernel
def draw_concentration(
    log_weights: Array, concentration: Array, prior: DiscretePrior, rng: np.random.Generator
) -> None:
    if prior.law == STICKS:
        shape = prior.concentration_shape + len(log_weights) - 1
        concentration[0] = draw_gamma(shape, rng) / (prior.concentration_rate - log_weights[-1])


@kernel
def draw_levels(
    level_counts: Array, log_levels: Array, prior: DiscretePrior, rng: np.random.Generator
) -> None:
    """Each categorical column's probabilities in each component, given its observed cells."""
    starts = prior.level_starts
    for column in range(1 if prior.law == PER_CLASS else 0, len(starts) - 1):
        first = starts[column]
        shapes = np.zeros(starts[column + 1] - first)
        for k in range(log_levels.shape[1]):
            for i in range(len(shapes)):
                shapes[i] = prior.level_counts[first + i] + level_counts[first + i, k]
            _to_log_dirichlet(shapes, rng)
            for i in range(len(shapes)):
                log_levels[first + i, k] = shapes[i]
