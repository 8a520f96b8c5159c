"""The multinomial logit regression of the labels on a design matrix: its mode, and a Gibbs step.

Shapes use n rows, K components and q terms. Every component has coefficients of its own, so only
their differences affect the likelihood. They have independent normal priors with mean zero.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inner, kernel, leaf
from mixmodels.kernels.matrices import cholesky, perturbed_solution

# The prior sd of a coefficient, for a standardised covariate. A log odds ratio between two
# components then has an sd of 2.8: wide, yet enough to keep a separated one finite.
PRIOR_SD = 2.0
# Newton's method stops after a step that could gain no more than this in log density. It converges
# quadratically, so the mode then does not depend on where the search began, as the Gibbs step
# needs.
_NEWTON_TOLERANCE = 1e-9
_MOST_NEWTON_STEPS = 200
# The degrees of freedom of the t that guides the Gibbs step. Fewer suit a skewed conditional
# better, and a normal one worse.
_GUIDE_DF = 20.0


@leaf
def _score_row(coefficients: Array, terms: Array, scores: Array, probabilities: Array) -> float:
    """Fill a row's `scores` and `probabilities` (K,), and return their normalising constant."""
    largest = -math.inf
    for k in range(len(scores)):
        score = 0.0
        for j in range(len(terms)):
            score += coefficients[k, j] * terms[j]
        scores[k] = score
        largest = max(largest, score)
    total = 0.0
    for k in range(len(scores)):
        scores[k] -= largest
        probabilities[k] = math.exp(scores[k])
        total += probabilities[k]
    for k in range(len(scores)):
        probabilities[k] /= total
    return total


@kernel
def log_probabilities(coefficients: Array, design: Array) -> Array:
    """(n, K): each row's log probability of each component."""
    logs = np.zeros((len(design), len(coefficients)))
    probabilities = np.zeros(len(coefficients))
    for row in range(len(design)):
        log_total = math.log(_score_row(coefficients, design[row], logs[row], probabilities))
        for k in range(len(coefficients)):
            logs[row, k] -= log_total
    return logs


@kernel
def gradient_and_information(
    coefficients: Array, design: Array, counts: Array
) -> tuple[Array, Array]:
    """Of the log likelihood of `counts` (n, K). Their shapes are (K, q) and (K q, K q)."""
    n_components, q = coefficients.shape
    gradient = np.zeros((n_components, q))
    # By pair of components, and then by pair of terms, so that the innermost loop is a long one.
    sums = np.zeros((n_components, n_components, q * q))
    products = np.zeros(q * q)
    scores = np.zeros(n_components)
    probabilities = np.zeros(n_components)
    for row in range(len(design)):
        terms = design[row]
        _score_row(coefficients, terms, scores, probabilities)
        weight = 0.0
        for k in range(n_components):
            weight += counts[row, k]
        for i in range(q):
            for j in range(q):
                products[i * q + j] = terms[i] * terms[j]
        for k in range(n_components):
            expected = weight * probabilities[k]
            for j in range(q):
                gradient[k, j] += (counts[row, k] - expected) * terms[j]
            for other in range(k):
                factor = expected * probabilities[other]
                for at in range(q * q):
                    sums[k, other, at] += factor * products[at]

    # The probabilities add up to one, so a diagonal block is minus the sum of the others.
    information = np.zeros((n_components * q, n_components * q))
    for k in range(n_components):
        for other in range(k):
            for i in range(q):
                for j in range(q):
                    entry = sums[k, other, i * q + j]
                    information[k * q + i, other * q + j] = -entry
                    information[other * q + i, k * q + j] = -entry
                    information[k * q + i, k * q + j] += entry
                    information[other * q + i, other * q + j] += entry
    return gradient, information


@kernel
def add_prior(coefficients: Array, gradient: Array, information: Array) -> None:
    n_components, q = coefficients.shape
    for k in range(n_components):
        for j in range(q):
            gradient[k, j] -= coefficients[k, j] / PRIOR_SD**2
            information[k * q + j, k * q + j] += 1.0 / PRIOR_SD**2


