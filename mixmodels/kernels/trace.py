"""Writing one sweep into a chain's trace."""

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import kernel
from mixmodels.kernels.records import Latents, Statistics, Trace


@kernel
def record(trace: Trace, slot: int, flat: Array, stats: Statistics, latents: Latents) -> None:
    for i in range(len(flat)):
        trace.parameters[slot, i] = flat[i]
    for k in range(len(stats.count)):
        trace.counts[slot, k] = stats.count[k]
    trace.loglik[slot] = stats.loglik[0]
    for i in range(trace.labels.shape[1]):
        trace.labels[slot, i] = latents.labels[trace.row_at[i]]
        for j in range(trace.half_normals.shape[2]):
            trace.half_normals[slot, i, j] = latents.half_normals[trace.row_at[i], j]
    for i in range(trace.cells.shape[1]):
        trace.cells[slot, i] = latents.completed[trace.cell_at[i, 0], trace.cell_at[i, 1]]
