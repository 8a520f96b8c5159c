"""Truncated moments as an average over slices, for where the closed forms cancel.

One coordinate is integrated by quadrature, and the others exactly in each slice. All weights are
positive, so means stay positive and the covariance, by the law of total covariance, positive
semidefinite. The coordinate's density is log-concave. If it falls steeply from zero it is nearly
exponential, and a few Gauss-Laguerre nodes suffice. Otherwise adaptive Clenshaw-Curtis (1960)
panels march up from zero; they include their ends, so no cliff of such a density is missed.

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
# A log mass, two means, and the covariances (first, first), (first, other) and (other, other).
Moments = tuple[float, float, float, float, float, float]

# A density is nearly exponential if its log falls by this much in one conditional deviation.
STEEP = 6.0
_PANEL = 25
_PANEL_TOLERANCE = 1e-10
_MAX_PANELS = 400
# The march ends once the log density is this far below its peak.
_DEPTH = 34.0

# The workspace has a row for each slice, then the running means and covariances, then the state.
WORK_SHAPE = (_PANEL + 5, 10)
POSITION, _LOG_DENSITY, _WEIGHT = 0, 6, 7
MEAN, COV, _STATE = _PANEL, _PANEL + 1, _PANEL + 4
_TOP, _TOTAL, _COUNT, _START, _WIDTH, _PANELS, _BEND = range(7)


def _laguerre_rules() -> Array:
    """Nodes and weights for plain integrals, indexed by the count of nodes."""
    rules = np.zeros((13, 2, 12))
    for count in (3, 6, 12):
        nodes, weights = np.polynomial.laguerre.laggauss(count)
        rules[count, :, :count] = nodes, weights * np.exp(nodes)
    return rules


def _panel_rule() -> Array:
    """Nodes on (0, 1), weights, and the maps from values to the last two Chebyshev terms."""
    nodes = np.polynomial.chebyshev.chebpts2(_PANEL)
    terms = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _PANEL - 1))
    weights = 1.0 / (1.0 - np.arange(0, _PANEL, 2) ** 2) @ terms[::2]
    return np.array([0.5 * (nodes + 1.0), weights, terms[-2], terms[-1]])


_LAGUERRE = _laguerre_rules()
_CHEBYSHEV = _panel_rule()


@leaf
def _lay_panel(work: Array) -> int:
    for node in range(_PANEL):
        work[node, POSITION] = work[_STATE, _START] + work[_STATE, _WIDTH] * _CHEBYSHEV[0, node]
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
        work[_STATE, _WIDTH] = 6.0 / (abs(slope) + 1.0 / spread)
        return _lay_panel(work)
    count = 3 if steepness > 1000.0 else 6 if steepness > 20.0 else 12
    work[_STATE, _COUNT] = count
    work[_STATE, _WIDTH] = -1.0 / slope
    work[_STATE, _BEND] = 1.0 / (steepness * steepness)
    for node in range(count):
        work[node, POSITION] = -_LAGUERRE[count, 0, node] / slope
    return count


@leaf
def record(work: Array, node: int, limit: float, others: Moments) -> None:
    """Keep the moments of the other coordinates in a slice of one whose mean is `limit`."""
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
        share, kept = weight / total, work[_STATE, _TOTAL] / total
        work[_STATE, _TOTAL] = total
        for row in range(3):
            gap = work[node, row] - work[MEAN, row]
            for column in range(row + 1):
                within = work[node, row + column + 1] if column else 0.0
                between = kept * gap * (work[node, column] - work[MEAN, column])
                work[COV + row, column] = kept * work[COV + row, column] + share * (
                    within + between
                )
        for row in range(3):
            work[MEAN, row] = kept * work[MEAN, row] + share * work[node, row]


@leaf
def advance(work: Array) -> int:
    """Take in the recorded slices. Lay more and return their count, or 0 at the end."""
    count, width = int(work[_STATE, _COUNT]), work[_STATE, _WIDTH]
    top = work[_STATE, _TOP]
    for node in range(count):
        top = max(top, work[node, _LOG_DENSITY])
    noise = 4.0 * EPSILON * abs(top)
    work[_STATE, _TOTAL] *= math.exp(work[_STATE, _TOP] - top)
    work[_STATE, _TOP] = top

    if count < _PANEL:
        for node in range(count):
            fall = work[node, _LOG_DENSITY] - top
            if noise > work[_STATE, _BEND]:
                # Rounding in the log densities exceeds their departure from a straight line.
                fall = _LAGUERRE[count, 0, 0] - _LAGUERRE[count, 0, node]
            work[node, _WEIGHT] = width * _LAGUERRE[count, 1, node] * math.exp(fall)
        _absorb(work, count)
        return 0

    total, odd, even = work[_STATE, _TOTAL], 0.0, 0.0
    for node in range(count):
        value = width * math.exp(work[node, _LOG_DENSITY] - top)
        work[node, _WEIGHT] = value * _CHEBYSHEV[1, node]
        total += work[node, _WEIGHT]
        odd += value * _CHEBYSHEV[2, node]
        even += value * _CHEBYSHEV[3, node]
    error = (abs(odd) + abs(even)) / (total * (_PANEL_TOLERANCE + noise))
    work[_STATE, _PANELS] += 1.0
    exhausted = work[_STATE, _PANELS] >= _MAX_PANELS
    if error > 1.0 and not exhausted:
        work[_STATE, _WIDTH] *= 0.35
        return _lay_panel(work)
    _absorb(work, count)
    if exhausted or not work[count - 1, _LOG_DENSITY] > top - _DEPTH:
        return 0
    work[_STATE, _START] += width
    work[_STATE, _WIDTH] *= 4.0 if error < 1e-3 else 1.5
    return _lay_panel(work)


@leaf
def log_total(work: Array, limit: float) -> float:
    """The log mass of all slices of a coordinate whose mean is `limit`."""
    total = work[_STATE, _TOTAL] / math.sqrt(2.0 * math.pi)
    return work[_STATE, _TOP] + math.log(total) - 0.5 * limit * limit
