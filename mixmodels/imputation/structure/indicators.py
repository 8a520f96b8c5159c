"""Blocks of 0/1 columns of which at most one is set in a row, and so are one category."""

import math
from collections.abc import Hashable, Sequence
from itertools import takewhile
from typing import NamedTuple, Self

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.chance import needed_evidence
from mixmodels.imputation.scales import Levels
from mixmodels.tables.kinds import is_known

_FALSE_ALARM_RATE = 0.01
# Columns that are merely opposed seldom meet, so a block with no common name must be very clear.
_LEAST_UNNAMED_EVIDENCE = 18.0
_MOST_UNNAMED = 300  # among more binary columns than this, a block's names must share a prefix


def _allowed(cells: Array) -> Array:
    """(n, members + 1) from the members' cells. The last level is that none is set."""
    is_set, is_gap = cells[..., 0] == 1, ~is_known(cells)
    has_one = is_set.any(1, keepdims=True)
    return np.hstack([np.where(has_one, is_set, is_gap), ~has_one])


def _shares(allowed: Array) -> tuple[Array, float]:
    """The levels' shares by EM, and their log likelihood."""
    is_sure = allowed.sum(1) == 1
    sure, others = allowed[is_sure].sum(0), 1.0 * allowed[~is_sure]
    shares = np.ones(allowed.shape[1])
    for _ in range(30):
        shares = sure + shares * ((1 / (others @ shares)) @ others) + 1e-3
        shares /= shares.sum()
    return shares, float(sure @ np.log(shares) + np.log(others @ shares).sum())


class IndicatorBlock(NamedTuple):
    columns: Array
    counts: Array  # of the rows whose level is known. One more than `columns` if one was dropped.
    corrections: Array

    @classmethod
    def of(cls, columns: Array, cells: Array) -> Self:
        """A dropped level is known only where no member is missing, and so the model sees too few
        of it. `corrections` are the logs of the true shares over those that it sees."""
        allowed = _allowed(cells[:, columns])
        shares, loglik = _shares(allowed)
        if allowed[:, :-1].any(1).all() and (full := _shares(allowed[:, :-1]))[1] > loglik - 3:
            allowed, shares = allowed[:, :-1], full[0]
        sizes = allowed.sum(1)
        counts = np.maximum(allowed[sizes == 1].sum(0), 0.5)
        is_partial = ((sizes > 1) & (sizes < len(counts))).any()
        return cls(columns, counts, np.log(shares * counts.sum() / counts) * is_partial)

    @property
    def scale(self) -> Levels:
        return Levels(self.counts, len(self.counts) == 2)

    def allowed(self, cells: Array) -> Array:
        found = _allowed(cells[:, self.columns])[:, : len(self.counts)]
        return found | ~found.any(1, keepdims=True)

    def encode(self, cells: Array) -> Array:
        """The category's cells (n, 1, 2)."""
        allowed = self.allowed(cells)[:, None]
        return np.where(
            allowed.sum(2, keepdims=True) == 1, allowed.argmax(2)[..., None], [-np.inf, np.inf]
        )

    def concerns(self, cells: Array) -> Array:
        sizes = self.allowed(cells).sum(1)
        return (sizes > 1) & ((sizes < len(self.counts)) | self.corrections.any())

    def log_weights(self, codes: Array, cells: Array) -> Array:
        logs = np.where(self.allowed(cells), self.corrections, -200.0)
        return np.take_along_axis(logs, codes.astype(int), 1)

    def decode(self, codes: Array, cells: Array) -> Array:
        """The members (n, draws, members). A level that is ruled out gives way to the commonest."""
        allowed, codes = self.allowed(cells), codes.astype(int)
        commonest = (allowed * self.counts).argmax(1)[:, None]
        codes = np.where(np.take_along_axis(allowed, codes, 1), codes, commonest)
        return codes[..., None] == np.arange(len(self.columns))


