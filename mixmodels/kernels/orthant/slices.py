"""Truncated moments as an average over slices, for cases where the closed forms cancel.

One coordinate is integrated by quadrature. A slice fixes that coordinate at a node, and integrates
the others exactly. All weights are positive, so the means stay positive. By the law of total
covariance, the covariance stays positive semidefinite.

The sliced coordinate's density is log-concave. If it falls steeply from zero it is nearly
exponential, and a few Gauss-Laguerre nodes suffice. Otherwise the range is covered from zero
upwards by panels of adaptive width, each with the rule of Clenshaw and Curtis (1960). That rule
includes a panel's ends, so it cannot miss a sudden fall of such a density.

The caller drives the loop, since Numba cannot cache a function that is passed a function:

    count = begin(work, ...)
    while count:
        for each of the first `count` rows: read POSITION, and write the slice with `record`
        count = advance(work)
"""

import math

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.compiler import leaf

EPSILON = float(np.finfo(np.float64).eps)
# Of two coordinates: the log mass, both means, the first variance, the covariance, and the second
# variance.
Moments = tuple[float, float, float, float, float, float]

# A density is nearly exponential if its log falls by this much in one conditional deviation.
STEEP = 6.0
# A steeper density is closer to exponential, and needs fewer Gauss-Laguerre nodes.
_STEEPER = 20.0
_STEEPEST = 1000.0
_NODES_IF_STEEP = 12
_NODES_IF_STEEPER = 6
_NODES_IF_STEEPEST = 3

# The nodes in a panel. With more, panels can be wider, but each rejected one wastes more.
_PANEL = 25
# The error allowed in a panel, relative to the mass so far. A smaller one needs more panels.
_PANEL_TOLERANCE = 1e-10
# This bounds the time spent on a density that never meets the tolerance.
_MAX_PANELS = 400
# The panels end once the log density is this far below its peak, where rounding hides the rest.
_DEPTH = 34.0
# The first panel's width, in lengths over which the density changes markedly.
_FIRST_WIDTH = 6.0
# A rejected panel shrinks by the first factor. After an accepted one the width grows, and faster
# if the error was under `_SMALL_ERROR` of the tolerance. Faster growth risks more rejections.
_SHRINK = 0.35
_GROW = 1.5
_GROW_FAST = 4.0
_SMALL_ERROR = 1e-3

# The workspace has a row for each slice, and then five more rows.
WORK_SHAPE = (_PANEL + 5, 10)
MEAN = _PANEL  # the row of the three running means, with the sliced coordinate first
COV = _PANEL + 1  # the first of three rows that hold the running covariance's lower triangle
_STATE = _PANEL + 4

# The columns of a slice's row. Columns 1 to 5 hold those entries of its `Moments`.
POSITION = 0  # the value of the sliced coordinate
_LOG_DENSITY = 6
_WEIGHT = 7

# The columns of the row _STATE.
_TOP = 0  # the highest log density so far
_TOTAL = 1  # the mass so far, divided by exp(top)
_COUNT = 2  # the slices in use
_START = 3  # where the current panel starts
_WIDTH = 4  # its width, or the scale of the Gauss-Laguerre nodes
_PANELS = 5  # the panels tried so far
_BEND = 6  # a bound on the log density's curvature, on the scale of the Gauss-Laguerre nodes

# The rows of a quadrature rule. Only a panel's rule has the last two, which turn the values at the
# nodes into the highest odd and even Chebyshev coefficients.
_RULE_NODES = 0
_RULE_WEIGHTS = 1
_RULE_ODD = 2
_RULE_EVEN = 3


def _laguerre_rules() -> Array:
    """Gauss-Laguerre rules by their count of nodes, for integrands that include the exp(-x)."""
    rules = np.zeros((_NODES_IF_STEEP + 1, 2, _NODES_IF_STEEP))
    for count in (_NODES_IF_STEEPEST, _NODES_IF_STEEPER, _NODES_IF_STEEP):
        nodes, weights = np.polynomial.laguerre.laggauss(count)
        rules[count, _RULE_NODES, :count] = nodes
        rules[count, _RULE_WEIGHTS, :count] = weights * np.exp(nodes)
    return rules


def _panel_rule() -> Array:
    """The Clenshaw-Curtis rule on (0, 1), of shape (4, _PANEL)."""
    nodes = np.polynomial.chebyshev.chebpts2(_PANEL)
    terms = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _PANEL - 1))
    weights = 1.0 / (1.0 - np.arange(0, _PANEL, 2) ** 2) @ terms[::2]
    return np.array([0.5 * (nodes + 1.0), weights, terms[-2], terms[-1]])


_LAGUERRE = _laguerre_rules()
_CHEBYSHEV = _panel_rule()


@leaf
def _lay_panel(work: Array) -> int:
    """Set the positions of the current panel's slices, and return their count."""
    for node in range(_PANEL):
        offset = work[_STATE, _WIDTH] * _CHEBYSHEV[_RULE_NODES, node]
        work[node, POSITION] = work[_STATE, _START] + offset
    return _PANEL


