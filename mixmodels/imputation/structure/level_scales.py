"""A column of numbers whose scale depends on a category, as in a long table of measure and value.

If pH, sodium and platelets share a column, no one scale suits them all: the least doubt about a
row's component moves a pH by thousands of its own standard deviations. So each level of the
category is treated as a column of its own would be. It gets its own support, and its own
transformation to a *score* that is about standard normal. The model sees only the scores.

`scale_search` finds such columns.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtri

from mixmodels.arrays import Array
from mixmodels.errors import warn
from mixmodels.imputation.cells import Wishes, support_of
from mixmodels.imputation.knots import Style, fit_transformation
from mixmodels.imputation.scales import Levels, Scale
from mixmodels.imputation.structure.thin import ENOUGH_VALUES
from mixmodels.imputation.supports import NO_GUESSED_LIMITS, find_support
from mixmodels.tables.kinds import Measured, Rules, is_known
from mixmodels.tables.kinds.measured import spans_magnitudes
from mixmodels.tables.kinds.support import Support, without_outliers
from mixmodels.tables.kinds.transformations import Transformation

# A missing level is inferred from the density of the row's number at each level, with Student's t
# for its score. Fewer degrees of freedom forgive outliers more, and tell levels apart less sharply.
_DEGREES_OF_FREEDOM = 4
# These stand in for infinite log densities: that of the only value of a constant level, and that of
# a number which a level cannot have. They outweigh any ordinary density. They are finite so that
# a row whose number suits no level still gets one, by the model's probabilities.
_LOG_DENSITY_OF_POINT_MASS = 200.0
_LOG_DENSITY_OF_IMPOSSIBLE = -200.0
_N_QUANTILES = 1000  # that stand for the standard normal. More reach further into its tails.


@cache
def score_support() -> Support:
    """Return the support of scores, which is evenly spaced quantiles of the standard normal."""
    quantiles = ndtri((np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES)
    column = Measured(position=-1, label=None)
    return find_support(column, quantiles, quantiles, Rules(), NO_GUESSED_LIMITS)


def _level_support(pooled: Measured, cells: Array, wishes: Wishes) -> Support:
    """Find the support of one level's `cells` (n, 2), of which at least one is known."""
    known = cells[is_known(cells), 0]
    if np.ptp(known) == 0:
        value = known[0]
        constant = Measured(position=0, label=pooled.label, center=value, bounds=(value, value))
        return find_support(constant, known, known, Rules(), NO_GUESSED_LIMITS)
    # A censored cell counts by its limit, as it does in a whole column.
    numbers = np.where(np.isfinite(cells[:, 0]), cells[:, 0], cells[:, 1])
    numbers = numbers[np.isfinite(numbers)]
    in_logs = len(known) >= ENOUGH_VALUES and numbers.min() > 0 and spans_magnitudes(numbers)
    column = Measured.of(numbers, bool(in_logs), position=0, label=pooled.label)
    is_censored_below_zero = (cells[~is_known(cells), 1] <= 0).any()
    non_negative = wishes.rules.non_negative and not is_censored_below_zero
    rules = wishes.rules._replace(non_negative=non_negative, fenced=True)
    column = column.limited({0: pd.Series(numbers)}, _stated_bounds(pooled, wishes), rules)
    return support_of(column, np.column_stack(without_outliers(column, *cells.T)), wishes)


def _stated_bounds(pooled: Measured, wishes: Wishes) -> tuple[float, float] | None:
    if pooled.label not in wishes.bounds:
        return None
    lower, upper = wishes.bounds[pooled.label]
    return (-np.inf if lower is None else lower, np.inf if upper is None else upper)


def _is_constant(transformation: Transformation) -> bool:
    return len(transformation.support.values) == 1


def _log_density(transformation: Transformation, numbers: Array) -> Array:
    """Compute the log density of numbers at one level, by a change of variable to their scores."""
    if _is_constant(transformation):
        is_equal = numbers == transformation.support.values[0]
        return np.where(is_equal, _LOG_DENSITY_OF_POINT_MASS, _LOG_DENSITY_OF_IMPOSSIBLE)
    is_inside = (numbers >= transformation.numbers[0]) & (numbers < transformation.numbers[-1])
    scores = transformation.latents_of(numbers[is_inside])
    log_slopes = transformation.log_slopes(scores)
    log_density = np.full(len(numbers), _LOG_DENSITY_OF_IMPOSSIBLE)
    log_density[is_inside] = stats.t.logpdf(scores, _DEGREES_OF_FREEDOM) + log_slopes
    return log_density


