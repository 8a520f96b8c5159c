"""The fitted default imputer, and filling tables from it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from mixmodels.arrays import Array
from mixmodels.imputation.coding import is_known
from mixmodels.imputation.ensemble import Ensemble
from mixmodels.imputation.reading import decoder
from mixmodels.imputation.shifts import Amounts, Shift
from mixmodels.imputation.structure.finding import describe
from mixmodels.imputation.structure.formulas import apply_formulas
from mixmodels.imputation.structure.thin import Widening
from mixmodels.imputation.structure.whole import Batch, Structure
from mixmodels.inference.threads import single_threaded_blas
from mixmodels.results.predictor import find_fills
from mixmodels.tables.layout import Layout, Places
from mixmodels.tables.table import Table

_BATCH_ROWS, _BATCH_CELLS, _WEIGHTED_ROWS = 2000, 600_000, 250
_DRAWS_FOR_ODDS = 128


@dataclass(frozen=True, eq=False)
class Imputer:
    """Holds no rows, so it is cheap to send to a cluster's workers."""

    structure: Structure
    ensemble: Ensemble
    drawers: Sequence["Imputer"] = ()  # one for each table that is to be drawn
    widenings: Sequence[Widening] = ()
    shifts: Sequence[Shift] = ()

    @property
    def layout(self) -> Layout:
        return self.structure.layout

    @property
    def kinds(self) -> dict[Hashable, str]:
        return describe(self.structure, self.ensemble.agreements.deciders)

    def singles(self) -> Sequence["Imputer"]:
        return self.drawers

    def shifted(self, amounts: Amounts) -> "Imputer":
        shifts = [Shift.of(self.structure, *each) for each in amounts.items()]
        shifts = sorted((each for each in shifts if each.amount), key=lambda each: each.column)
        return replace(self, drawers=[replace(each, shifts=shifts) for each in self.drawers])

    def for_rows(self, rows: Array) -> "Imputer":
        """For a table that is made of these rows of the fitted one."""
        if not (groups := self.structure.groups):
            return self
        groups = replace(groups, numbers=groups.numbers[rows])
        return replace(self, structure=replace(self.structure, groups=groups))

    def complete(self, batch: Batch, rng: np.random.Generator, is_guess: bool) -> Array:
        """The values (n, columns) of the table's modelled columns."""
        structure, ensemble = self.structure, self.ensemble
        seen = (
            ensemble.guess(batch.seen, batch.groups)
            if is_guess
            else ensemble.draw(batch.seen, batch.groups, rng)
        )
        concerned = structure.concerns(batch)
        for at in range(0, len(concerned), _WEIGHTED_ROWS):
            own = batch.take(rows := concerned[at : at + _WEIGHTED_ROWS])
            weigh, settle = (
                partial(structure.log_weights, batch=own),
                ensemble.weighted_guess if is_guess else ensemble.draw,
            )
            seen[rows] = settle(own.seen, own.groups, rng, weigh)
        values = structure.values_of(seen[:, None], batch)[:, 0]
        for widening in self.widenings:
            widening.apply(values, batch.cells)
        return structure.mended(values, batch, is_guess)

    def _moved(self, shift: Shift, values: Array, batch: Batch, rng: np.random.Generator) -> Array:
        """One column's `values`, shifted without regard to any limit."""
        structure, uniform = self.structure, rng.random(len(values))
        if not shift.in_log_odds:
            return shift.of_numbers(values, uniform)
        moved, at = values.copy(), structure.plain.searchsorted(shift.column)
        for first in range(0, len(values), _WEIGHTED_ROWS):
            own = batch.take(rows := slice(first, first + _WEIGHTED_ROWS))
            cells = self.ensemble.agreements.narrowed(own.seen)
            weigh = partial(structure.log_weights, batch=own)
            draws, logs = self.ensemble.weighted_draws(
                cells, own.groups, _DRAWS_FOR_ODDS, rng, weigh
            )
            moved[rows] = shift.of_levels(
                values[rows], draws[..., at], softmax(logs, 1), uniform[rows]
            )
        return moved

    def _draw(self, batch: Batch, rng: np.random.Generator) -> Array:
        """Shifted cells are held, and the other gaps of their rows are drawn again given them."""
        structure, values = self.structure, self.complete(batch, rng, False)
        columns = [shift.column for shift in self.shifts]
        if not len(rows := np.flatnonzero(~is_known(batch.cells[:, columns]).all(1))):
            return values
        own, held = batch.take(rows), batch.take(rows)
        for shift, stream in zip(self.shifts, rng.spawn(len(columns)), strict=True):
            j, seen = shift.column, self.ensemble.agreements.narrowed(held.seen)
            limits = structure.grid.take(np.array([j])).limits(
                seen[:, [structure.plain.searchsorted(j)]]
            )[:, 0]
            moved = self._moved(shift, values[rows, j], own, stream).clip(*limits.T)
            moved = np.where(
                limits[:, 0] < limits[:, 1], structure.grid.snap(j, moved, limits), moved
            )
            held.cells[:, j] = moved[:, None]
            held = structure.deduced(held)
        # A shift that an identity leaves no room for gives way.
        after = structure.mended(self.complete(held, rng, False), own, False)
        has_moved = (after[:, columns] != values[rows][:, columns]).any(1)
        values[rows[has_moved]] = after[has_moved]
        return values

    def _fill(
        self, table: Table, complete: Callable[[Batch, int], Array], progressbar: bool = False
    ) -> Any:
        structure = self.structure

        def values_in(batch: Batch, first: int) -> Array:
            values = np.empty(batch.cells.shape[:2])
            size = min(_BATCH_ROWS, _BATCH_CELLS // max(len(structure.scales), 1))
            for at in range(0, len(values) if values.size else 0, size):
                some = slice(at, at + size)
                values[some] = complete(batch.take(some), first + at)
            return values

        def decoded(chunk: pd.DataFrame, places: Places, rows: Array, first: int) -> Any:
            return decoder(
                self.layout, values_in(structure.read(chunk, places, rows, first + rows), first)
            )

        with single_threaded_blas():
            if (groups := structure.groups) and len(rows := groups.undecided):
                # What a group shares is filled once, in one of its rows.
                batch = structure.read(table.frame.iloc[rows], None, np.arange(len(rows)), rows)
                structure = replace(
                    structure, groups=groups.decided(rows, values_in(batch, len(table.frame)))
                )
            fills = find_fills(table, self.layout, decoded, progressbar)
        if structure.formulas and len(table.frame):
            fills = apply_formulas(structure.formulas, table.frame, fills)[0]
        return table.fill(fills)

    def impute(self, table: Table, number: int = 0, progressbar: bool = False) -> Any:
        return self._fill(
            table,
            lambda batch, first: self.complete(batch, np.random.default_rng(first), True),
            progressbar,
        )

    def draw_table(self, table: Table, number: int, seed: int) -> Any:
        return self._fill(
            table,
            lambda batch, first: self._draw(batch, np.random.default_rng([seed, number, first])),
        )
