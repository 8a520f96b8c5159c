"""The effects of groups that a chain has not seen, given one of its draws."""

from dataclasses import replace

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.inference.gibbs import Chain
from mixmodels.inference.sources import MemorySource
from mixmodels.kernels.checks import check_finite, checked_arithmetic
from mixmodels.mixtures.effects import LABELS, LATENTS, GroupEffects
from mixmodels.mixtures.mixture import Mixture

# The effects are drawn with the gaps integrated out, so they forget their start quickly.
_SETTLING_SWEEPS = 9


@checked_arithmetic()
def draw_group_latents(
    mixture: Mixture,
    params: Parameters,
    source: MemorySource,
    shared_limits: Array,
    rng: np.random.Generator,
    n_averaged: int = 1,
) -> Array:
    """For the groups of the rows in `source`: their effects, and then their shared latents.

    `shared_limits` (groups, shared latents, 2) is what is observed of the latter. The result is one
    draw, or the mean of `n_averaged` successive ones.
    """
    assert isinstance(mixture.effects, GroupEffects)
    effects = mixture.effects.of_other_groups(shared_limits)
    n_groups = len(shared_limits)
    mean_latents = np.tile(params[LATENTS].mean(0), (n_groups, 1))
    start = params | {LATENTS: mean_latents, LABELS: np.full(n_groups, -1.0)}
    chain = Chain(replace(mixture, effects=effects), source, start, rng, 0, keeps_latents=True)
    params = chain.params
    total = np.zeros_like(mean_latents)
    for sweep in range(_SETTLING_SWEEPS + n_averaged):
        effects.draw_latents(chain.sweep_of(params, chain.rows.draw(params, rng)))
        if sweep >= _SETTLING_SWEEPS:
            total += params[LATENTS]
    check_finite(total)
    return total / n_averaged
