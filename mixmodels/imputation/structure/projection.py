"""Moving fills as little as possible, so that linear constraints hold on their columns' grids."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.scales import Levels, Scale


def _line_of(scale: Scale) -> tuple[float, ...]:
    if isinstance(scale, Levels):
        return *(0.0, len(scale.counts) - 1.0) * 2, 0.0, 1.0, 1.0, 0, 0.5
    ends, whole = (
        np.where(scale.closed, scale.values[[0, -1]], scale.limits),
        scale.column.whole,
    )
    sd = np.sqrt(np.cov(scale.values, fweights=scale.counts, ddof=0)) or scale.column.scale
    decimals, step = scale.decimals if scale.step else -1, scale.step
    steps = step, step if scale.is_binary else whole
    return *ends, *scale.column.bounds, scale.values[0], *steps, decimals, float(sd)


class Grid(NamedTuple):
    """Where each column's fills may lie."""

    lower: Array
    upper: Array
    least: Array  # the bounds alone, without a floor or a ceiling that the values only suggest
    most: Array
    origin: Array
    step: Array  # zero if any number will do
    guess_step: Array  # likewise, for best guesses
    decimals: Array
    sd: Array

    @classmethod
    def of(cls, scales: Sequence[Scale]) -> Self:
        return cls(*np.reshape([_line_of(scale) for scale in scales], (-1, 9)).T)

    def take(self, columns: Array) -> "Grid":
        return Grid(*(array[columns] for array in self))

    def for_guesses(self) -> "Grid":
        return self._replace(step=self.guess_step)

    def opened(self) -> "Grid":
        return self._replace(lower=self.least, upper=self.most)

    def limits(self, cells: Array) -> Array:
        """The cells' own, within the columns' where they leave room."""
        narrowed = cells.clip(self.lower[:, None], self.upper[:, None])
        return np.where(narrowed[..., :1] < narrowed[..., 1:], narrowed, cells)

    def snap(self, j: int, numbers: Array, limits: Array) -> Array:
        if not (step := self.step[j]):
            return numbers.clip(*limits.T)
        fewest, most = (limits.T - self.origin[j]) / step
        steps = np.rint((numbers - self.origin[j]) / step)
        snapped = self.origin[j] + step * steps.clip(np.ceil(fewest - 1e-6), np.floor(most + 1e-6))
        return (snapped.round(int(self.decimals[j])) if self.decimals[j] >= 0 else snapped) + 0.0


class Constraints(NamedTuple):
    slopes: Array  # (n, k, p)
    totals: Array  # (n, k)
    slacks: Array  # (k,) where constraints conflict, those with more give way


def project(values: Array, limits: Array, constraints: Constraints, sd: Array) -> Array:
    """The nearest `values` (n, p) within `limits` (n, p, 2) that obey the constraints. A cell that
    reaches a limit stays there."""
    slopes, totals, slacks = constraints
    values, (lower, upper) = values.copy(), np.moveaxis(limits, 2, 0)
    # A part near its limit is known the more closely, so it moves the less.
    room = np.minimum(values - lower, upper - values).clip(0, sd)
    ease, rows = (lower < upper) * sd * (room + 0.01 * sd), np.arange(len(values))
    for _ in range(values.shape[1] + 1):
        own = slopes[rows]
        moves = own * ease[rows, None]
        system = moves @ own.swapaxes(1, 2)
        diagonal = np.einsum("nkk->nk", system)
        # Constraints may repeat, or bind no gap.
        diagonal += 1e-11 * diagonal + (diagonal == 0) + 1e-4 * slacks**2
        moved = values[rows]
        for _ in range(2):  # the second pass undoes that ridge
            misses = totals[rows, :, None] - own @ moved[..., None]
            moved = moved + (np.linalg.solve(system, misses) * moves).sum(1)
        values[rows] = moved.clip(lower[rows], upper[rows])
        is_stopped = values[rows] != moved
        ease[rows] *= ~is_stopped
        if not len(rows := rows[is_stopped.any(1)]):
            break
    return values


def project_on_grid(values: Array, limits: Array, constraints: Constraints, grid: Grid) -> Array:
    """Columns are rounded in turn, the coarsest first, and the later ones make up for it."""
    limits, values = limits.copy(), project(values, limits, constraints, grid.sd)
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
