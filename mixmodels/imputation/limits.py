"""Limits that nobody stated, but that a column's values make evident.

An amount that is always positive should not be filled with zero, and a percentage should not be
filled with 171. These limits are guesses, so they are softer than `bounds=`: the model does not
know of them, an exact sum may overrule them, and they only stop a fill that would pass them.
"""

import re
from collections.abc import Hashable

import numpy as np

from mixmodels.arrays import Array
from mixmodels.errors import warn
from mixmodels.tables.kinds import Measured

WHOLES = (1.0, 100.0)  # the upper limits of a proportion and of a percentage

# A positive column's fills may be this many times smaller than its smallest value. That leaves
# room for a lower tail that is missing, and keeps the logarithm of a fill within reason.
_BELOW_THE_SMALLEST = 10.0
_SDS_BELOW_THE_SMALLEST = 3.0  # the same room, for a column that is modelled in logs

_SHARE_NAME = re.compile(r"(?i)%|percent(?!ile)|proportion|(^|[\W_])(pct|perc|prop|share)($|[\W_])")
_UNLIMITED_NAME = re.compile(r"(?i)change|growth|increase|predicted|price|tax")
_FEWEST_TO_JUDGE, _TOP_CELLS = 30, 10
# Towards its limit, a density that falls in a straight line thins out 3 times from one stretch to
# the next. The tail of a normal that merely ends near the limit thins out about 7 times.
_MOST_THINNING = 4.0

_CLEARLY_PAST = 1.05  # as a multiple of the whole
_SOME_PAST = 0.01  # of a column's fills. An age or a weight may pass 100 now and then.
_LEAST_RANGE = 0.6  # of the whole, that a column must cover to be suspected of being a share
_MANY_STOPPED, _FEWEST_STOPPED = 0.25, 2  # of a column's fills, as a share and as a count
_AT_THE_LIMIT = 0.99  # of the whole. A mean of stopped draws falls just short of it.


def positive_limit(column: Measured, smallest: float) -> float:
    """The least fill for a column whose values are all positive."""
    limit = smallest / _BELOW_THE_SMALLEST
    if column.logged:
        limit = min(limit, smallest * np.exp(-_SDS_BELOW_THE_SMALLEST * column.scale))
    return float(np.ceil(limit) if column.whole else limit)


def possible_whole(values: Array) -> float:
    """1 or 100, if the sorted `values` could be shares of that, and otherwise infinity."""
    if values[0] < 0:
        return np.inf
    return next((whole for whole in WHOLES if values[-1] <= whole), np.inf)


def is_evident_share(label: Hashable, values: Array, counts: Array) -> bool:
    """Whether a column's name says that it is a share, or its cells crowd against the whole."""
    whole = possible_whole(values)
    if np.isinf(whole):
        return False
    if _SHARE_NAME.search(str(label)) and not _UNLIMITED_NAME.search(str(label)):
        # A percentage of rare events may lie below 1, and is no proportion for that.
        return whole == WHOLES[-1] or values[-1] > _LEAST_RANGE
    if values[-1] == whole and counts[-1] > 1:
        return True
    if counts.sum() < _FEWEST_TO_JUDGE:
        return False
    distances = whole - values[::-1]
    cells_within = counts[::-1].cumsum()
    last = cells_within.searchsorted(min(_TOP_CELLS, counts.sum() // 10))
    in_last_stretch = cells_within[last]
    in_next_stretch = counts[::-1][distances <= 2 * distances[last]].sum() - in_last_stretch
    return bool(in_next_stretch <= _MOST_THINNING * in_last_stretch)


def warn_of_doubtful_limit(label: Hashable, values: Array, limit: float, fills: Array) -> None:
    """Say so if `fills` pass what may be a share's whole, or if many were stopped at its `limit`.

    `values` are the column's distinct observed ones, in order.
    """
    whole = possible_whole(values)
    n_stopped = np.count_nonzero(fills > min(values[-1], _AT_THE_LIMIT * whole))
    n_past = np.count_nonzero(fills > _CLEARLY_PAST * whole)
    is_guessed = values[-1] < limit == whole  # a value at the whole itself leaves no doubt
    if is_guessed and n_stopped >= max(_MANY_STOPPED * len(fills), _FEWEST_STOPPED):
        message = (
            f"Column {label!r} seems to end at {whole:g}, and many of its fills were stopped "
            f"there. If that is its limit, say so with bounds={{{label!r}: (0, {whole:g})}}. If it "
            f"can go higher, pass bounds={{{label!r}: (None, float('inf'))}}."
        )
    elif np.ptp(values) >= _LEAST_RANGE * whole and n_past >= max(_SOME_PAST * len(fills), 2):
        message = (
            f"Column {label!r} is observed only between 0 and {whole:g}, but some of its fills "
            f"are higher. If {whole:g} is its limit, pass bounds={{{label!r}: (0, {whole:g})}}."
        )
    else:
        return
    warn(message)
