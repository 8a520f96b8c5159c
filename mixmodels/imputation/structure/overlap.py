"""Warning of gaps that lie where their column is never observed, so that fills extrapolate.

A *region* is one level of some column, or all its values past some point. It is reported if
another column is missing in all its rows, and gaps at random would not explain that.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.errors import warn
from mixmodels.imputation.chance import needed_evidence
from mixmodels.tables.kinds import Column, Measured, is_known

# Stricter thresholds give fewer needless warnings, and miss smaller regions.
_FEWEST_ROWS = 10  # in a region
_FALSE_ALARM_RATE = 1e-4
_FAR = 0.5  # standard deviations past the observed rows, at which a fill counts as extrapolated
_SHARE_OF_GAPS = 0.25  # of a column's gaps, that must be so far out
_MOST_NAMED = 3  # regions or columns in the message


class Region(NamedTuple):
    """Rows that all lack a column."""

    lacked: int
    n_rows: int
    n_far: int  # those just past the observed rows are filled well enough
    where: str  # what another column is in them


def _beyond_chance(share_lacking: Array, n_rows: Array | float, n_candidates: int) -> Array:
    """Say whether so many rows would hardly all lack a column, if its gaps were at random."""
    return share_lacking**n_rows < np.exp(-needed_evidence(n_candidates, _FALSE_ALARM_RATE))


def _past_the_ends(values: Array, rows: Array, lacks: Array) -> Iterator[Region]:
    """Find regions at either end of a column of numbers, which has these `values` in `rows`."""
    for sign, side in ((1, "below"), (-1, "above")):
        signed = sign * values  # the end that is searched is now the lower one
        outermost = rows[np.argpartition(signed, _FEWEST_ROWS - 1)[:_FEWEST_ROWS]]
        suspects = np.flatnonzero(lacks[outermost].all(0))
        if not len(suspects):
            continue
        # A wide table with many gaps has many suspects, so test all their runs of gaps at once.
        inwards = lacks[np.ix_(rows[signed.argsort()], suspects)]
        run_lengths = inwards.argmin(0)
        is_long = _beyond_chance(inwards.mean(0), run_lengths, lacks.shape[1] ** 2)
        for j in suspects[is_long].tolist():
            where_observed = signed[~lacks[rows, j]]
            edge = where_observed.min()
            n_far = (signed < edge - _FAR * where_observed.std()).sum()
            yield Region(j, (signed < edge).sum(), n_far, f"{side} {sign * edge:.6g}")


def _at_levels(codes: Array, rows: Array, lacks: Array, levels: Sequence[Any]) -> Iterator[Region]:
    """Find regions among the levels of a category, which has these `codes` in `rows`."""
    for code in np.flatnonzero(np.bincount(codes) >= _FEWEST_ROWS).tolist():
        level_rows = rows[codes == code]
        suspects = np.flatnonzero(lacks[level_rows[:_FEWEST_ROWS]].all(0))
        for j in suspects[lacks[np.ix_(level_rows, suspects)].all(0)].tolist():
            yield Region(j, len(level_rows), len(level_rows), repr(levels[code]))


def _regions(column: Any, cells: Array, lacks: Array, rows_in_group: float) -> Iterator[Region]:
    """Find the regions of this column that gaps at random would not leave empty."""
    rows = np.flatnonzero(is_known(cells))
    if len(rows) < _FEWEST_ROWS:
        return
    if isinstance(column, Measured):
        regions = _past_the_ends(cells[rows, 0], rows, lacks)
        n_places = 1
    else:
        regions = _at_levels(cells[rows, 0].astype(int), rows, lacks, column.levels.tolist())
        n_places = len(column.levels) - 1
    n_candidates = n_places * lacks.shape[1] ** 2
    for region in regions:
        share = lacks[rows, region.lacked].mean()
        n_groups = region.n_rows / rows_in_group
        if region.n_rows >= _FEWEST_ROWS and _beyond_chance(share, n_groups, n_candidates):
            yield region


def warn_of_extrapolation(
    columns: Sequence[Column], cells: Array, watched: Array, rows_in_group: float
) -> None:
    """Check the `watched` columns. A group's rows may share their gaps, so they count as one."""
    lacks = np.zeros(cells.shape[:2], bool)
    lacks[:, watched] = ~np.isfinite(cells[:, watched]).any(2)
    gaps = lacks.sum(0)
    # For each lacked column: the most gaps that one other column marks off, and where they are.
    widest: dict[int, tuple[int, str]] = {}
    for k, column in enumerate(columns):
        by_lacked: dict[int, list[Region]] = {}
        for region in _regions(column, cells[:, k], lacks, rows_in_group):
            by_lacked.setdefault(region.lacked, []).append(region)
        for j, regions in by_lacked.items():
            count = sum(region.n_rows for region in regions)
            n_far = sum(region.n_far for region in regions)
            is_widest = j not in widest or count > widest[j][0]
            if is_widest and n_far >= _SHARE_OF_GAPS * gaps[j]:
                where = _listed([region.where for region in regions], " or ")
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
    named = list(texts[:_MOST_NAMED])
    if len(texts) > _MOST_NAMED:
        named.append(f"{len(texts) - _MOST_NAMED} more")
    return joint.join(named)
