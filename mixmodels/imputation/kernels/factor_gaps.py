"""Each row's gaps under factor analysers, from what its measured cells say of the factors.

Intervals are taken in one at a time, as in `filtering`, but each only updates the factors. A gap's
own limits thus count twice, which among many columns is slight.
"""

import math
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.families.factor.kernels import cell_mean
from mixmodels.imputation.kernels.filtering import (
    NEGLIGIBLE,
    Readout,
    are_valid_limits,
    curve_mean,
    draw_point,
)
from mixmodels.kernels.compiler import inner, kernel, leaf, signed
from mixmodels.kernels.failures import flag_failed_row
from mixmodels.kernels.intervals.truncation import (
    BUFFER_SIZE,
    LOG_MASS,
    LOWER,
    POINT,
    SHARE,
    UPPER,
    measure,
    set_log_masses,
    set_moments,
)
from mixmodels.kernels.lanes import splat, store
from mixmodels.kernels.tiles import new_vectors


class Beliefs(NamedTuple):
    """The components, and each row's factors under them, with covariance root' root."""

    mu: Array  # (K, d)
    loadings: Array  # (K, d, q)
    noise: Array  # (K, d)
    scores: Array  # (K, n)
    means: Array  # (K, n, q)
    roots: Array  # (K, n, q, q)


@leaf
def _moments(beliefs: Beliefs, k: int, row: int, j: int, white: Array) -> tuple[float, float]:
    """A latent's mean and sd. Leaves the root times its loadings in `white`."""
    root, loadings, variance = beliefs.roots[k, row], beliefs.loadings[k, j], beliefs.noise[k, j]
    for a in range(len(white)):
        value = 0.0
        for b in range(len(white)):
            value += root[a, b] * loadings[b]
        white[a], variance = value, variance + value * value
    return cell_mean(beliefs.mu, beliefs.loadings, k, j, beliefs.means[k, row]), math.sqrt(variance)


@leaf
def _log_mass(limits: Array, mean: float, sd: float, buffer: Array) -> float:
    store(buffer, LOWER, splat((limits[0] - mean) / sd))
    store(buffer, UPPER, splat((limits[1] - mean) / sd))
    measure(buffer, signed(1), limits[1] - limits[0] < math.inf)
    set_log_masses(buffer, signed(1))
    return buffer[LOG_MASS, 0]


@inner
def _condition(limits: Array, beliefs: Beliefs, row: int, buffer: Array) -> None:
    """Take in a row's intervals, by Potter's update of the root. Its scores become weights,
    which are NaN after a failure."""
    scores, q = beliefs.scores[:, row], beliefs.means.shape[2]
    white, gain, best, total = np.zeros(q), np.zeros(q), -math.inf, 0.0
    for k in range(len(scores)):
        root = beliefs.roots[k, row]
        for j in range(len(limits)):
            if not limits[j, 0] < limits[j, 1] or (
                limits[j, 0] == -math.inf and limits[j, 1] == math.inf
            ):
                continue
            mean, sd = _moments(beliefs, k, row, j, white)
            scores[k] += _log_mass(limits[j], mean, sd, buffer)
            set_moments(buffer, signed(1))
            lost = (1.0 - buffer[SHARE, 0]) / (sd * sd)
            step = lost / (1.0 + math.sqrt(max(1.0 - lost * (sd * sd - beliefs.noise[k, j]), 0.0)))
            for b in range(q):
                gain[b] = 0.0
                for a in range(q):
                    gain[b] += root[a, b] * white[a]
                beliefs.means[k, row, b] += gain[b] * buffer[POINT, 0] / sd
            for a in range(q):
                for b in range(q):
                    root[a, b] -= step * white[a] * gain[b]
        best = max(best, scores[k])
    for k in range(len(scores)):
        scores[k] = math.exp(scores[k] - best)
        total += scores[k]
    if not are_valid_limits(limits):
        total = math.nan
    for k in range(len(scores)):
        scores[k] /= total


@kernel
def add_answers(
    limits: Array, wanted: Array, beliefs: Beliefs, readout: Readout, out: Array
) -> None:
    """As in `filtering`. One column's latents are taken as independent."""
    buffer, white = new_vectors(signed(BUFFER_SIZE)), np.zeros(beliefs.means.shape[2])
    firsts, slots, boxes, curves, ends = readout
    moments = np.zeros((boxes.shape[1], 2))
    for row in range(len(limits)):
        _condition(limits[row], beliefs, row, buffer)
        mass = 0.0
        for weight in beliefs.scores[:, row]:
            mass += weight * (weight >= NEGLIGIBLE)
        for k in range(len(beliefs.mu)):
            weight = beliefs.scores[k, row]
            if weight < NEGLIGIBLE:  # a NaN is not, and goes on into the answers
                continue
            for j in range(len(curves)):
                if not wanted[row, firsts[j]]:
                    continue
                for at in range(firsts[j + 1] - firsts[j]):
                    moments[at, 0], moments[at, 1] = _moments(
                        beliefs, k, row, firsts[j] + at, white
                    )
                for slot in range(slots[j], slots[j + 1]):
                    if slots[j + 1] - slots[j] == 1:
                        own = limits[row, firsts[j]]
                        found = curve_mean(
                            moments[0, 0], moments[0, 1], own, curves[j], ends[j], buffer
                        )
                    else:
                        found = 1.0
                        for at in range(firsts[j + 1] - firsts[j]):
                            found *= math.exp(
                                _log_mass(boxes[slot, at], moments[at, 0], moments[at, 1], buffer)
                            )
                    out[row, slot] += weight / mass * found


@kernel
def draw_gaps(
    limits: Array, wanted: Array, beliefs: Beliefs, out: Array, rng: np.random.Generator
) -> None:
    """Set the `wanted` latents of `out` (n, draws, d)."""
    buffer, factors = new_vectors(signed(BUFFER_SIZE)), np.zeros(beliefs.means.shape[2])
    for row in range(len(limits)):
        _condition(limits[row], beliefs, row, buffer)
        for draw in range(out.shape[1]):
            rest, k = rng.random(), signed(0)
            for other in range(len(beliefs.mu) - 1):
                rest -= beliefs.scores[other, row]
                k += rest >= 0.0
            for b in range(len(factors)):
                factors[b] = beliefs.means[k, row, b]
            for a in range(len(factors)):
                noise = rng.standard_normal()
                for b in range(len(factors)):
                    factors[b] += beliefs.roots[k, row, a, b] * noise
            for j in range(out.shape[2]):
                if wanted[row, j]:
                    mean, sd = (
                        cell_mean(beliefs.mu, beliefs.loadings, k, j, factors),
                        math.sqrt(beliefs.noise[k, j]),
                    )
                    lower, upper = limits[row, j, 0], limits[row, j, 1]
                    point = draw_point((lower - mean) / sd, (upper - mean) / sd, buffer, rng)
                    out[row, draw, j] = min(max(mean + sd * point, lower), upper)
            flag_failed_row(beliefs.scores[0, row], out[row], draw)
