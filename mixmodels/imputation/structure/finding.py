"""Finding a table's structure, and saying what was found."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import warn
from mixmodels.imputation.cells import (
    Wishes,
    may_be_share,
    modelled,
    read_cells,
    scale_of,
    with_shared_limits,
)
from mixmodels.imputation.scales import Levels, Scale, describe_scale
from mixmodels.imputation.structure.codes import spelled
from mixmodels.imputation.structure.dates import Calendar, wave_scale
from mixmodels.imputation.structure.evidence import Evidence, roots_of
from mixmodels.imputation.structure.groups import Groups
from mixmodels.imputation.structure.indicators import find_blocks
from mixmodels.imputation.structure.level_scales import LevelScales, score_support
from mixmodels.imputation.structure.overlap import warn_of_extrapolation
from mixmodels.imputation.structure.sums import find_sums
from mixmodels.imputation.structure.thin import thin_columns
from mixmodels.imputation.structure.whole import RowBatch, Structure
from mixmodels.tables.detection import DATES
from mixmodels.tables.kinds import Category, Coded, Column, Measured, Ordinal, is_known
from mixmodels.tables.layout import Layout

_MOST_TARGET_LEVELS, _SEARCHED_ROWS = 8, 5000


def _is_indicator(column: Column) -> bool:
    return isinstance(column, Category | Ordinal) and column.levels.tolist() == [0, 1]


def _targets(scales: Sequence[Scale], cells: Array) -> Array:
    """What dates might explain: each number, and the commonest levels' indicators."""
    values, found = pd.DataFrame(np.where(is_known(cells), cells[..., 0], np.nan)), []
    for j, scale in enumerate(scales):
        if isinstance(scale, Levels) and not scale.is_ordered:
            common = np.argsort(-scale.counts, kind="stable")[:_MOST_TARGET_LEVELS]
            found += [(values[j] == level).where(values[j].notna()) for level in common]
        else:
            found.append(values[j].clip(*values[j].quantile([0.01, 0.99])))
    return np.array(found, float).T


def _calendars(
    layout: Layout, frame: pd.DataFrame, scales: Sequence[Scale], cells: Array
) -> list[Calendar]:
    if not (dates := [column.position for column in layout.in_order if column.reason == DATES]):
        return []
    some, found = np.random.default_rng(0).permutation(len(frame))[:_SEARCHED_ROWS], []
    targets = _targets(scales, cells[some])
    for position in dates:
        if own := Calendar.of(frame.iloc[some, position], position, targets, len(dates)):
            found.append(own)
    return found


def _level_scales(
    columns: Sequence[Any],
    scales: Sequence[Scale],
    cells: Array,
    wishes: Wishes,
    groups: Groups | None,
) -> list[LevelScales]:
    index_at = {column.position: j for j, column in enumerate(columns)}
    level_scales = []
    for position, category_position in wishes.scale_categories.items():
        j = index_at[position]
        k = index_at[category_position]
        if groups and j in groups.shared and k not in groups.shared:
            continue  # its scores would vary within a group
        by_level = LevelScales.of(j, k, scales, cells, wishes)
        names = by_level.levels if isinstance(columns[k], Measured) else columns[k].levels
        by_level.warn_of_thin_levels(cells, columns[k].label, names.tolist())
        level_scales.append(by_level)
    return level_scales


def _evidence(structure: Structure, batch: RowBatch) -> list[Evidence]:
    """Functions are run on rows with any observed value in each gap, and judged where none is."""
    known, positions = (
        is_known(batch.cells),
        [column.position for column in modelled(structure.layout)],
    )
    stand_ins = np.nan_to_num(batch.cells[known.argmax(0), np.arange(len(positions)), 0])
    results = structure.results(np.where(known, batch.cells[..., 0], stand_ins)[:, None], batch)
    derived = [each.position for each in structure.formulas if not each.is_rule]
    found = [
        Evidence.of(
            each,
            roots_of(each, positions, derived),
            batch.frame,
            batch.cells,
            results[each][0][:, 0],
        )
        for each in structure.formulas
    ]
    return [each for each in found if each and len(each.roots)]


