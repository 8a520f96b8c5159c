"""Many Gibbs sweeps in one call. On a small table Python would cost more than the sweep."""

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import kernel
from mixmodels.kernels.components import (
    conditional_scatter,
    draw_covariances,
    draw_means,
    draw_shared_scale,
)
from mixmodels.kernels.discrete import draw_concentration, draw_levels, draw_weights
from mixmodels.kernels.gaussian_rows import draw_rows
from mixmodels.kernels.records import (
    STICKS,
    ComponentPrior,
    DiscretePrior,
    GaussianState,
    Latents,
    Rows,
    Trace,
)
from mixmodels.kernels.stick_moves import move_labels
from mixmodels.kernels.trace import record


@kernel
def run_sweeps(
    rows: Rows,
    state: GaussianState,
    latents: Latents,
    prior: ComponentPrior,
    discrete: DiscretePrior,
    flat: Array,
    trace: Trace,
    slots: Array,
    rng: np.random.Generator,
) -> None:
    """One sweep for each of `slots`, recorded there unless it is negative.

    `state` is made of views of `flat`. The blocks run in the order of `Mixture.blocks`.
    """
    log_weights, log_levels, concentration, mu, cov, shared_scale = state
    for slot in slots:
        stats = draw_rows(rows, state, latents, rng)
        if slot >= 0:
            record(trace, slot, flat, stats, latents)
        count, level_counts = stats.count, stats.level_counts
        draw_weights(count, level_counts, log_weights, log_levels, concentration, discrete, rng)
        if discrete.law == STICKS:
            draw_concentration(log_weights, concentration, discrete, rng)
        draw_levels(level_counts, log_levels, discrete, rng)
        draw_means(stats, mu, cov, prior, rng)
        draw_covariances(
            count, conditional_scatter(stats, mu, shared_scale, prior), cov, prior, rng
        )
        draw_shared_scale(cov, shared_scale, prior, rng)
        if discrete.law == STICKS:
            move_labels(latents, count, state, prior, discrete, rng)
