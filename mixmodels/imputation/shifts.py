"""Departures from missing at random: moving a column's draws by a stated amount."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.imputation.cells import modelled
from mixmodels.imputation.scales import Levels, Scale
from mixmodels.imputation.structure.whole import Structure

Amounts = Mapping[Hashable, float]


def check_amounts(shift: Amounts) -> None:
    if not isinstance(shift, Mapping) or not all(
        isinstance(each, Real) and np.isfinite(float(each)) for each in shift.values()
    ):
        raise DataError(f"A shift gives each of its columns a finite number, unlike {shift!r}.")


def _ladder(scale: Scale) -> Array | None:
    """The values of a column that is shifted in log odds, from the lowest."""
    if isinstance(scale, Levels):
        return np.arange(len(scale.counts), dtype=float)
    return scale.values if scale.is_binary or scale.is_rating else None


def _refusal(structure: Structure, j: int, position: int) -> str | None:
    scale, groups = structure.scales[j], structure.groups
    if isinstance(scale, Levels) and not scale.is_ordered:
        return "its levels have no order. If they do have one, give it in ordinal="
    if j not in structure.plain:
        return "it is one indicator of an unordered category"
    if any(each.position == position and not each.is_rule for each in structure.formulas):
        return "it is derived. Shift one of its inputs"
    if groups and j in groups.shared and _ladder(scale) is not None:
        return "it is a flag or a rating of whole groups. Impute it in a table of the groups"
    return None


class Shift(NamedTuple):
    column: int  # among the table's modelled ones
    amount: float
    scale: Scale

    @classmethod
    def of(cls, structure: Structure, label: Hashable, amount: float) -> Self:
        columns, layout = modelled(structure.layout), structure.layout
        if label not in (labels := [column.label for column in columns]):
            why = layout.left_out.get(
                label, f"it is not a modelled column. Those are {labels[:30]}"
            )
            raise DataError(f"Column {label!r} cannot be shifted: {why}.")
        j = labels.index(label)
        if reason := _refusal(structure, j, columns[j].position):
            raise DataError(f"Column {label!r} cannot be shifted: {reason}.")
        return cls(j, float(amount), structure.scales[j])

    @property
    def in_log_odds(self) -> bool:
        return _ladder(self.scale) is not None

    def of_numbers(self, values: Array, uniform: Array) -> Array:
        """Rounded to the column's values by chance, so that the mean moves by the whole amount."""
        scale, moved = self.scale, values + self.amount
        assert not isinstance(scale, Levels)
        if scale.step:
            steps = np.floor((moved - scale.values[0]) / scale.step + uniform)
            rounded = (scale.values[0] + scale.step * steps).round(scale.decimals)
        else:
            rounded = moved
        if scale.is_heavy.all():
            places = np.interp(moved, scale.values, np.arange(len(scale.values)))
            is_inside = (moved >= scale.values[0]) & (moved <= scale.values[-1])
            return np.where(is_inside, scale.values[(places + uniform).astype(int)], rounded)
        return rounded

    def of_levels(self, values: Array, others: Array, shares: Array, uniform: Array) -> Array:
        """Each value keeps its quantile, in a row whose log odds of any higher level have risen.

        The row's distribution is that of the value with `others` (n, draws), which have `shares`.
        """
        ladder, count = _ladder(self.scale), others.shape[1]
        assert ladder is not None
        below = np.column_stack(
            [(count * (shares * (others < each)).sum(1) + (values < each)) for each in ladder]
        ) / (count + 1)
        ends, at = np.column_stack([below, np.ones(len(below))]), ladder.searchsorted(values)
        low, high = np.take_along_axis(ends, np.column_stack([at, at + 1]), 1).T
        moved = expit(logit(below[:, 1:].clip(0, 1)) - self.amount)
        return ladder[(moved < (low + uniform * (high - low))[:, None]).sum(1)]
