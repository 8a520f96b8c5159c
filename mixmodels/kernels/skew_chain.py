"""Many skew-normal sweeps in one call. They mix slowly, so a run makes many for each draw."""

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import kernel
from mixmodels.kernels.components import draw_covariances, draw_shared_scale
from mixmodels.kernels.discrete import draw_levels, draw_weights
from mixmodels.kernels.records import (
    ComponentPrior,
    DiscretePrior,
    Latents,
    Predictions,
    Rows,
    SkewState,
    Trace,
)
from mixmodels.kernels.skew_components import (
    draw_regression,
    error_scatter,
    move_skewness,
    skew_statistics,
)
from mixmodels.kernels.skew_rows import draw_rows
from mixmodels.kernels.trace import record


@kernel
def run_sweeps(
    rows: Rows,
    state: SkewState,
    latents: Latents,
    prior: ComponentPrior,
    skew_precision: Array,
    discrete: DiscretePrior,
    flat: Array,
    trace: Trace,
    slots: Array,
    rng: np.random.Generator,
) -> None:
    """As `gaussian_chain.run_sweeps`."""
    log_weights, log_levels, concentration, location, skew, scale, shared_scale = state
    empty = np.zeros((0, 0))
    for slot in slots:
        draw_rows(rows, state, latents, empty, Predictions(np.zeros(0), empty, empty), rng)
        stats = skew_statistics(state, latents)
        if slot >= 0:
            record(trace, slot, flat, stats, latents)
        count, level_counts = stats.count, stats.level_counts
        draw_weights(count, level_counts, log_weights, log_levels, concentration, discrete, rng)
        draw_levels(level_counts, log_levels, discrete, rng)
        draw_regression(stats, state, prior, skew_precision, rng)
        draw_covariances(
            count, error_scatter(stats, location, skew, shared_scale), scale, prior, rng
        )
        draw_shared_scale(scale, shared_scale, prior, rng)
        move_skewness(latents, state, prior, skew_precision, rng)