@leaf
def begin(work: Array, slope: float, spread: float) -> int:
    """Lay the first slices and return their count.

    `slope` is that of the coordinate's log density at zero. `spread` is its standard deviation
    given the other coordinates, which bounds the curvature.
    """
    for row in range(MEAN, _STATE + 1):
        for column in range(WORK_SHAPE[1]):
            work[row, column] = 0.0
    work[_STATE, _TOP] = -math.inf
    steepness = -slope * spread
    if not steepness >= STEEP:
        work[_STATE, _COUNT] = _PANEL
        work[_STATE, _WIDTH] = _FIRST_WIDTH / (abs(slope) + 1.0 / spread)
        return _lay_panel(work)
    if steepness > _STEEPEST:
        count = _NODES_IF_STEEPEST
    elif steepness > _STEEPER:
        count = _NODES_IF_STEEPER
    else:
        count = _NODES_IF_STEEP
    work[_STATE, _COUNT] = count
    work[_STATE, _WIDTH] = -1.0 / slope
    work[_STATE, _BEND] = 1.0 / (steepness * steepness)
    for node in range(count):
        work[node, POSITION] = -_LAGUERRE[count, _RULE_NODES, node] / slope
    return count


@leaf
def record(work: Array, node: int, limit: float, others: Moments) -> None:
    """Store the other coordinates' moments in a slice. The sliced one has the mean `limit`."""
    position = work[node, POSITION]
    work[node, _LOG_DENSITY] = others[0] + position * (limit - 0.5 * position)
    for column in range(1, 6):
        work[node, column] = others[column]


@leaf
def _absorb(work: Array, count: int) -> None:
    """Add weighted slices to the running moments (West 1979)."""
    for node in range(count):
        weight = work[node, _WEIGHT]
        if weight == 0.0:
            continue
        total = work[_STATE, _TOTAL] + weight
        share = weight / total
        kept = work[_STATE, _TOTAL] / total
        work[_STATE, _TOTAL] = total
        for row in range(3):
            deviation = work[node, row] - work[MEAN, row]
            for column in range(row + 1):
                # Coordinate 0 is constant within a slice.
                within = work[node, row + column + 1] if column > 0 else 0.0
                between = kept * deviation * (work[node, column] - work[MEAN, column])
                previous = work[COV + row, column]
                work[COV + row, column] = kept * previous + share * (within + between)
        for row in range(3):
            work[MEAN, row] = kept * work[MEAN, row] + share * work[node, row]


@leaf
def advance(work: Array) -> int:
    """Take in the recorded slices. Lay more and return their count, or 0 at the end."""
    count = int(work[_STATE, _COUNT])
    width = work[_STATE, _WIDTH]
    top = work[_STATE, _TOP]
    for node in range(count):
        top = max(top, work[node, _LOG_DENSITY])
    rounding = 4.0 * EPSILON * abs(top)  # the error to expect in a log density
    work[_STATE, _TOTAL] *= math.exp(work[_STATE, _TOP] - top)
    work[_STATE, _TOP] = top

    if count < _PANEL:  # Gauss-Laguerre nodes, which cover the whole range at once
        for node in range(count):
            fall = work[node, _LOG_DENSITY] - top
            if rounding > work[_STATE, _BEND]:
                # Rounding in the log densities exceeds their departure from a straight line.
                fall = _LAGUERRE[count, _RULE_NODES, 0] - _LAGUERRE[count, _RULE_NODES, node]
            work[node, _WEIGHT] = width * _LAGUERRE[count, _RULE_WEIGHTS, node] * math.exp(fall)
        _absorb(work, count)
        return 0

    # The two highest Chebyshev coefficients estimate the panel's error.
    total = work[_STATE, _TOTAL]
    odd = even = 0.0
    for node in range(count):
        value = width * math.exp(work[node, _LOG_DENSITY] - top)
        work[node, _WEIGHT] = value * _CHEBYSHEV[_RULE_WEIGHTS, node]
        total += work[node, _WEIGHT]
        odd += value * _CHEBYSHEV[_RULE_ODD, node]
        even += value * _CHEBYSHEV[_RULE_EVEN, node]
    error = (abs(odd) + abs(even)) / (total * (_PANEL_TOLERANCE + rounding))
    work[_STATE, _PANELS] += 1.0
    exhausted = work[_STATE, _PANELS] >= _MAX_PANELS
    if error > 1.0 and not exhausted:
        work[_STATE, _WIDTH] *= _SHRINK
        return _lay_panel(work)
    _absorb(work, count)
    if exhausted or not work[count - 1, _LOG_DENSITY] > top - _DEPTH:
        return 0
    work[_STATE, _START] += width
    work[_STATE, _WIDTH] *= _GROW_FAST if error < _SMALL_ERROR else _GROW
    return _lay_panel(work)


@leaf
def log_total(work: Array, limit: float) -> float:
    """The log mass of all slices of a coordinate whose mean is `limit`."""
    total = work[_STATE, _TOTAL] / math.sqrt(2.0 * math.pi)
    return work[_STATE, _TOP] + math.log(total) - 0.5 * limit * limit
