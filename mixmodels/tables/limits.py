"""What imputed numbers may be: their bounds, and whether they are whole."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.tables.kinds import as_numbers, is_whole
from mixmodels.tables.layout import Layout
from mixmodels.tables.scaling import GROSS_OUTLIER

Bounds = Mapping[Hashable, tuple[float | None, float | None]]

_ZERO_SPIKE = 0.03


@dataclass(frozen=True, eq=False)
class Limits:
    """Limits on each of a layout's numeric columns."""

    bounds: Array  # (p, 2), in the data's units
    whole: Array  # (p,)
    truncation: Array  # (p, 2), standardised: where draws must fall before they are rounded

    def settle(self, numbers: Array, j: int) -> Array:
        """Round where needed. Clipping only undoes the slack that `truncation` allows."""
        return np.clip(np.rint(numbers) if self.whole[j] else numbers, *self.bounds[j]) + 0.0


def _stated_bounds(layout: Layout, bounds: Bounds | None) -> dict[int, tuple[float, float]]:
    if bounds is not None and not isinstance(bounds, Mapping):
        raise DataError("bounds= maps columns to (lower, upper), as in {'Ozone': (0, None)}.")
    stated = {}
    for label, pair in (bounds or {}).items():
        try:
            lower, upper = pair
            lower = -np.inf if lower is None else float(lower)
            upper = np.inf if upper is None else float(upper)
        except (TypeError, ValueError):
            raise DataError(
                f"bounds= for column {label!r} must be a pair (lower, upper) of numbers or None."
            ) from None
        if not lower < upper:
            raise DataError(f"bounds= for column {label!r} is {pair}. Put the lower bound first.")
        if label not in [layout.labels[position] for position in layout.constants]:
            for j in layout.numeric_indices([label], "bounds="):
                stated[j] = (lower, upper)
    return stated


def limits_of(
    layout: Layout,
    frame: pd.DataFrame,
    bounds: Bounds | None = None,
    *,
    non_negative: bool = False,
    whole_numbers: bool = False,
    fenced: bool = False,
) -> Limits:
    """Stated `bounds`, and what the observed cells of the fitted `frame` suggest.

    If `fenced`, imputations stay short of a column's gross outliers. One such value would
    otherwise dominate every conditional mean, however small the weight of its component.
    """
    stated = _stated_bounds(layout, bounds)
    limits = layout.unbounded
    truncation, whole = limits.copy(), np.zeros(len(layout.numeric), bool)
    if not (stated or non_negative or whole_numbers or fenced):
        return Limits(limits, whole, truncation)
    for j, position in enumerate(layout.numeric):
        label, observed = layout.labels[position], as_numbers(frame.iloc[:, position])
        observed = observed[~np.isnan(observed)]
        least, most = observed.min(), observed.max()
        lower, upper = stated.get(j, (-np.inf, np.inf))
        if least < lower or most > upper:
            raise DataError(
                f"Column {label!r} has observed values from {least:g} to {most:g}, outside its "
                f"bounds ({lower:g}, {upper:g}). Widen the bounds, or set those cells to NaN."
            )
        if non_negative and least >= 0 and lower == -np.inf:
            lower = 1.0 if layout.logged[j] and whole_numbers and is_whole(observed) else 0.0
        if fenced and j not in stated:
            low, high = layout.restore(np.array([-GROSS_OUTLIER, GROSS_OUTLIER]), j)
            lower, upper = (low if least < low else lower), (high if most > high else upper)
        whole[j] = whole_numbers and is_whole(observed)
        slack = np.zeros(2)
        if whole[j]:
            lower, upper, slack = np.ceil(lower), np.floor(upper), np.array([-0.5, 0.5])
        if least == lower and j not in stated and (observed == lower).mean() >= _ZERO_SPIKE:
            # Many exact zeros are a point mass, which truncated draws would never hit.
            slack[0] = -np.inf
        limits[j] = lower, upper
        truncation[j] = layout.standardise(limits[j] + slack, j)
    return Limits(limits, whole, truncation)