def find_structure(
    layout: Layout, frame: pd.DataFrame, wishes: Wishes, rng: np.random.Generator
) -> tuple[Structure, RowBatch, list[Scale]]:
    """Also returns the rows of `frame`, and the scales of the model's columns."""
    columns, series, rows = modelled(layout), layout.series(frame), np.arange(len(frame))
    cells, labels = read_cells(columns, series, len(frame)), [column.label for column in columns]
    scales = [scale_of(each, series, cells[:, j], wishes) for j, each in enumerate(columns)]
    scales = with_shared_limits(scales, wishes)
    derived = [each.position for each in wishes.formulas if not each.is_rule]
    thin = {j: n for j, n in thin_columns(cells).items() if columns[j].position not in derived}
    for j, count in thin.items():
        warn(
            f"Column {labels[j]!r} has only {count} observed values, too few to learn much from. "
            "Its imputations are very uncertain: draw many, or leave it out."
        )
    groups = None if wishes.groups is None else Groups.of(frame, wishes.groups, cells)
    if groups:
        cells[:, groups.shared] = groups.common[groups.numbers]
    # A derived or skipped cell is set by its function, which an identity must not gainsay.
    free = [
        j
        for j, own in enumerate(columns)
        if all(own.position != each.position for each in wishes.formulas)
    ]
    blocks = find_blocks([j for j in free if _is_indicator(columns[j])], labels, cells)
    level_scales = _level_scales(columns, scales, cells, wishes, groups)
    structure = Structure(
        layout,
        scales,
        blocks=blocks,
        groups=groups,
        formulas=wishes.formulas,
        thin=thin,
        level_scales=level_scales,
        possible_shares=[j for j in free if may_be_share(scales[j], wishes)],
    )
    seen_scales = list(scales)
    for by_level in level_scales:
        seen_scales[by_level.column] = score_support()
    terms = {
        j: scales[j]
        for j in free
        if j in structure.plain and (isinstance(columns[j], Measured) or _is_indicator(columns[j]))
    }
    structure = replace(
        structure,
        sums=find_sums(terms, cells, rng),
        calendars=_calendars(layout, frame, scales, structure.scored(cells)),
    )
    batch = structure.deduced(
        RowBatch(frame, rows, cells, cells, groups.numbers if groups else 0 * rows)
    )
    watched = np.setdiff1d(np.intersect1d(free, structure.plain), list(thin)).astype(int)
    warn_of_extrapolation(
        columns, batch.cells, watched, len(frame) / (batch.groups.max() + 1) if groups else 1
    )
    if wishes.formulas:
        structure = replace(structure, evidence=_evidence(structure, batch))
    seen = [*(seen_scales[j] for j in structure.plain), *(block.scale for block in blocks)]
    return (
        structure,
        batch,
        seen + [wave_scale(batch.seen[:, j]) for j in range(len(seen), batch.seen.shape[1])],
    )


def describe(structure: Structure, deciders: Sequence[tuple[int, int]]) -> dict[Hashable, str]:
    """What each column was taken to be. `deciders` are pairs of the model's columns."""
    columns, plain, everything = (
        modelled(structure.layout),
        structure.plain,
        structure.layout.in_order,
    )
    labels, groups = [column.label for column in columns], structure.groups
    notes = [(j, describe_scale(scale)) for j, scale in enumerate(structure.scales)]
    notes += [
        (plain[j], f"decided by {labels[plain[by]]!r}")
        for j, by in deciders
        if max(j, by) < len(plain)
    ]
    notes += [
        (j, f"with {spelled(own.codes)} as a code for missing")
        for j, own in enumerate(columns)
        if isinstance(own, Coded)
    ]
    notes += [
        (by_level.column, f"with a scale for each level of {labels[by_level.category]!r}")
        for by_level in structure.level_scales
    ]
    notes += [(j, f"thin, with {count} observed values") for j, count in structure.thin.items()]
    notes += [
        (j, f"in the sum {each.describe(labels)}") for each in structure.sums for j in each.columns
    ]
    for block in structure.blocks:
        first, last = (labels[j] for j in block.columns[[0, -1]])
        text = f"an indicator of one category of {len(block.counts)} levels, {first!r} to {last!r}"
        notes += [(j, text) for j in block.columns]
    notes += [(j, "constant within groups") for j in (groups.shared if groups else ())]
    placed = [(columns[j].position, text) for j, text in notes]
    placed += [(each.position, each.description) for each in structure.calendars]
    placed += [(groups.position, f"{len(groups.common)} groups of rows")] if groups else []
    for each in structure.formulas:
        inputs = ", ".join(repr(everything[j].label) for j in each.inputs) or "no column"
        placed.append(
            (
                each.position,
                f"asked by a rule on {inputs}" if each.is_rule else f"derived from {inputs}",
            )
        )
    found: dict[int, list[str]] = {}
    for position, text in placed:
        found.setdefault(position, []).append(text)
    return {everything[at].label: ", ".join(found[at]) for at in sorted(found)}
