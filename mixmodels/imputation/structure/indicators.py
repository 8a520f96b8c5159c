"""Blocks of 0/1 columns of which at most one is set in a row, and so are one category."""

from collections.abc import Hashable, Sequence
from itertools import takewhile
from typing import NamedTuple, Self

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.coding import Levels, is_known

# Minus the log of the chance that independent flags would never meet: a block's, and a member's.
_EVIDENCE, _MEMBER_EVIDENCE, _NAMED_EVIDENCE = 18.0, 7.0, 4.0
_MOST_UNNAMED = 300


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


class Block(NamedTuple):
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


def _stem(one: Hashable, two: Hashable) -> int:
    """The length of the prefix that two names share, if it is more than a letter or two."""
    length = sum(takewhile(bool, map(str.__eq__, str(one), str(two))))
    return length if length > 2 or str(one)[:length].endswith("_") else 0


def find_blocks(flags: Sequence[int], labels: Sequence[Hashable], cells: Array) -> list[Block]:
    if len(flags) < 2:
        return []
    own = cells[:, flags]
    ones, known = (own[..., 0] == 1).astype(np.float32), is_known(own).astype(np.float32)
    meets, chances = ones.T @ ones > 0, ones.T @ known
    shares, waiting, found = ones.sum(0) / np.maximum(known.sum(0), 1), list(range(len(flags))), []

    def evidence(j: int, members: list[int]) -> float:
        others = [at for at in members if at != j]
        return -chances[j, others].mean() * np.log1p(-min(shares[others].sum(), 0.999))

    for seed in np.argsort(-shares, kind="stable").tolist():
        if seed not in waiting or meets[seed, waiting].all():
            continue
        stems, members = {j: _stem(labels[flags[seed]], labels[flags[j]]) for j in waiting}, [seed]
        # Among very many flags, some that are merely opposed never meet.
        kin = waiting if len(flags) <= _MOST_UNNAMED else [j for j in waiting if stems[j]]
        for j in sorted(kin, key=lambda j: (-stems[j], abs(j - seed))):
            members += [j] * (not meets[j, members].any() and j != seed)
        # A rare flag may miss all the others by chance, unless its name or a full block vouches.
        while doubtful := [
            j for j in members[1:] if not stems[j] and evidence(j, members) < _MEMBER_EVIDENCE
        ]:
            members.remove(min(doubtful, key=lambda j: evidence(j, members)))
        needed = _NAMED_EVIDENCE if all(stems[j] for j in members) else _EVIDENCE
        if len(members) > 1 and sum(evidence(j, members) for j in members) / 2 > needed:
            found.append(Block.of(np.array(flags)[sorted(members)], cells))
            waiting = [j for j in waiting if j not in members]
    return found
