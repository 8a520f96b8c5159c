"""Limits that nobody stated, but that a column's values make evident.

An amount that is always positive should not be filled with zero, and a percentage should not be
filled with 171. These limits are guesses, so they are softer than `bounds=`: the model does not
know of them, an exact sum may overrule them, and they only stop a fill that would pass them.

A *share* is a proportion or a percentage, and its *ceiling* is 1 or 100.
"""

import re
from collections.abc import Hashable

import numpy as np

from mixmodels.arrays import Array
from mixmodels.errors import warn
from mixmodels.tables.kinds import Measured

_PROPORTION_CEILING = 1.0
_PERCENTAGE_CEILING = 100.0

# A positive column's fills may be this many times smaller than its smallest value. That leaves
# room for a lower tail that is missing, and keeps the logarithm of a fill within reason.
_BELOW_THE_SMALLEST = 10.0
_SDS_BELOW_THE_SMALLEST = 3.0  # the same room, for a column that is modelled in logs

_SHARE_NAME = re.compile(r"(?i)%|percent(?!ile)|proportion|(^|[\W_])(pct|perc|prop|share)($|[\W_])")
_UNLIMITED_NAME = re.compile(r"(?i)change|growth|increase|predicted|price|tax")
# Whether cells crowd against the ceiling is judged from two intervals of equal width. The top one
# reaches down from the ceiling until it holds a few cells, and the second lies just below it.
_FEWEST_TO_JUDGE = 30  # cells in the column
_TOP_CELLS = 10  # in the top interval. More give a steadier count, but reach beyond the tail.
_CELLS_PER_TOP_CELL = 10  # so a short column puts fewer there
# If a density falls in a straight line to zero at the ceiling, the second interval holds 3 times
# as many cells as the top one. A normal tail that merely ends near there gives about 7 times.
_MOST_THINNING = 4.0

# The warnings. Lower values catch more wrong limits, and warn needlessly more often.
_CLEARLY_PAST = 1.05  # as a multiple of the ceiling
_SOME_PAST = 0.01  # of a column's fills. An age or a weight may pass 100 now and then.
_LEAST_RANGE = 0.6  # of the ceiling, that a column must cover to be suspected of being a share
_MANY_STOPPED = 0.25  # of a column's fills
_FEWEST_FILLS = 2  # that are stopped, or past the ceiling
_AT_THE_LIMIT = 0.99  # of the ceiling. A mean of stopped draws falls just short of it.


def positive_limit(column: Measured, smallest: float) -> float:
    """Return the least fill for a column whose values are all positive."""
    limit = smallest / _BELOW_THE_SMALLEST
    if column.logged:
        limit = min(limit, smallest * np.exp(-_SDS_BELOW_THE_SMALLEST * column.scale))
    holds_integers = column.whole
    return float(np.ceil(limit) if holds_integers else limit)


def possible_whole(values: Array) -> float:
    """Return the ceiling, 1 or 100, if the sorted `values` could be shares, or else infinity."""
    if values[0] < 0:
        return np.inf
    for ceiling in (_PROPORTION_CEILING, _PERCENTAGE_CEILING):
        if values[-1] <= ceiling:
            return ceiling
    return np.inf


def _crowds_against(ceiling: float, values: Array, counts: Array) -> bool:
    """Say whether the cells thin out towards the ceiling more slowly than a free tail would."""
    distances = ceiling - values[::-1]
    counts = counts[::-1]
    cells_within = counts.cumsum()
    edge = cells_within.searchsorted(min(_TOP_CELLS, counts.sum() // _CELLS_PER_TOP_CELL))
    width = distances[edge]
    in_top_interval = cells_within[edge]
    in_second_interval = counts[distances <= 2 * width].sum() - in_top_interval
    return bool(in_second_interval <= _MOST_THINNING * in_top_interval)


def is_evident_share(label: Hashable, values: Array, counts: Array) -> bool:
    """Say whether a column's name calls it a share, or its cells crowd against the ceiling."""
    ceiling = possible_whole(values)
    if np.isinf(ceiling):
        return False
    if _SHARE_NAME.search(str(label)) and not _UNLIMITED_NAME.search(str(label)):
        # A percentage of rare events may lie below 1, which does not make it a proportion.
        return ceiling == _PERCENTAGE_CEILING or values[-1] > _LEAST_RANGE
    if values[-1] == ceiling and counts[-1] > 1:
        return True
    if counts.sum() < _FEWEST_TO_JUDGE:
        return False
    return _crowds_against(ceiling, values, counts)


def warn_of_doubtful_limit(label: Hashable, values: Array, limit: float, fills: Array) -> None:
    """Warn if `fills` pass what may be a share's ceiling, or if many were stopped at its `limit`.

    `values` are the column's distinct observed ones, in order.
    """
    ceiling = possible_whole(values)
    n_stopped = np.count_nonzero(fills > min(values[-1], _AT_THE_LIMIT * ceiling))
    n_past = np.count_nonzero(fills > _CLEARLY_PAST * ceiling)
    is_guessed = values[-1] < limit == ceiling  # a value at the ceiling itself leaves no doubt
    is_suspected = np.ptp(values) >= _LEAST_RANGE * ceiling
    if is_guessed and n_stopped >= max(_MANY_STOPPED * len(fills), _FEWEST_FILLS):
        warn(
            f"Column {label!r} seems to end at {ceiling:g}, and many of its fills were stopped "
            f"there. If that is its limit, say so with bounds={{{label!r}: (0, {ceiling:g})}}. If "
            f"it can go higher, pass bounds={{{label!r}: (None, float('inf'))}}."
        )
    elif is_suspected and n_past >= max(_SOME_PAST * len(fills), _FEWEST_FILLS):
        warn(
            f"Column {label!r} is observed only between 0 and {ceiling:g}, but some of its fills "
            f"are higher. If {ceiling:g} is its limit, pass bounds={{{label!r}: (0, {ceiling:g})}}."
        )
