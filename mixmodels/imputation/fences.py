"""A second and a third chance for draws that land far beyond both the data and the mixture's bulk.

A component with a dozen rows knows its variance only roughly, so the mixture's far tails are
heavier than the data warrant. Among the many thousand cells of a set of imputations, one then lands
six or seven standard deviations out. Such a row is simply drawn again.

This is no clipping. Fences lie around the whole mixture, so they move out with a tail that is
missing. And a row that truly belongs beyond a fence lands there at every try, and stays.
"""

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.coding import Coding
from mixmodels.imputation.warps import Warp
from mixmodels.kernels.intervals.paths import Normals

REDRAWS = 2
_SDS_FROM_THE_MEAN = 5.0  # a normal passes this once in two million draws
_PAST_THE_OBSERVED = 1.0  # in latent units, which are about a standard deviation


def latent_fences(coding: Coding, normals: Normals, effects: Array | None) -> tuple[Array, Array]:
    """The lower and upper fences (d,). `effects` (groups, d) are those of any groups."""
    weights = np.exp(normals.log_weights)
    weights /= weights.sum()
    mean = weights @ normals.mu
    variance = weights @ (np.einsum("kjj->kj", normals.cov) + (normals.mu - mean) ** 2)
    if effects is not None:
        mean = mean + effects.mean(0)
        variance = variance + effects.var(0)
    # However far out the latent of a level lies, it stands for a level that occurs.
    observed = [
        column.observed_ends if isinstance(column, Warp) else (-np.inf, np.inf)
        for column in coding.columns
    ]
    lowest, highest = coding.spread(np.array(observed).T)
    reach = _SDS_FROM_THE_MEAN * np.sqrt(variance)
    lower = np.minimum(mean - reach, lowest - _PAST_THE_OBSERVED)
    upper = np.maximum(mean + reach, highest + _PAST_THE_OBSERVED)
    return lower, upper
