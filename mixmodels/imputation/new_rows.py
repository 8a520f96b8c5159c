"""Rows that an imputer was not fitted to: their columns, and the effects of their groups."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixmodels.arrays import Array, Parameters
from mixmodels.errors import warn
from mixmodels.imputation.cells import modelled, read_cells
from mixmodels.imputation.member_tables import member_source, shared_limits
from mixmodels.imputation.members import Member
from mixmodels.imputation.reading import Reading
from mixmodels.imputation.structure.whole import Structure
from mixmodels.inference.new_groups import draw_group_latents
from mixmodels.mixtures.effects import LATENTS
from mixmodels.tables.detection import as_numbers, holds_numbers
from mixmodels.tables.kinds import Constant, Measured
from mixmodels.tables.labels import keyed
from mixmodels.tables.layout import Layout, warn_of_absent_columns
from mixmodels.tables.table import Table

_AVERAGED_DRAWS = 20  # of a new group's effects, in each draw behind a best guess
_FAR_RANGES = 3  # a new value this many observed ranges outside the fitted ones is warned of
_FEWEST_DISTINCT = 10  # values in a fitted column, for its range to say anything


def _places(layout: Layout, table: Table) -> dict[int, int]:
    """From positions in the fitted table to those in this one, for all columns that it has."""
    places = {}
    labels = [column.label for column in layout.in_order]
    if table.has_names:
        present = {key: place for place, key in enumerate(keyed(table.frame.columns))}
        places = {at: present[key] for at, key in enumerate(keyed(labels)) if key in present}
    elif table.frame.shape[1] == len(labels):
        places = {at: at for at in range(len(labels))}
    if len(places) == len(labels):
        return places
    return places | {column.position: place for column, place in layout.locate(table).items()}


def in_fitted_order(layout: Layout, table: Table) -> tuple[pd.DataFrame, dict[int, int]]:
    """A frame with the fitted table's columns, of which absent ones are empty.

    Also returns the place in `table` of each of those that it has.
    """
    frame = table.frame
    places = _places(layout, table)
    labels = pd.Index([column.label for column in layout.in_order], tupleize_cols=False)
    if frame.shape[1] == len(labels) and all(places.get(at) == at for at in range(len(labels))):
        if keyed(frame.columns) != keyed(labels):
            frame = frame.copy(deep=False)
            frame.columns = labels
        return frame, places
    columns = {}
    for column in layout.in_order:
        if column.position in places:
            columns[column.position] = frame.iloc[:, places[column.position]].reset_index(drop=True)
        else:
            dtype = float if isinstance(column, Measured) else object
            columns[column.position] = pd.Series(np.nan, range(len(frame)), dtype)
    return pd.DataFrame(columns).set_axis(labels, axis=1).set_axis(frame.index), places


def warn_of_absent(structure: Structure, table: Table) -> None:
    """Of the columns that the imputer reads, and that new rows lack."""
    layout = structure.layout
    read = {
        column.position
        for column in layout.columns
        if column.is_read and not isinstance(column, Constant)
    }
    read |= {calendar.position for calendar in structure.calendars}
    read |= {position for formula in structure.formulas for position in formula.inputs}
    if structure.groups:
        read.add(structure.groups.position)
    absent: list[Hashable] = [
        layout.in_order[position].label for position in sorted(read - _places(layout, table).keys())
    ]
    if absent:
        warn_of_absent_columns(absent)


def _are_far(new: Array, fitted: Array) -> Array:
    """Mark values far outside the `fitted` ones, or clearly negative where none of those is."""
    low = fitted.min()
    high = fitted.max()
    margin = _FAR_RANGES * (high - low)
    lowest = low - margin
    if low >= 0:
        lowest = max(lowest, -fitted.std())
    return (new < lowest) | (new > high + margin)


def warn_of_far_values(reading: Reading, table: Table) -> None:
    """Warn of new values that look like other units, or like a code for missing."""
    layout = reading.findings.structure.layout
    places = _places(layout, table)
    notes = []
    for column in layout.numeric:
        if column.position not in places:
            continue
        new = table.frame.iloc[:, places[column.position]]
        fitted = reading.frame.iloc[:, column.position]
        if not (holds_numbers(new) and holds_numbers(fitted)):
            continue
        observed = as_numbers(fitted)
        observed = np.unique(observed[np.isfinite(observed)])
        if len(observed) < _FEWEST_DISTINCT:
            continue
        values = as_numbers(new)
        far = values[_are_far(values, observed)]
        if len(far):
            notes.append(
                f"{column.label!r} has {len(far)}, such as {far[0]:g}, against "
                f"{observed[0]:g} to {observed[-1]:g}"
            )
    if notes:
        warn(
            f"The new rows have values far from the fitted table's: {'; '.join(notes[:5])}. The "
            "fills of those rows rest on them. Check their units, and look for a code for missing."
        )


class TableGroups(NamedTuple):
    """The groups of a table that is to be filled."""

    structure: Structure  # which has those groups
    fitted: Array  # each one's number in the fitted table, or -1 if it is new
    new_cells: Array  # of the rows of the new groups
    new_groups: Array  # the group of each of those rows


def groups_of(reading: Reading, table: Table) -> TableGroups:
    """For an imputer with groups."""
    structure = reading.findings.structure
    assert structure.groups
    if table is reading.dataset.table:
        fitted = np.arange(len(structure.groups.common))
        return TableGroups(structure, fitted, reading.cells[:0], fitted[:0])
    frame, _ = in_fitted_order(structure.layout, table)
    columns = modelled(structure.layout)
    cells = read_cells(columns, structure.layout.series(frame), len(frame))
    groups, fitted = structure.groups.in_new_rows(
        frame, cells, [column.label for column in columns]
    )
    structure = replace(structure, groups=groups)
    batch = structure.read(frame, np.flatnonzero(fitted[groups.numbers] < 0))
    return TableGroups(
        structure, fitted, reading.findings.agreements.narrowed(batch.seen), batch.groups
    )


def with_table_groups(
    member: Member,
    draws: Sequence[Parameters],
    reading: Reading,
    groups: TableGroups,
    rng: np.random.Generator,
    guesses: bool,
) -> list[Parameters]:
    """A member's `draws`, with the latents of a table's groups in place of those that it saw.

    A group of the fitted table has the effects that its fitted rows give it. The member holds those
    if it saw all the rows, and else they are drawn now, as those of a new group are from its rows.
    For best `guesses`, several such draws are averaged.
    """
    layout = member.mixture.layout
    assert layout.grouping and reading.groups is not None
    is_held = (groups.fitted >= 0) & (len(member.rows) == reading.n_learned)
    # A group has up to three numbers: in the fitted table, in this table, and among the `drawn`.
    number_in_table = np.full(reading.groups.max() + 1, -1)
    unheld = np.flatnonzero((groups.fitted >= 0) & ~is_held)
    number_in_table[groups.fitted[unheld]] = unheld
    fitted_rows = np.flatnonzero(number_in_table[reading.groups] >= 0)
    cells = np.concatenate([reading.cells[fitted_rows], groups.new_cells])
    of_rows = np.append(number_in_table[reading.groups[fitted_rows]], groups.new_groups)
    drawn, of_rows = np.unique(of_rows, return_inverse=True)
    if len(drawn):
        source = member_source(layout, cells, of_rows)
        limits = shared_limits(layout.grouping.shared, cells, of_rows)
    with_groups = []
    for params in draws:
        latents = np.empty((len(groups.fitted), params[LATENTS].shape[1]))
        latents[is_held] = params[LATENTS][groups.fitted[is_held]]
        if len(drawn):
            latents[drawn] = draw_group_latents(
                member.mixture, params, source, limits, rng, _AVERAGED_DRAWS if guesses else 1
            )
        with_groups.append(params | {LATENTS: latents})
    return with_groups
