"""All of a table's structure: from its rows to the cells that the model sees, and back."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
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
from mixmodels.imputation.structure.projection import Constraints, Grid, project, project_on_grid
from mixmodels.imputation.structure.sums import Sum
from mixmodels.imputation.structure.thin import Widening
from mixmodels.results.predictor import find_fills
from mixmodels.tables.kinds import is_known
from mixmodels.tables.kinds.support import Support
from mixmodels.tables.labels import plain_labels
from mixmodels.tables.layout import Layout
from mixmodels.tables.table import Table

_NEWTON_STEPS = 6


class RowBatch(NamedTuple):
    """Some rows of a frame."""

    frame: pd.DataFrame
    rows: Array
    cells: Array  # (n, the table's modelled columns, 2)
    seen: Array  # (n, the model's columns, 2)
    groups: Array  # each row's, or all zero

    def take(self, some: Any) -> "RowBatch":
        return RowBatch(self.frame, *(array[some] for array in self[1:]))


class ModelColumn(NamedTuple):
    label: Hashable
    levels: pd.Index | None  # if its cells are codes


@dataclass(frozen=True, eq=False)
class Structure:
    """The model's columns are the table's but for indicators, then blocks, then dates' waves.

    It sees a column in `level_scales` as scores.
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
        """With these in the places of its own, one for one."""
        replaced = dict(zip(self.formulas, formulas, strict=True))
        evidence = [replace(item, formula=replaced[item.formula]) for item in self.evidence]
        return replace(self, formulas=formulas, evidence=evidence)

    def read(self, frame: pd.DataFrame, rows: Array, first: int = 0) -> RowBatch:
        """Some `rows` of a frame, which starts at row `first` of the table that has the groups."""
        cells = read_cells(modelled(self.layout), self.layout.series(frame), len(frame))[rows]
        groups = np.zeros(len(rows), int)
        if self.groups:
            groups = self.groups.numbers[first + rows]
            cells[:, self.groups.shared] = self.groups.common[groups]
        return self.deduced(RowBatch(frame, rows, cells, cells, groups))

    def deduced(self, batch: RowBatch) -> RowBatch:
        """With what the sums decide, and with `seen` made from the cells."""
        cells = batch.cells
        while any(each.solve(cells, self.grid) for each in self.sums):
            pass
        others = [block.encode(cells) for block in self.blocks]
        others += [
            calendar.encode(batch.frame.iloc[batch.rows, calendar.position])
            for calendar in self.calendars
        ]
        scored = self.scored(cells)
        return batch._replace(
            seen=np.concatenate([scored[:, self.plain], *others], axis=1) if others else scored
        )

    def scored(self, cells: Array) -> Array:
        """With scores in the columns that have a scale for each level."""
        scored = cells.copy() if self.level_scales else cells
        for scales in self.level_scales:
            scored[:, scales.column] = scales.encode(cells)
        return scored

    def values_of(self, seen: Array, batch: RowBatch) -> Array:
        """From the model's values (n, draws, its columns) to the table's."""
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
        """For one drawn table: one for each thin column, and for each thin level of a column."""
        widenings = [Widening.drawn(j, self.scales[j], rng) for j in self.thin]
        for scales in self.level_scales:
            for level in scales.thin_levels[scales.n_observed[scales.thin_levels] > 0]:
                where = (scales.category, scales.levels[level])
                support = scales.transformations[level].support
                widenings.append(Widening.drawn(scales.column, support, rng, where))
        return [widening for widening in widenings if widening]

    def results(self, values: Array, batch: RowBatch) -> dict[Formula, tuple[Array, Array]]:
        """Each function's result and its misses (n, draws), on rows filled with `values`."""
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

    def _misses_at(self, formula: Formula, batch: RowBatch, values: Array, rows: Array) -> Array:
        return self.results(values, batch.take(rows))[formula][1]

    def _informed(self, batch: RowBatch) -> Array:
        """The rows in which a function's cell says something of a gap."""
        frame = batch.frame.iloc[batch.rows] if self.evidence else None
        found = [each.concerns(frame, batch.cells) for each in self.evidence]
        return np.any([np.zeros(len(batch.rows), bool), *found], axis=0)

    def concerns(self, batch: RowBatch) -> Array:
        """The rows whose completions must be weighted."""
        found = [block.concerns(batch.cells) for block in self.blocks]
        return np.flatnonzero(np.any([self._informed(batch), *found], axis=0))

    def log_weights(self, seen: Array, batch: RowBatch) -> Array:
        logs = np.zeros(seen.shape[:2])
        for at, block in enumerate(self.blocks, len(self.plain)):
            logs += block.log_weights(seen[..., at], batch.cells)
        results = self.results(self.values_of(seen, batch), batch) if self.evidence else {}
        return logs + sum(each.log_weights(*results[each.formula]) for each in self.evidence)

    def _linearised(
        self, values: Array, batch: RowBatch, smooth: Sequence[Evidence]
    ) -> tuple[Array, Array]:
        """The derived columns' slopes (n, k, columns) and misses (n, k), by finite differences."""
        roots = [
            j
            for j in np.unique(np.concatenate([each.roots for each in smooth]))
            if isinstance(self.scales[j], Support)
        ]
        steps = np.maximum(self.grid.guess_step, 1e-4 * self.grid.sd)[roots]
        steps = np.where(values[:, roots] + steps > self.grid.upper[roots], -steps, steps)
        nudged = values[:, None].repeat(len(roots) + 1, 1)
        nudged[:, np.arange(len(roots)) + 1, roots] += steps
        results = self.results(nudged, batch)
        misses = np.stack([results[each.formula][1] for each in smooth], axis=1)
        misses = np.where((np.abs(misses) < 1e99).all(2, keepdims=True), misses, 0.0)
        slopes = np.zeros((*misses.shape[:2], values.shape[1]))
        slopes[..., roots] = (misses[..., 1:] - misses[..., :1]) / steps[:, None]
        return slopes, misses[..., 0]

    def _constrained(
        self, values: Array, batch: RowBatch, grid: Grid, smooth: Sequence[Evidence]
    ) -> Array:
        """Obey the sums, and reproduce the `smooth` derived cells by Newton's method."""
        columns = np.unique(
            np.concatenate(
                [*(each.columns for each in self.sums), *(each.roots for each in smooth)]
            )
        )
        slopes = np.zeros((len(values), len(self.sums) + len(smooth), len(columns)))
        totals, grid, count = np.zeros(slopes.shape[:2]), grid.take(columns), len(self.sums)
        for at, each in enumerate(self.sums):
            slopes[:, at, columns.searchsorted(each.columns)], totals[:, at] = (
                each.slopes,
                each.total,
            )
        limits, trial, least = (
            grid.limits(batch.cells[:, columns]),
            values.copy(),
            np.full(len(values), np.inf),
        )
        slacks = np.array([*(each.slack for each in self.sums), *(each.worst for each in smooth)])
        for _ in range(_NEWTON_STEPS if smooth else 0):
            found, misses = self._linearised(trial, batch, smooth)
            size = (np.abs(misses) / [each.worst for each in smooth]).sum(1)
            better = size < least
            least[better], values[better] = size[better], trial[better]
            slopes[better, count:] = found[better][..., columns]
            own = values[:, columns]
            # The last pass keeps what was reached, so only a trial aims at the cell.
            totals[:, count:] = (slopes[:, count:] @ own[..., None])[..., 0]
            aims = totals - np.pad(misses, ((0, 0), (count, 0)))
            aimed = project(own, limits, Constraints(slopes, aims, slacks), grid.sd)
            trial[:, columns] = np.where(better[:, None], aimed, (own + trial[:, columns]) / 2)
        values[:, columns] = project_on_grid(
            values[:, columns], limits, Constraints(slopes, totals, slacks), grid
        )
        return values

    def mended(self, values: Array, batch: RowBatch, is_guess: bool) -> Array:
        """The table's `values` (n, columns), moved so that every identity and rule holds."""
        if not self.sums and not self.evidence:
            return values
        informed, grid = self._informed(batch), self.grid.for_guesses() if is_guess else self.grid
        smooth, own = [each for each in self.evidence if each.is_smooth], batch.take(informed)
        is_open = np.zeros(len(values), bool)
        for each in self.sums:
            is_open |= ~is_known(batch.cells[:, each.columns]).all(1)
        if informed.any():
            some = values[informed]
            some = self._constrained(some, own, grid, smooth) if smooth else some
            for evidence in self.evidence:
                misses_at = partial(self._misses_at, evidence.formula, own)
                evidence.borrow(some, own.cells, grid.sd, misses_at)
            values[informed] = some
        for each_grid in (grid, grid.opened()):
            if is_open.any():
                own = batch.take(is_open)
                values[is_open] = self._constrained(values[is_open], own, each_grid, [])
                is_open &= np.any([each.is_broken(values) for each in self.sums], axis=0)
        return values
