"""A table's structure, which turns its rows into the cells that the model sees, and back.

`finding` builds a `Structure`, and `mending` makes fills obey its sums and functions.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.imputation.cells import decoder, modelled, read_cells
from mixmodels.imputation.scales import Scale
from mixmodels.imputation.structure.dates import Calendar
from mixmodels.imputation.structure.evidence import Evidence, misses_of
from mixmodels.imputation.structure.formulas import Formula, apply_formulas
from mixmodels.imputation.structure.groups import Groups
from mixmodels.imputation.structure.indicators import IndicatorBlock
from mixmodels.imputation.structure.level_scales import LevelScales
from mixmodels.imputation.structure.projection import Grid
from mixmodels.imputation.structure.sums import Sum
from mixmodels.imputation.structure.thin import Widening
from mixmodels.results.predictor import find_fills
from mixmodels.tables.labels import plain_labels
from mixmodels.tables.layout import Layout
from mixmodels.tables.table import Table


class RowBatch(NamedTuple):
    """Some rows of a frame."""

    frame: pd.DataFrame
    rows: Array
    cells: Array  # (n, the table's modelled columns, 2)
    seen: Array  # (n, the model's columns, 2)
    groups: Array  # each row's, or all zero

    def take(self, chosen: Any) -> "RowBatch":
        return RowBatch(self.frame, *(array[chosen] for array in self[1:]))


class ModelColumn(NamedTuple):
    label: Hashable
    levels: pd.Index | None  # if its cells are codes


@dataclass(frozen=True, eq=False)
class Structure:
    """What was found in a table, or said of it, beside the scales of its columns.

    The model's columns come in this order: the table's `plain` columns, then one category for each
    block of indicators, then the dates' waves. It sees a column in `level_scales` as scores.
    """

    layout: Layout
    scales: Sequence[Scale]  # of the table's modelled columns
    sums: Sequence[Sum] = ()
    blocks: Sequence[IndicatorBlock] = ()
    calendars: Sequence[Calendar] = ()
    groups: Groups | None = None
    formulas: Sequence[Formula] = ()
    evidence: Sequence[Evidence] = ()
    thin: Mapping[int, int] = field(default_factory=dict)
    level_scales: Sequence[LevelScales] = ()
    possible_shares: Sequence[int] = ()  # columns that might end at 1 or 100

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.scales)

    @cached_property
    def plain(self) -> Array:
        """The table's columns that the model sees as they are."""
        members = [j for block in self.blocks for j in block.columns]
        return np.setdiff1d(np.arange(len(self.scales)), members)

    @cached_property
    def model_columns(self) -> list[ModelColumn]:
        """What a user would call each of the model's columns."""
        columns = modelled(self.layout)
        scored = {scales.column for scales in self.level_scales}
        named = []
        for j in self.plain:
            label = f"{columns[j].label} (score)" if j in scored else columns[j].label
            named.append(ModelColumn(label, getattr(columns[j], "levels", None)))
        for block in self.blocks:
            members = [columns[j].label for j in block.columns]
            levels = pd.Index(plain_labels([*members, "none"])[: len(block.counts)])
            named.append(ModelColumn(f"{members[0]} to {members[-1]}", levels))
        for calendar in self.calendars:
            for number in range(len(calendar.waves)):
                named.append(ModelColumn(f"{calendar.label} (wave {number + 1})", None))
        return named

    def with_formulas(self, formulas: Sequence[Formula]) -> "Structure":
        """Return a copy with these formulas in the places of its own, one for one."""
        replaced = dict(zip(self.formulas, formulas, strict=True))
        evidence = [replace(item, formula=replaced[item.formula]) for item in self.evidence]
        return replace(self, formulas=formulas, evidence=evidence)

    def read(self, frame: pd.DataFrame, rows: Array, first: int = 0) -> RowBatch:
        """Read `rows` of a frame, which starts at row `first` of the table that has the groups."""
        cells = read_cells(modelled(self.layout), self.layout.series(frame), len(frame))[rows]
        groups = np.zeros(len(rows), int)
        if self.groups:
            groups = self.groups.numbers[first + rows]
            cells[:, self.groups.shared] = self.groups.common[groups]
        return self.deduced(RowBatch(frame, rows, cells, cells, groups))

    def deduced(self, batch: RowBatch) -> RowBatch:
        """Fill in place the gaps that the sums decide, and make `seen` from the batch's cells."""
        cells = batch.cells
        while any(identity.solve(cells, self.grid) for identity in self.sums):
            pass  # a cell that one sum decides may let another sum decide one more
        others = [block.encode(cells) for block in self.blocks]
        others += [
            calendar.encode(batch.frame.iloc[batch.rows, calendar.position])
            for calendar in self.calendars
        ]
        seen = self.scored(cells)
        if others:
            seen = np.concatenate([seen[:, self.plain], *others], axis=1)
        return batch._replace(seen=seen)

    def scored(self, cells: Array) -> Array:
        """Return the cells with scores in the columns that have a scale for each level."""
        scored = cells.copy() if self.level_scales else cells
        for scales in self.level_scales:
            scored[:, scales.column] = scales.encode(cells)
        return scored

    def values_of(self, seen: Array, batch: RowBatch) -> Array:
        """Turn the model's values (n, draws, its columns) into the table's."""
        if not self.blocks and not self.level_scales:
            return seen[..., : len(self.scales)]
        values = np.empty((*seen.shape[:2], len(self.scales)))
        values[..., self.plain] = seen[..., : len(self.plain)]
        for at, block in enumerate(self.blocks, len(self.plain)):
            values[..., block.columns] = block.decode(seen[..., at], batch.cells)
        for scales in self.level_scales:
            values[..., scales.column] = scales.decode(values, batch.cells)
        return values

    def draw_widenings(self, rng: np.random.Generator) -> list[Widening]:
        """Draw one table's widenings, for each thin column and each thin level of a column."""
        widenings = [Widening.drawn(j, self.scales[j], rng) for j in self.thin]
        for scales in self.level_scales:
            for level in scales.thin_levels[scales.n_observed[scales.thin_levels] > 0]:
                where = (scales.category, scales.levels[level])
                support = scales.transformations[level].support
                widenings.append(Widening.drawn(scales.column, support, rng, where))
        return [widening for widening in widenings if widening]

    def results(self, values: Array, batch: RowBatch) -> dict[Formula, tuple[Array, Array]]:
        """Run each function on rows filled with `values`, for its result and misses (n, draws)."""
        frame = batch.frame.iloc[batch.rows.repeat(values.shape[1])]
        flat = values.reshape(-1, values.shape[2])
        fills = find_fills(
            Table.of(frame),
            self.layout,
            lambda chunk, places, rows, first: decoder(self.layout, flat[first + rows]),
        )
        results = apply_formulas(self.formulas, frame, fills)[1]
        return {
            formula: (
                result.reshape(values.shape[:2]),
                misses_of(formula, frame, result).reshape(values.shape[:2]),
            )
            for formula, result in zip(self.formulas, results, strict=True)
        }

    def is_informed(self, batch: RowBatch) -> Array:
        """Mark the rows in which a function's cell says something of a gap."""
        is_informed = np.zeros(len(batch.rows), bool)
        if self.evidence:
            frame = batch.frame.iloc[batch.rows]
            for evidence in self.evidence:
                is_informed |= evidence.concerns(frame, batch.cells)
        return is_informed

    def concerns(self, batch: RowBatch) -> Array:
        """Find the rows whose completions must be weighted."""
        is_concerned = self.is_informed(batch)
        for block in self.blocks:
            is_concerned |= block.concerns(batch.cells)
        return np.flatnonzero(is_concerned)

    def log_weights(self, seen: Array, batch: RowBatch) -> Array:
        """Weigh the model's completions (n, draws, columns) by what blocks and functions say."""
        logs = np.zeros(seen.shape[:2])
        for at, block in enumerate(self.blocks, len(self.plain)):
            logs += block.log_weights(seen[..., at], batch.cells)
        results = self.results(self.values_of(seen, batch), batch) if self.evidence else {}
        by_function = [item.log_weights(*results[item.formula]) for item in self.evidence]
        return logs + sum(by_function)
