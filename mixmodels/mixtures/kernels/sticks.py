"""Metropolis moves that reorder the components of any family under stick-breaking weights.

Sorting by weight, as in Algorithm 1 of Masmela-Caita, Paiva Galletti and Prates, would change the
target, because stick-breaking weights are not exchangeable (Papaspiliopoulos and Roberts 2008).
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import kernel, leaf
from mixmodels.mixtures.kernels.discrete import STICKS, DiscretePrior, draw_sticks


@leaf
def log_partition_prior(count: Array, concentration: float) -> float:
    """log p(labels | concentration)."""
    later, total = count[len(count) - 1], 0.0
    for k in range(len(count) - 2, -1, -1):
        if count[k] > 0.0:
            total += math.log(concentration) + math.lgamma(1.0 + count[k])
            total += math.lgamma(concentration + later)
            total -= math.lgamma(1.0 + concentration + later + count[k])
        elif later > 0.0:
            total += math.log(concentration / (concentration + later))
        later += count[k]
    return total


@kernel
def reorder(
    labels: Array,
    count: Array,
    flat: Array,
    owned: Array,
    log_weights: Array,
    concentration: Array,
    prior: DiscretePrior,
    rng: np.random.Generator,
) -> None:
    """Swap neighbours and move the concentration, with the sticks integrated out; then draw them.

    `owned` (K, entries) says where each component's parameters stand in `flat`.
    """
    if prior.law != STICKS:
        return
    current = log_partition_prior(count, concentration[0])
    place, carried = np.zeros(len(count), np.int64), len(count) - 1
    for k in range(len(count) - 1, 0, -1):
        count[k], count[k - 1] = count[k - 1], count[k]
        trial = (
            math.nan if count[k] == count[k - 1] else log_partition_prior(count, concentration[0])
        )
        if current - trial < rng.standard_exponential():
            current, place[k - 1] = trial, k
            for i in range(owned.shape[1]):
                flat[owned[k, i]], flat[owned[k - 1, i]] = flat[owned[k - 1, i]], flat[owned[k, i]]
        else:
            count[k], count[k - 1] = count[k - 1], count[k]
            place[carried], carried = k, k - 1
    place[carried] = 0
    for row in range(len(labels)):
        labels[row] = place[labels[row]]

    # Given many sticks the concentration hardly moves; given the labels alone it moves freely.
    log_change = rng.standard_normal()
    proposed = concentration[0] * math.exp(log_change)
    log_ratio = log_partition_prior(count, proposed) - current
    log_ratio += prior.concentration_shape * log_change
    log_ratio -= prior.concentration_rate * (proposed - concentration[0])
    if -log_ratio < rng.standard_exponential():
        concentration[0] = proposed
    draw_sticks(count, concentration[0], log_weights, rng)
