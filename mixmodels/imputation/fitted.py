"""The fitted default imputer, and filling tables from it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.imputation.ensemble import Ensemble
from mixmodels.imputation.reading import decoder
from mixmodels.imputation.structure.finding import describe
from mixmodels.imputation.structure.formulas import apply_formulas
from mixmodels.imputation.structure.thin import Widening
from mixmodels.imputation.structure.whole import Batch, Structure
from mixmodels.inference.threads import single_threaded_blas
from mixmodels.results.predictor import find_fills
from mixmodels.tables.layout import Layout, Places
from mixmodels.tables.table import Table

_BATCH_ROWS, _WEIGHTED_ROWS = 2000, 250


@dataclass(frozen=True, eq=False)
class Imputer:
    """Holds no rows, so it is cheap to send to a cluster's workers."""

    structure: Structure
    ensemble: Ensemble
    drawers: Sequence["Imputer"] = ()  # one for each table that is to be drawn
    widenings: Sequence[Widening] = ()

    @property
    def layout(self) -> Layout:
        return self.structure.layout

    @property
    def kinds(self) -> dict[Hashable, str]:
        return describe(self.structure, self.ensemble.agreements.deciders)

    def singles(self) -> Sequence["Imputer"]:
        return self.drawers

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

    def _fill(
        self, table: Table, complete: Callable[[Batch, int], Array], progressbar: bool = False
    ) -> Any:
        structure = self.structure

        def values_in(batch: Batch, first: int) -> Array:
            values = np.empty(batch.cells.shape[:2])
            for at in range(0, len(values) if values.size else 0, _BATCH_ROWS):
                some = slice(at, at + _BATCH_ROWS)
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
            lambda batch, first: self.complete(
                batch, np.random.default_rng([seed, number, first]), False
            ),
        )