def _stem(first: Hashable, second: Hashable) -> int:
    """The length of the prefix that two names share, if it is more than a letter or two."""
    length = sum(takewhile(bool, map(str.__eq__, str(first), str(second))))
    return length if length > 2 or str(first)[:length].endswith("_") else 0


class _BlockSearch:
    """Binary columns, by their indices among those searched.

    Rare columns often never meet by chance, and there are very many ways to choose some of them.
    A shared prefix helps only where *all* the columns that have it exclude each other, since then
    the names chose the set, and the search did not.
    """

    def __init__(self, labels: Sequence[Hashable], cells: Array) -> None:
        self.labels = labels
        ones = (cells[..., 0] == 1).astype(np.float32)
        known = is_known(cells).astype(np.float32)
        self.meets = ones.T @ ones > 0
        self.chances_to_meet = ones.T @ known  # rows in which one is set and the other observed
        self.shares = ones.sum(0) / np.maximum(known.sum(0), 1)

    def _evidence(self, j: int, members: list[int]) -> float:
        """Minus the log of the chance that a column would never meet the other members."""
        others = [member for member in members if member != j]
        share_of_others = min(self.shares[others].sum(), 0.999)
        return -self.chances_to_meet[j, others].mean() * np.log1p(-share_of_others)

    def _block_evidence(self, members: list[int]) -> float:
        return sum(self._evidence(j, members) for j in members) / 2  # each pair counts twice

    def _named_family(self, stems: dict[int, int]) -> list[int]:
        """The largest set that a prefix of the seed's name picks out, and of which no two meet."""
        for length in sorted(set(stems.values()) - {0}):
            family = [j for j, stem in stems.items() if stem >= length]
            if len(family) > 1 and not np.triu(self.meets[np.ix_(family, family)], 1).any():
                return family
        return []

    def block_around(self, seed: int, waiting: list[int]) -> list[int]:
        """The members of the `seed`'s block among the `waiting` columns, or none."""
        n_columns = len(self.labels)
        stems = {j: _stem(self.labels[seed], self.labels[j]) for j in waiting}
        family = self._named_family(stems)
        members = list(family or [seed])
        candidates = waiting if n_columns <= _MOST_UNNAMED else [j for j in waiting if stems[j]]
        for j in sorted(candidates, key=lambda j: (-stems[j], abs(j - seed))):
            if j not in members and not self.meets[j, members].any():
                members.append(j)

        # There are as many families, and as many columns to add to a block, as there are columns.
        needed = needed_evidence(n_columns, _FALSE_ALARM_RATE)
        added = [j for j in members if j not in family and j != seed]
        while added:
            weakest = min(added, key=lambda j: self._evidence(j, members))
            if self._evidence(weakest, members) > needed:
                break
            added.remove(weakest)
            members.remove(weakest)

        n_ways = math.comb(n_columns, len(added) + 1)
        needed_if_chosen = max(needed_evidence(n_ways, _FALSE_ALARM_RATE), _LEAST_UNNAMED_EVIDENCE)
        if added and self._block_evidence(members) > needed_if_chosen:
            return sorted(members)
        return family if self._block_evidence(family) > needed else []


def find_blocks(
    binary: Sequence[int], labels: Sequence[Hashable], cells: Array
) -> list[IndicatorBlock]:
    """Among the `binary` columns, starting from the commonest."""
    if len(binary) < 2:
        return []
    search = _BlockSearch([labels[j] for j in binary], cells[:, binary])
    waiting = list(range(len(binary)))
    blocks = []
    for seed in np.argsort(-search.shares, kind="stable").tolist():
        if seed not in waiting or search.meets[seed, waiting].all():
            continue
        if members := search.block_around(seed, waiting):
            blocks.append(IndicatorBlock.of(np.array(binary)[members], cells))
            waiting = [j for j in waiting if j not in members]
    return blocks