@dataclass(frozen=True, eq=False)
class LevelScales:
    """One column's scale at each level of a category. Both are among the modelled columns."""

    column: int
    category: int
    levels: Array  # (levels,) what the category's cells hold, in order: codes, or a few numbers
    # One for each level. A level with no observed value gets that of the whole column.
    transformations: Sequence[Transformation]
    n_observed: Array  # (levels,)

    @classmethod
    def of(
        cls, column: int, category: int, scales: Sequence[Scale], cells: Array, wishes: Wishes
    ) -> Self:
        pooled = scales[column]
        assert isinstance(pooled, Support)
        of_category = scales[category]
        if isinstance(of_category, Levels):
            levels = np.arange(len(of_category.counts), dtype=float)
        else:
            levels = of_category.values
        transformations = []
        n_observed = []
        for level in levels:
            level_cells = cells[(cells[:, category] == level).all(1), column]
            n_observed.append(is_known(level_cells).sum())
            if not n_observed[-1]:
                transformations.append(fit_transformation(pooled, Style.SCORES))
                continue
            support = _level_support(pooled.column, level_cells, wishes)
            # Normal scores give a point mass its true share. A smooth curve keeps relations exact.
            style = Style.SCORES if support.is_heavy.any() else Style.SMOOTH
            transformations.append(fit_transformation(support, style))
        return cls(column, category, levels, transformations, np.array(n_observed))

    def _level_of(self, category_values: Array) -> Array:
        """Find the index of the nearest level, since new rows may hold a number that is none."""
        return ((self.levels[:-1] + self.levels[1:]) / 2).searchsorted(category_values)

    def encode(self, cells: Array) -> Array:
        """Turn the cells into limits (n, 2) on scores, which are missing where the level is."""
        scores = np.tile([-np.inf, np.inf], (len(cells), 1))
        level_of_row = self._level_of(cells[:, self.category, 0])
        level_of_row[~is_known(cells[:, self.category])] = -1
        for level in np.unique(level_of_row[level_of_row >= 0]):
            transformation = self.transformations[level]
            if _is_constant(transformation):  # its cells say nothing beyond their level
                continue
            rows = level_of_row == level
            limits = without_outliers(transformation.support.column, *cells[rows, self.column].T)
            scores[rows] = transformation.encode(np.column_stack(limits))
        return scores

    def decode(self, values: Array, cells: Array) -> Array:
        """Turn the scores among `values` (n, draws, columns) into numbers (n, draws)."""
        level_of_draw = self._level_of(values[..., self.category])
        numbers = np.empty(level_of_draw.shape)
        for level in np.unique(level_of_draw):
            at_level = level_of_draw == level
            numbers[at_level] = self.transformations[level].decode(values[at_level, self.column])
        # This gives observed cells back, and keeps censored ones past their limits.
        return numbers.clip(cells[:, self.column, :1], cells[:, self.column, 1:])

    def guess(self, scores: Array, cells: Array) -> Array:
        """Make best guesses (n,) from draws of the `scores` (n, draws), in rows of known level."""
        level_of_row = self._level_of(cells[:, self.category, 0])
        guesses = np.empty(len(cells))
        for level in np.unique(level_of_row):
            transformation = self.transformations[level]
            rows = level_of_row == level
            means = transformation.curve.at(scores[rows]).mean(1)
            guesses[rows] = transformation.support.guess(means)
        return guesses.clip(*cells[:, self.column].T)

    def log_densities(self, cells: Array) -> Array:
        """Say how well each level suits each row's number (n, levels), with zeros for a gap."""
        rows = is_known(cells[:, self.column])
        log_densities = np.zeros((len(cells), len(self.levels)))
        for level, transformation in enumerate(self.transformations):
            log_densities[rows, level] = _log_density(transformation, cells[rows, self.column, 0])
        return log_densities

    @property
    def thin_levels(self) -> Array:
        """The levels with too few observed values to fix a centre and a scale."""
        return np.flatnonzero(self.n_observed < ENOUGH_VALUES)

    def warn_of_thin_levels(self, cells: Array, category: Hashable, names: list[object]) -> None:
        """Warn of the thin levels that have gaps. `names` are the user's, for all the levels."""
        in_gaps = cells[~is_known(cells[:, self.column]), self.category, 0]
        thin = [level for level in self.thin_levels if self.levels[level] in in_gaps]
        if not thin:
            return
        label = self.transformations[0].support.column.label
        others = f" and {len(thin) - 1} more" if len(thin) > 1 else ""
        warn(
            f"Column {label!r} has a scale of its own at each level of {category!r}, but fewer "
            f"than {ENOUGH_VALUES} observed values at {names[thin[0]]!r}{others}. Its imputations "
            "there are very uncertain: check them, or drop those rows."
        )
