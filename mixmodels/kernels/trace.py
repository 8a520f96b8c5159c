"""A chain's draws, and writing one sweep into them."""

from typing import NamedTuple

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import kernel
from mixmodels.kernels.records import Latents, Rows, Statistics


class Trace(NamedTuple):
    """The draws of one chain. The last five fields are empty when latents are not kept."""

    parameters: Array  # (draws, all parameters laid end to end)
    counts: Array  # (draws, K)
    loglik: Array  # (draws,)
    labels: Array  # (draws, n) int16, in the table's order
    cells: Array  # (draws, missing cells), in the table's row-major order
    extras: Array  # (draws, n, as many as a row has)
    row_at: Array  # (n,) where each of the table's rows stands in `Latents`
    cell_at: Array  # (missing cells, 2) likewise, with the column


class Run(NamedTuple):
    """What a family's compiled chain works on. It makes one sweep for each of `slots`."""

    rows: Rows
    latents: Latents
    flat: Array  # all parameters laid end to end
    owned: Array  # (K, entries) where each component's parameters stand in `flat`
    trace: Trace
    slots: Array  # where in `trace` to record each sweep, or a negative number for nowhere


@kernel
def record(trace: Trace, slot: int, flat: Array, stats: Statistics, latents: Latents) -> None:
    """Write the current state into the trace as draw number `slot`, unless that is negative."""
    if slot < 0:
        return
    for i in range(len(flat)):
        trace.parameters[slot, i] = flat[i]
    for k in range(len(stats.count)):
        trace.counts[slot, k] = stats.count[k]
    trace.loglik[slot] = stats.loglik[0]
    for i in range(trace.labels.shape[1]):
        row = trace.row_at[i]
        trace.labels[slot, i] = latents.labels[row]
        for j in range(trace.extras.shape[2]):
            trace.extras[slot, i, j] = latents.extras[row, j]
    for i in range(trace.cells.shape[1]):
        row, column = trace.cell_at[i, 0], trace.cell_at[i, 1]
        trace.cells[slot, i] = latents.completed[row, column]
