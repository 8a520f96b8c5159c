"""How a kernel reports a number that is not finite, or a factorisation that fails.

It passes on a NaN, which `kernels.checks` turns into an error once Python has the result. It does
not raise, because Numba then leaks the kernel's arrays, and because a Metropolis proposal that
fails should only be rejected.

So a kernel must be safe whatever its numbers are. No index, size or end of a loop may depend on a
comparison that NaN fails, and no finite result may hide a NaN that went into it.
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import inlined

# A Cholesky pivot may be negative by this share of its diagonal entry, about the root of the
# machine precision. Rounding does that to a singular matrix. A lower pivot is a real failure.
PIVOT_TOLERANCE = 1e-8
# A pivot that is accepted is raised to at least this share of its diagonal entry, which is a few
# rounding errors. The factor can then be inverted.
LEAST_PIVOT_SHARE = 1e-15


@inlined
def flag_failed_row(evidence: float, completed: Array, row: int) -> None:
    """Make a completed row NaN unless `evidence`, which its label was drawn from, is finite.

    A label is an integer, and cannot show the failure itself. The NaN goes on into the statistics
    and the parameters, and from them into every later sweep.
    """
    if not math.isfinite(evidence):
        for column in range(completed.shape[1]):
            completed[row, column] = math.nan


@inlined
def draw_gamma(shape: float, rng: np.random.Generator) -> float:
    """A standard gamma draw. Numba's own never returns if the shape is NaN."""
    if not shape >= 0.0:  # unlike `shape < 0.0`, this is true of NaN
        return math.nan
    return rng.standard_gamma(shape)
