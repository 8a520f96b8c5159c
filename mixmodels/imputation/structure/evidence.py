"""What a derived or skipped cell says of the gaps among its function's inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import warn
from mixmodels.imputation.structure.formulas import Formula, empty_cells
from mixmodels.imputation.supports import grid_of
from mixmodels.tables.detection import as_numbers, holds_numbers
from mixmodels.tables.kinds import is_known

_MOST_DONORS, _NEAREST_SHARE, _STRAY_SHARE, _CLOSE = 100, 0.08, 0.05, 0.05
_RULED_OUT = -200.0


def misses_of(formula: Formula, frame: pd.DataFrame, result: Array) -> Array:
    """How far each row's result is from its observed cell, with NaN where that is empty."""
    column, gaps = frame.iloc[:, formula.position], empty_cells(frame, formula.position)
    if formula.is_rule:
        return np.where(gaps, np.nan, ~result)
    if result.dtype.kind == "f" and holds_numbers(column):
        return np.where(gaps, np.nan, np.nan_to_num(result - as_numbers(column), nan=1e100))
    found, both = np.where(gaps, np.nan, 1.0), ~gaps & pd.notna(result)
    found[both] = result[both].astype(object) != column.to_numpy(object)[both]
    return found


def _warn(formula: Formula, frame: pd.DataFrame, rows: Array, what: str) -> None:
    warn(
        f"Column {formula.label!r} has {rows.sum()} observed cells, the first in row "
        f"{frame.index[rows.argmax()]!s}, {what}"
    )


def _empty_share(holds: Array, gaps: Array, is_decided: Array) -> float:
    """The chance that a cell is empty although its rule holds."""
    asked = holds & is_decided
    answered = ((asked & ~gaps).sum() + 0.5) / (asked.sum() + 1)
    expected, found = (
        asked.sum() / max(is_decided.sum(), 1) * (~is_decided).sum(),
        (~gaps & ~is_decided).sum(),
    )
    # Those who skip a question often skip its follow-up too, and then an empty cell says little.
    is_skipped = found < answered * expected - 3 * np.sqrt(answered * expected)
    return 1 - (found / expected if is_skipped else answered)


@dataclass(frozen=True, eq=False)
class Evidence:
    formula: Formula
    roots: Array  # the modelled columns that its function depends on
    donors: Array  # (rows, roots) from rows with an observed cell
    tolerance: float = 0.0  # of a miss, for the cell's rounding
    worst: float = 0.0  # and for that of the inputs too
    log_empty: float = 0.0
    is_smooth: bool = False

    @classmethod
    def of(
        cls, formula: Formula, roots: Array, frame: pd.DataFrame, cells: Array, result: Array
    ) -> Self | None:
        """From the function's `result` on a table, which counts where no root is missing."""
        misses, gaps = (
            np.abs(misses_of(formula, frame, result)),
            empty_cells(frame, formula.position),
        )
        is_decided = np.all(is_known(cells[:, roots]), axis=1)
        seen = is_decided & ~gaps
        donors = pd.DataFrame(cells[seen][:, roots, 0]).drop_duplicates().to_numpy()
        donors = donors[:: max(len(donors) // _MOST_DONORS, 1)]
        if formula.is_rule:
            if (broken := seen & (misses > 0)).any():
                _warn(
                    formula, frame, broken, "where its rule in applies= does not hold. They stay."
                )
            return cls(
                formula, roots, donors, log_empty=np.log(_empty_share(result, gaps, is_decided))
            )
        column, tolerance, close = frame.iloc[:, formula.position], 0.0, 0.0
        if is_smooth := result.dtype.kind == "f" and holds_numbers(column) and not gaps.all():
            numbers = as_numbers(column)[~gaps]
            distinct = np.unique(numbers)
            step = grid_of(distinct, False)[0] if len(distinct) > 1 else 0.0
            tolerance = step / 2 + 2e-7 * np.abs(numbers).max()
            close = tolerance + _CLOSE * numbers.std()
        if (stray := seen & (misses > close)).sum() > _STRAY_SHARE * seen.sum():
            what = "that differ from its function in derived=. Its gaps are computed all the same."
            _warn(formula, frame, stray, what)
            return None
        return cls(formula, roots, donors, tolerance, close, 0.0, is_smooth)

    def concerns(self, frame: pd.DataFrame, cells: Array) -> Array:
        is_telling = self.formula.is_rule | ~empty_cells(frame, self.formula.position)
        return is_telling & ~is_known(cells[:, self.roots]).all(1)

    def log_weights(self, result: Array, misses: Array) -> Array:
        """For some rows' candidates (n, draws). Numbers rarely match, so near ones count."""
        gaps, misses = np.isnan(misses), np.abs(np.nan_to_num(misses))
        logs = _RULED_OUT * (misses > self.tolerance)
        if self.formula.is_rule:
            return logs + self.log_empty * (gaps & result)
        if not self.is_smooth:
            return logs
        width = np.maximum(
            np.quantile(misses, _NEAREST_SHARE, axis=1, keepdims=True), self.tolerance
        )
        near = np.maximum(-0.5 * np.minimum(misses / (width + 1e-100), 100) ** 2, _RULED_OUT)
        return np.where((misses == 0).any(1, keepdims=True), logs, near)

    def borrow(
        self, values: Array, cells: Array, sd: Array, misses_at: Callable[[Array, Array], Array]
    ) -> None:
        """Where `values` (n, columns) contradict the cell, take the nearest donor's that do not.

        `misses_at` takes some rows' candidates, and those rows."""
        rows = np.flatnonzero(~is_known(cells[:, self.roots]).all(1))
        if not len(rows) or not len(self.donors):
            return
        rows = rows[np.abs(misses_at(values[rows, None], rows)[:, 0]) > self.worst]
        if len(rows):
            options, limits = (
                values[rows, None].repeat(len(self.donors), 1),
                cells[rows][:, None, self.roots],
            )
            options[..., self.roots] = self.donors.clip(limits[..., 0], limits[..., 1])
            agrees = np.abs(misses_at(options, rows)) <= self.tolerance
            distances = np.where(agrees, (np.abs(options - values[rows, None]) / sd).sum(2), np.inf)
            found = agrees.any(1)
            values[rows[found]] = options[found, distances[found].argmin(1)]


def roots_of(formula: Formula, positions: Sequence[int], derived: Sequence[int]) -> Array:
    """Among the modelled columns, at `positions`. A derived one's gaps follow from the others'."""
    return np.flatnonzero([at in formula.roots and at not in derived for at in positions])
