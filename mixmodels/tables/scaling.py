"""The centre, scale and variance floor of a numeric column."""

from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array

SMALLEST_FLOOR, LARGEST_FLOOR = 1e-8, 1e-2
GROSS_OUTLIER = 100.0  # in units of `Scaling.scale` from the centre


class Scaling(NamedTuple):
    center: float
    scale: float
    spread: float  # the range, in units of `scale`
    floor: float  # the least variance of a component, in units of `scale` squared


def scaling_of(observed: Array) -> Scaling:
    """Mean, standard deviation and range, with gross outliers set aside.

    Values that tie were rounded, to a step no larger than their smallest gap h. Rounding alone
    adds a variance of h**2 / 12, so a component with under half of that has collapsed on ties.
    """
    ordered = np.sort(observed)
    trim = max(len(ordered) // 20, 1 if len(ordered) >= 8 else 0)
    low, high = ordered[trim], ordered[-1 - trim]
    if high > low:
        reach = 10 * (high - low)
        ordered = ordered[(ordered >= low - reach) & (ordered <= high + reach)]
    # Dividing first keeps squares of extreme magnitudes finite.
    width = ordered[-1] - ordered[0]
    unit = (ordered - ordered[0]) / width
    deviation = unit.std()
    gaps = np.diff(unit)
    step = gaps[gaps > 0].min() / deviation if (gaps == 0).any() else 0.0
    floor = min(max(step**2 / 24, SMALLEST_FLOOR), LARGEST_FLOOR)
    return Scaling(ordered[0] + width * unit.mean(), width * deviation, 1 / deviation, floor)


def spans_magnitudes(observed: Array) -> bool:
    """Whether a column is positive, covers orders of magnitude, and is more even in logs."""
    if observed.min() <= 0:
        return False
    low, middle, high = np.quantile(observed, [0.025, 0.5, 0.975])
    return bool(high > 300 * low and high > 15 * middle)
