"""Moving fills as little as possible, so that linear constraints hold on their columns' grids.

The move is a weighted least-squares projection. A cell that passes a limit is fixed at that limit,
and the others are projected again. Columns are then rounded to their grids one at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.scales import Levels, Scale

_LEAST_ROOM = 0.01  # in standard deviations. It lets a fill that starts at its limit move a little.
_SLACK_WEIGHT = 1e-4  # more lets a loose constraint give way sooner, and holds it less exactly
_RIDGE = 1e-11  # relative to the diagonal. It keeps repeated constraints solvable.
_STEP_TOLERANCE = 1e-6  # of a step, so that a limit on the grid is not lost to floating point


def _grid_fields(scale: Scale) -> tuple[float, ...]:
    """Return one column's entry for each field of `Grid`, in order."""
    if isinstance(scale, Levels):
        last = len(scale.counts) - 1.0
        # The codes are integers from 0, and their sd is taken as that of an even binary column.
        return 0.0, last, 0.0, last, 0.0, 1.0, 1.0, 0, 0.5
    lower, upper = np.where(scale.closed, scale.values[[0, -1]], scale.limits)
    least, most = scale.column.bounds
    guess_step = scale.step if scale.is_binary else float(scale.column.whole)
    decimals = scale.decimals if scale.step else -1
    sd = np.sqrt(np.cov(scale.values, fweights=scale.counts, ddof=0)) or scale.column.scale
    return lower, upper, least, most, scale.values[0], scale.step, guess_step, decimals, float(sd)


class Grid(NamedTuple):
    """Where each column's fills may lie."""

    lower: Array
    upper: Array
    least: Array  # the bounds alone, without a floor or a ceiling that the values only suggest
    most: Array
    origin: Array
    step: Array  # zero if any number will do
    guess_step: Array  # likewise, for best guesses
    decimals: Array  # or -1 if there is no step
    sd: Array

    @classmethod
    def of(cls, scales: Sequence[Scale]) -> Self:
        by_column = [_grid_fields(scale) for scale in scales]
        return cls(*np.reshape(by_column, (-1, len(cls._fields))).T)

    def take(self, columns: Array) -> "Grid":
        return Grid(*(array[columns] for array in self))

    def for_guesses(self) -> "Grid":
        return self._replace(step=self.guess_step)

    def opened(self) -> "Grid":
        """Drop the limits that the values only suggest, and keep the bounds."""
        return self._replace(lower=self.least, upper=self.most)

    def limits(self, cells: Array) -> Array:
        """Narrow each cell's limits to its column's, unless that would leave it no room."""
        narrowed = cells.clip(self.lower[:, None], self.upper[:, None])
        return np.where(narrowed[..., :1] < narrowed[..., 1:], narrowed, cells)

    def snap(self, j: int, numbers: Array, limits: Array) -> Array:
        """Round `numbers` to the nearest points of column `j`'s grid within `limits` (n, 2)."""
        step = self.step[j]
        if not step:
            return numbers.clip(*limits.T)
        fewest, most = (limits.T - self.origin[j]) / step
        steps = np.rint((numbers - self.origin[j]) / step)
        steps = steps.clip(np.ceil(fewest - _STEP_TOLERANCE), np.floor(most + _STEP_TOLERANCE))
        snapped = self.origin[j] + step * steps
        if self.decimals[j] >= 0:
            snapped = snapped.round(int(self.decimals[j]))
        return snapped + 0.0  # turns -0.0 into 0.0


class Constraints(NamedTuple):
    """Each of n rows must have `slopes @ values == totals`, for k constraints on p columns."""

    slopes: Array  # (n, k, p)
    totals: Array  # (n, k)
    slacks: Array  # (k,) where constraints conflict, those with more give way


def project(values: Array, limits: Array, constraints: Constraints, sd: Array) -> Array:
    """Find the nearest `values` (n, p) within `limits` (n, p, 2) that obey the constraints."""
    slopes, totals, slacks = constraints
    values = values.copy()
    lower, upper = np.moveaxis(limits, 2, 0)
    # A fill near its limit is known more closely, so it moves less. A known cell does not move.
    room = np.minimum(values - lower, upper - values).clip(0, sd)
    mobility = (lower < upper) * sd * (room + _LEAST_ROOM * sd)
    rows = np.arange(len(values))
    for _ in range(values.shape[1] + 1):  # a row stays only if one more of its cells was stopped
        row_slopes = slopes[rows]
        moves = row_slopes * mobility[rows, None]
        system = moves @ row_slopes.swapaxes(1, 2)
        diagonal = np.einsum("nkk->nk", system)  # a view
        # The system is singular if constraints repeat, or if one involves no gap.
        diagonal += _RIDGE * diagonal + (diagonal == 0) + _SLACK_WEIGHT * slacks**2
        moved = values[rows]
        for _ in range(2):  # the second pass removes the error that the ridge left
            misses = totals[rows, :, None] - row_slopes @ moved[..., None]
            moved = moved + (np.linalg.solve(system, misses) * moves).sum(1)
        values[rows] = moved.clip(lower[rows], upper[rows])
        is_stopped = values[rows] != moved
        mobility[rows] *= ~is_stopped
        rows = rows[is_stopped.any(1)]
        if not len(rows):
            break
    return values


def project_on_grid(values: Array, limits: Array, constraints: Constraints, grid: Grid) -> Array:
    """Project, and then round the columns from the coarsest, with the rest making up for each."""
    values = project(values, limits, constraints, grid.sd)
    limits = limits.copy()
    slopes, totals, slacks = constraints
    reach = grid.step * np.abs(slopes).max((0, 1), initial=0)
    for j in np.argsort(-reach, kind="stable")[: np.count_nonzero(reach)]:
        rows = np.flatnonzero(limits[:, j, 0] < limits[:, j, 1])
        values[rows, j] = grid.snap(j, values[rows, j], limits[rows, j])
        limits[rows, j] = values[rows, j, None]
        rows = rows[(limits[rows, :, 0] < limits[rows, :, 1]).any(1)]
        values[rows] = project(
            values[rows], limits[rows], Constraints(slopes[rows], totals[rows], slacks), grid.sd
        )
    return values
