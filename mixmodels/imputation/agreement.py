"""Columns that others decide: a band of age, a flag for any income, exclusive answers.

No smooth model holds such a rule exactly. So each column is cut into classes, which are its levels,
its few values, or its floor, ceiling and bands. Some pairs of classes are then forbidden.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from mixmodels.arrays import Array
from mixmodels.imputation.chance import needed_evidence
from mixmodels.imputation.scales import Levels, Scale
from mixmodels.tables.kinds import is_known

_FALSE_ALARM_RATE = 1e-4
# Even among few candidates a rule needs this much evidence, since related columns rarely disagree.
_LEAST_EVIDENCE = 18.0
_FEWEST_ROWS = 30  # that a rule for a single class needs
_MOST_BANDS = 25
_MOST_COLUMNS = 300  # that have classes. Among more, some pairs agree by chance, and slowly.


class Classes(NamedTuple):
    column: int
    cuts: Array  # (classes - 1,)
    spans: Array  # (classes, 2), where fills of each class may lie

    def of(self, cells: Array) -> Array:
        """The class that holds both limits (n, 2), or -1."""
        low, high = self.cuts.searchsorted(cells).T
        return np.where(low == high, low, -1)


def _roundest_cut(low: float, high: float) -> float:
    """People cut at round numbers. It is just inside an end that is one."""
    for digits in range(-int(np.log10(max(abs(low), abs(high)))) - 2, 300):
        if low <= (cut := round((low + high) / 2, digits)) <= high:
            break
    return float(np.clip(cut, np.nextafter(low, high), np.nextafter(high, low)))


def _own_cuts(scale: Scale) -> Array:
    if isinstance(scale, Levels):
        return np.arange(len(scale.counts) - 1) + 0.5
    heavy = scale.is_heavy
    if not heavy.all():
        heavy = np.r_[scale.closed[0], np.zeros(len(heavy) - 2, bool), scale.closed[1]]
    return scale.edges[1:-1][heavy[1:] | heavy[:-1]]


def _band_cuts(values: Array, scales: Sequence[Scale]) -> Iterator[tuple[int, float]]:
    """Where a column of numbers passes from one level of another column to the next."""
    is_few = np.array([isinstance(each, Levels) or each.is_heavy.all() for each in scales])
    numbers = pd.DataFrame(values).loc[:, ~is_few]
    for j in np.flatnonzero(is_few) if numbers.size and is_few.sum() <= _MOST_COLUMNS else ():
        groups = numbers.groupby(values[:, j])
        if not 1 < groups.ngroups <= _MOST_BANDS:
            continue
        lows, highs = np.sort(groups.min(), axis=0), np.sort(groups.max(), axis=0)
        for at in np.flatnonzero(~(lows[1:] <= highs[:-1]).any(0)):
            for low, high in zip(highs[:-1, at], lows[1:, at], strict=True):
                if low < high:
                    yield numbers.columns[at], _roundest_cut(low, high)


def _classes(column: int, scale: Scale, band_cuts: list[float]) -> Classes:
    is_levels = isinstance(scale, Levels)
    values = (
        np.arange(len(scale.counts), dtype=float) if isinstance(scale, Levels) else scale.values
    )
    cuts = np.append(_own_cuts(scale), band_cuts)
    firsts, kept = np.unique(values.searchsorted(cuts), return_index=True)
    spans = np.column_stack([values[np.append(0, firsts)], values[np.append(firsts, 0) - 1]])
    closed = (is_levels, is_levels) if isinstance(scale, Levels) else scale.closed
    spans[[0, -1], [0, 1]] = np.where(closed, spans[[0, -1], [0, 1]], [-np.inf, np.inf])
    return Classes(column, cuts[kept], spans)


def _is_telling(scale: Scale, n_classes: int) -> Array:
    """The classes that may have a rule of their own. A value amid others is pure by chance."""
    return (
        np.ones(n_classes, bool)
        if isinstance(scale, Levels)
        else np.r_[scale.closed[0], np.zeros(n_classes - 2, bool), scale.closed[1]]
    )


def _indicators(classes: Sequence[Classes], cells: Array) -> sparse.csr_array:
    """(n, all columns' classes)."""
    firsts = np.cumsum([0, *(len(each.spans) for each in classes)])
    found = np.column_stack([each.of(cells[:, each.column]) for each in classes])
    known = found >= 0
    layout = (
        np.ones(known.sum(), np.float32),
        (found + firsts[:-1])[known],
        np.append(0, known.sum(1).cumsum()),
    )
    return sparse.csr_array(layout, (len(cells), firsts[-1]))


def _implications(counts: Array, firsts: Array, is_telling: Array) -> tuple[Array, Array]:
    """From counts (all classes, one column's classes): which classes always go with just one of
    that column's, and which whole columns do."""
    owners = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
    margins, totals = np.add.reduceat(counts, firsts[:-1]), counts.sum(1)
    shares = (margins + 1e-9) / (margins + 1e-9).sum(1, keepdims=True)
    is_pure = counts.max(1) == totals
    evidence = -np.maximum(totals - 1, 0) * np.log(shares[owners, counts.argmax(1)])
    n_candidates = len(counts) * (len(firsts) - 2)  # each class, against each other column
    needed = max(needed_evidence(n_candidates, _FALSE_ALARM_RATE), _LEAST_EVIDENCE)
    decides = np.logical_and.reduceat(is_pure, firsts[:-1]) & (
        np.add.reduceat(evidence, firsts[:-1]) > needed
    )
    is_lone = is_pure & is_telling & (evidence > needed) & (totals >= _FEWEST_ROWS)
    return is_lone | (decides[owners] & (totals > 0)), decides


@dataclass(frozen=True, eq=False)
class Agreements:
    classes: Sequence[Classes] = ()  # of the columns in some rule, deciding ones first
    forbidden: sparse.csr_array | None = None  # (classes, classes), symmetric
    deciders: Sequence[tuple[int, int]] = ()  # a column, and one that decides all its cells

    @classmethod
    def of(cls, scales: Sequence[Scale], cells: Array) -> Self:
        values = np.where(is_known(cells), cells[..., 0], np.nan)
        bands = list(_band_cuts(values, scales))
        classes = [
            _classes(j, scale, [cut for at, cut in bands if at == j])
            for j, scale in enumerate(scales)
        ]
        classes = [each for each in classes if len(each.cuts)]
        classes.sort(key=lambda each: (isinstance(scales[each.column], Levels), -len(each.cuts)))
        if not 2 <= len(classes) <= _MOST_COLUMNS:
            return cls()
        firsts, rows = (
            np.cumsum([0, *(len(each.spans) for each in classes)]),
            _indicators(classes, cells),
        )
        together, blocks, deciders = (rows.T @ rows).tocsc(), [], []
        is_telling = np.concatenate(
            [_is_telling(scales[each.column], len(each.spans)) for each in classes]
        )
        for at, own in enumerate(classes):
            counts = together[:, firsts[at] : firsts[at + 1]].toarray()
            counts[firsts[at] : firsts[at + 1]] = 0
            implies, decides = _implications(counts, firsts, is_telling)
            blocks.append(sparse.csr_array(implies[:, None] & (counts == 0), dtype=np.float32))
            if isinstance(scale := scales[own.column], Levels) or scale.is_heavy.all():
                deciders += [
                    (own.column, classes[other].column) for other in np.flatnonzero(decides)[:1]
                ]
        forbidden = sparse.hstack(blocks, format="csr")
        forbidden += forbidden.T
        is_used = np.add.reduceat(forbidden.sum(1), firsts[:-1]) > 0
        kept = np.flatnonzero(np.repeat(is_used, np.diff(firsts)))
        return cls(
            [classes[at] for at in np.flatnonzero(is_used)], forbidden[kept][:, kept], deciders
        )

    @cached_property
    def _blocks(self) -> list[sparse.csr_array]:
        """For each column, the part of `forbidden` that concerns its classes."""
        assert self.forbidden is not None
        ends = np.cumsum([len(each.spans) for each in self.classes])
        return [
            self.forbidden[:, end - len(each.spans) : end]
            for each, end in zip(self.classes, ends, strict=True)
        ]

    def _open(self, at: int, cells: Array) -> tuple[Array, Array]:
        """The rows in which a column's gap is restricted, and the classes still possible."""
        own = self.classes[at]
        rows = np.flatnonzero(~is_known(cells[:, own.column]))
        possible = (_indicators(self.classes, cells[rows]) @ self._blocks[at]).toarray() == 0
        restricted, limits = ~possible.all(1), cells[rows, own.column]
        possible &= (own.spans[:, 1] >= limits[:, :1]) & (own.spans[:, 0] <= limits[:, 1:])
        restricted &= possible.any(1)  # observed cells may contradict each other
        return rows[restricted], possible[restricted]

    def narrowed(self, cells: Array) -> Array:
        """With each gap's limits drawn in to what its row allows."""
        cells = cells.copy() if self.classes else cells
        for at, own in enumerate(self.classes):
            rows, possible = self._open(at, cells)
            low, high = (
                own.spans[possible.argmax(1), 0],
                own.spans[-1 - possible[:, ::-1].argmax(1), 1],
            )
            cells[rows, own.column] = cells[rows, own.column].clip(low[:, None], high[:, None])
        return cells

    def broken(self, values: Array, cells: Array) -> Array:
        """Among `values` (n, draws, columns), the flat places at which a fill breaks a rule."""
        if not self.classes:
            return np.zeros(0, int)
        filled = _indicators(
            self.classes,
            np.broadcast_to(
                values.reshape(-1, values.shape[2], 1), (values[..., 0].size, *cells.shape[1:])
            ),
        )
        known = _indicators(self.classes, cells)[np.arange(len(cells)).repeat(values.shape[1])]
        return np.flatnonzero((filled @ self.forbidden).multiply(filled - known).sum(1) > 0)

    def mend(self, values: Array, cells: Array, chances: Mapping[int, Array]) -> None:
        """Move fills that break a rule: to the likeliest level allowed, or the nearest value."""
        some = self.broken(values[:, None], cells)
        cells = cells[some]
        for at, (j, _, spans) in enumerate(self.classes if len(some) else ()):
            rows, possible = self._open(at, cells)
            options = values[some[rows], j, None].clip(*spans.T)
            costs = (
                -chances[j][some[rows]]
                if j in chances
                else np.abs(options - values[some[rows], j, None])
            )
            values[some[rows], j] = options[
                np.arange(len(rows)), np.where(possible, costs, np.inf).argmin(1)
            ]
            cells[:, j] = values[some, j, None]
