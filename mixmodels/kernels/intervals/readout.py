"""What the families' filters share: the question about some rows, and the way to its answers.

A filter gives each row's gaps a normal distribution under each component, in one pass that no other
row affects. It takes a row's intervals in turn. After each it replaces the other latents by the
normal with their exact mean and covariance (assumed-density filtering; Mendell and Elston 1974).
That is exact for one interval, and close for more.

The expectation of a gap is then read from those normals: the mean of a curve of its latent for a
number, and the probability of a box of its latents for each level.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import leaf, signed
from mixmodels.kernels.intervals.truncation import LOWER, POINT, SHARE, UPPER, measure, set_points
from mixmodels.kernels.lanes import WIDTH, exp, load, splat, store, sum_of_lanes

NEGLIGIBLE = 3e-4  # a responsibility below which a component is skipped, to save time
_NODES = 2 * WIDTH  # of the midpoint rule
# The rule covers the range over which twice the log density falls by this from its peak.
_TWICE_LOG_FALL = 15.0


class Question(NamedTuple):
    """Some rows, with the latents that are asked for."""

    limits: Array  # (n, p, 2), equal for a measured cell and infinite for a missing one
    wanted: Array  # (n, p). A column's latents are wanted all together, or not at all.
    offsets: Array  # (n, p) to add to every component's mean, or (n, 0) if there are none

    def take(self, rows: Any) -> "Question":
        return Question(self.limits[rows], self.wanted[rows], self.offsets[rows])


class Readout(NamedTuple):
    """How latents become answers: a mean for a number, and a probability for each level."""

    firsts: Array  # (columns + 1,) each column's first latent
    slots: Array  # (columns + 1,) and its first answer
    boxes: Array  # (answers, most latents of a column, 2) each level's limits
    curves: Array  # (columns, points) a number at evenly spaced values of its latent
    ends: Array  # (columns, 2) the first and last of those


@leaf
def are_valid_limits(limits: Array) -> bool:
    """Whether each of a row's `limits` (p, 2) holds a finite number. NaN holds none."""
    for j in range(len(limits)):
        lower, upper = limits[j, 0], limits[j, 1]
        if not (lower <= upper and lower < math.inf and upper > -math.inf):
            return False
    return True


@leaf
def curve_mean(
    mean: float, sd: float, limits: Array, curve: Array, ends: Array, buffer: Array
) -> float:
    """The mean of a `curve` of a normal latent within `limits`, by the midpoint rule.

    Two vectors of `buffer` take the nodes, and the next two the curve's heights there.
    """
    n_steps = len(curve) - 1
    steps_per_unit = n_steps / (ends[1] - ends[0])
    lower, upper = (limits[0] - mean) / sd, (limits[1] - mean) / sd
    peak = min(max(lower, 0.0), upper)
    reach = math.sqrt(peak * peak + _TWICE_LOG_FALL)
    lower, upper = max(lower, -reach), min(upper, reach)
    for node in range(_NODES):
        z = lower + (upper - lower) * (node + 0.5) / _NODES
        place = (mean + sd * z - ends[0]) * steps_per_unit
        # NaN fails the comparison and takes the first segment, where it gives NaN.
        at = int(min(place, n_steps - 1.0)) if place > 0.0 else 0
        buffer[node >> 3, node & 7] = z
        buffer[2 + (node >> 3), node & 7] = curve[at] + (place - at) * (curve[at + 1] - curve[at])
    low_nodes = load(buffer, 0)
    high_nodes = load(buffer, 1)
    low_weights = exp(0.5 * (peak * peak - low_nodes * low_nodes))
    high_weights = exp(0.5 * (peak * peak - high_nodes * high_nodes))
    total = sum_of_lanes(low_weights * load(buffer, 2) + high_weights * load(buffer, 3))
    return total / sum_of_lanes(low_weights + high_weights)


@leaf
def draw_within(
    mean: float, sd: float, limits: Array, buffer: Array, rng: np.random.Generator
) -> float:
    """A normal draw, truncated to `limits` (2,)."""
    lower, upper = limits[0], limits[1]
    if lower == -math.inf and upper == math.inf:
        return mean + sd * rng.standard_normal()
    store(buffer, LOWER, splat((lower - mean) / sd))
    store(buffer, UPPER, splat((upper - mean) / sd))
    store(buffer, SHARE, splat(rng.random()))
    measure(buffer, signed(1), upper - lower < math.inf)
    set_points(buffer, signed(1))
    return min(max(mean + sd * buffer[POINT, 0], lower), upper)