@kernel
def safe_step(gradient: Array, information: Array, reaches: Array) -> Array:
    """Newton's step (K, q), shortened so that the objective cannot fall.

    If the step changes no row's log odds by more than d, then the share log(1 + d) / d of it is
    safe (Bach, 2010). `reaches` (q,) are the terms' largest absolute values.
    """
    n_components, q = gradient.shape
    step = gradient.copy()
    perturbed_solution(cholesky(information), step.reshape(step.size), np.zeros(step.size))
    largest_change = 0.0
    for j in range(q):
        lowest = highest = step[0, j]
        for k in range(n_components):
            lowest = min(lowest, step[k, j])
            highest = max(highest, step[k, j])
        largest_change += (highest - lowest) * reaches[j]
    share = math.log1p(largest_change) / largest_change if largest_change > 0.0 else 1.0
    for k in range(n_components):
        for j in range(q):
            step[k, j] *= share
    return step


@inner
def _mode(start: Array, design: Array, labels: Array, reaches: Array) -> tuple[Array, Array]:
    """The conditional's mode, and the Cholesky factor of its information there."""
    n_components, q = start.shape
    counts = np.zeros((len(labels), n_components))
    for row in range(len(labels)):
        counts[row, labels[row]] = 1.0
    mode = start.copy()
    information = np.zeros((0, 0))
    for _ in range(_MOST_NEWTON_STEPS):
        gradient, information = gradient_and_information(mode, design, counts)
        add_prior(mode, gradient, information)
        step = safe_step(gradient, information, reaches)
        gain = 0.0
        for k in range(n_components):
            for j in range(q):
                mode[k, j] += step[k, j]
                gain += step[k, j] * gradient[k, j]
        if not gain > _NEWTON_TOLERANCE:
            break
    return mode, cholesky(information)


@inner
def _log_ratio(coefficients: Array, distance: float, design: Array, labels: Array) -> float:
    """The conditional's log density less the guide's, at a squared `distance` from the mode."""
    total = (_GUIDE_DF + coefficients.size) / 2 * math.log1p(distance / _GUIDE_DF)
    logs = log_probabilities(coefficients, design)
    for row in range(len(labels)):
        total += logs[row, labels[row]]
    for value in coefficients.flat:
        total -= value * value / (2 * PRIOR_SD**2)
    return total


@leaf
def _squared_distance(away: Array, root: Array) -> float:
    """away' root root' away"""
    total = 0.0
    for j in range(len(away)):
        white = 0.0
        for i in range(j, len(away)):
            white += root[i, j] * away[i]
        total += white * white
    return total


@kernel
def draw_coefficients(
    coefficients: Array, design: Array, labels: Array, reaches: Array, rng: np.random.Generator
) -> None:
    """Update the coefficients given the labels, by a generalised elliptical slice step.

    A t about the mode guides the step (Nishihara, Murray and Adams, 2014). The step always moves,
    and is nearly an independent draw where the conditional is nearly normal.
    """
    size = coefficients.size
    values = coefficients.reshape(size)
    by_component, root = _mode(coefficients, design, labels, reaches)
    mode = by_component.reshape(size)
    present = np.zeros(size)
    for i in range(size):
        present[i] = values[i] - mode[i]
    distance = _squared_distance(present, root)
    level = _log_ratio(coefficients, distance, design, labels) - rng.standard_exponential()

    # The t is a normal with a random variance, which is drawn given the present state.
    sd = math.sqrt((_GUIDE_DF + distance) / (2 * rng.standard_gamma((_GUIDE_DF + size) / 2)))
    noise = np.zeros(size)
    for i in range(size):
        noise[i] = sd * rng.standard_normal()
    other = np.zeros(size)
    perturbed_solution(root, other, noise)

    # Try points on the ellipse through both, in a bracket that shrinks towards the present one.
    away = np.zeros(size)
    angle = 2 * math.pi * rng.random()
    lower = angle - 2 * math.pi
    upper = angle
    while True:
        for i in range(size):
            away[i] = present[i] * math.cos(angle) + other[i] * math.sin(angle)
            values[i] = mode[i] + away[i]
        ratio = _log_ratio(coefficients, _squared_distance(away, root), design, labels)
        if not ratio < level:  # a NaN ends it too, and is caught later
            return
        if angle < 0.0:
            lower = angle
        else:
            upper = angle
        angle = lower + (upper - lower) * rng.random()
