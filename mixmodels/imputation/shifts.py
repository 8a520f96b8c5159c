"""Departures from missing at random: moving a column's draws by a stated amount.

A number is shifted in its own units. A binary column, a rating or an ordered category is shifted in
the log odds of every higher level, as in a proportional odds model.
"""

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
_MOST_NAMED = 30  # columns in a message


def check_amounts(shift: Amounts) -> None:
    if not isinstance(shift, Mapping) or not all(
        isinstance(amount, Real) and np.isfinite(float(amount)) for amount in shift.values()
    ):
        raise DataError(f"A shift gives each of its columns a finite number, unlike {shift!r}.")


def _ladder(scale: Scale) -> Array | None:
    """Return a column's values from the lowest if it is shifted in log odds, or else None."""
    if isinstance(scale, Levels):
        return np.arange(len(scale.counts), dtype=float)
    return scale.values if scale.is_binary or scale.is_rating else None


def _refusal(structure: Structure, j: int, position: int) -> str | None:
    """Say why a modelled column cannot be shifted, or return None if it can."""
    scale = structure.scales[j]
    groups = structure.groups
    if isinstance(scale, Levels) and not scale.is_ordered:
        return "its levels have no order. If they do have one, give it in ordinal="
    if j not in structure.plain:
        return "it is one indicator of an unordered category"
    if any(formula.position == position and not formula.is_rule for formula in structure.formulas):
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
        columns = modelled(structure.layout)
        labels = [column.label for column in columns]
        if label not in labels:
            unknown = f"it is not a modelled column. Those are {labels[:_MOST_NAMED]}"
            why = structure.layout.left_out.get(label, unknown)
            raise DataError(f"Column {label!r} cannot be shifted: {why}.")
        j = labels.index(label)
        if reason := _refusal(structure, j, columns[j].position):
            raise DataError(f"Column {label!r} cannot be shifted: {reason}.")
        return cls(j, float(amount), structure.scales[j])

    @property
    def in_log_odds(self) -> bool:
        return _ladder(self.scale) is not None

    def of_numbers(self, values: Array, uniform: Array) -> Array:
        """Shift numbers, and round them at random so that their mean moves by the full amount."""
        scale = self.scale
        moved = values + self.amount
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
        """Shift each row's distribution in log odds, and keep each value at its quantile.

        A row's distribution is estimated from its value and from `others` (n, draws), which are
        further draws whose weights are `shares`.
        """
        ladder = _ladder(self.scale)
        assert ladder is not None
        n_draws = others.shape[1]
        counts_below = [
            n_draws * (shares * (others < level)).sum(1) + (values < level) for level in ladder
        ]
        below = np.column_stack(counts_below) / (n_draws + 1)
        # A level covers a range of quantiles, and the value gets a random one of them.
        ends = np.column_stack([below, np.ones(len(below))])
        at = ladder.searchsorted(values)
        low, high = np.take_along_axis(ends, np.column_stack([at, at + 1]), 1).T
        quantiles = low + uniform * (high - low)
        shifted_below = expit(logit(below[:, 1:].clip(0, 1)) - self.amount)
        return ladder[(shifted_below < quantiles[:, None]).sum(1)]
