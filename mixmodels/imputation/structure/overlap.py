"""Gaps that lie where their column is never observed, so that any fill is an extrapolation."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.errors import warn
from mixmodels.imputation.chance import needed_evidence
from mixmodels.tables.kinds import Column, Measured, is_known

_FEWEST_ROWS, _SHARE_OF_GAPS, _FALSE_ALARMS, _MOST_NAMED = 10, 0.25, 1e-4, 3
_FAR = 0.5  # in standard deviations of the rows that show the column


class Region(NamedTuple):
    """Rows that all lack a column."""

    lacked: int
    n_rows: int
    n_far: int  # those just past the observed rows are filled well enough
    where: str  # what another column is in them


def _beyond_chance(share_lacking: Array, n_rows: Array | float, n_candidates: int) -> Array:
    return share_lacking**n_rows < np.exp(-needed_evidence(n_candidates, _FALSE_ALARMS))


def _past_the_ends(values: Array, rows: Array, lacks: Array) -> Iterator[Region]:
    for sign, side in ((1, "below"), (-1, "above")):
        own = sign * values
        outermost = rows[np.argpartition(own, _FEWEST_ROWS - 1)[:_FEWEST_ROWS]]
        if not len(suspects := np.flatnonzero(lacks[outermost].all(0))):
            continue
        # A wide and empty table has many suspects, which this clears at once.
        inwards = lacks[np.ix_(rows[own.argsort()], suspects)]
        is_long = _beyond_chance(inwards.mean(0), inwards.argmin(0), lacks.shape[1] ** 2)
        for j in suspects[is_long].tolist():
            beside = own[~lacks[rows, j]]
            edge = beside.min()
            n_far = (own < edge - _FAR * beside.std()).sum()
            yield Region(j, (own < edge).sum(), n_far, f"{side} {sign * edge:.6g}")


def _at_levels(codes: Array, rows: Array, lacks: Array, levels: Sequence[Any]) -> Iterator[Region]:
    for code in np.flatnonzero(np.bincount(codes) >= _FEWEST_ROWS).tolist():
        own = rows[codes == code]
        suspects = np.flatnonzero(lacks[own[:_FEWEST_ROWS]].all(0))
        for j in suspects[lacks[np.ix_(own, suspects)].all(0)].tolist():
            yield Region(j, len(own), len(own), repr(levels[code]))


def _regions(column: Any, cells: Array, lacks: Array, rows_in_group: float) -> Iterator[Region]:
    """Those that this column marks off, and that gaps at random would not leave empty."""
    if len(rows := np.flatnonzero(is_known(cells))) < _FEWEST_ROWS:
        return
    found = (
        _past_the_ends(cells[rows, 0], rows, lacks)
        if isinstance(column, Measured)
        else _at_levels(cells[rows, 0].astype(int), rows, lacks, column.levels.tolist())
    )
    n_places = 1 if isinstance(column, Measured) else len(column.levels) - 1
    n_candidates = n_places * lacks.shape[1] ** 2
    for region in found:
        share, n_groups = lacks[rows, region.lacked].mean(), region.n_rows / rows_in_group
        if region.n_rows >= _FEWEST_ROWS and _beyond_chance(share, n_groups, n_candidates):
            yield region


def warn_of_extrapolation(
    columns: Sequence[Column], cells: Array, watched: Array, rows_in_group: float
) -> None:
    """For the `watched` columns. A group's rows may share their gaps, and so count as one."""
    lacks = np.zeros(cells.shape[:2], bool)
    lacks[:, watched] = ~np.isfinite(cells[:, watched]).any(2)
    gaps, widest = lacks.sum(0), dict[int, tuple[int, str]]()
    for k, column in enumerate(columns):
        regions = dict[int, list[Region]]()
        for region in _regions(column, cells[:, k], lacks, rows_in_group):
            regions.setdefault(region.lacked, []).append(region)
        for j, own in regions.items():
            count, n_far = sum(each.n_rows for each in own), sum(each.n_far for each in own)
            if n_far >= _SHARE_OF_GAPS * gaps[j] and count > widest.get(j, (0,))[0]:
                where = _listed([each.where for each in own], " or ")
                widest[j] = count, f"{column.label!r} is {where}"
    places = [
        f"{columns[j].label!r} is never observed where {where} ({count} of its {gaps[j]} gaps)"
        for j, (count, where) in sorted(widest.items())
    ]
    if places:
        warn(
            f"Column {_listed(places, ', and ')}. Those fills are extrapolated, and pooled "
            "intervals may miss the truth. If such cells should stay empty, say so with applies=. "
            "Otherwise mm.sensitivity shows how much a result leans on them."
        )


def _listed(texts: Sequence[str], joint: str) -> str:
    rest = len(texts) - _MOST_NAMED
    return joint.join([*texts[:_MOST_NAMED], *[f"{rest} more"] * (rest > 0)])
