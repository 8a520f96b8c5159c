"""Ordered and unordered levels, as intervals of latent normals with fixed cut-offs.

A mixture moves mass between the cut-offs, so they need no sampling (DeYoreo and Kottas 2018).
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mixmodels.arrays import Array
from mixmodels.tables.detection import levels_of
from mixmodels.tables.kinds.base import UNBOUNDED, Cells, Numeric, Series, level_indices


def _counts(column: pd.Series, levels: pd.Index) -> Array:
    """The count of each level. One that does not occur counts a half, so it has an interval."""
    indices = level_indices(column, levels, column.name)
    return np.maximum(np.bincount(indices[indices >= 0], minlength=len(levels)), 0.5)


@dataclass(frozen=True, eq=False, kw_only=True)
class Discrete(Numeric):
    """A column of levels, each of which stands for intervals of the column's latents."""

    levels: pd.Index
    cuts: tuple[float, ...]

    is_discrete = True
    description = "category"

    @property
    def has_intervals(self) -> bool:
        return True

    @property
    def public_levels(self) -> pd.Index:
        """The levels in the order in which a user would number them."""
        return self.levels

    @property
    def intervals(self) -> Array:
        """(levels, width, 2): each level's limits."""
        raise NotImplementedError

    def index(self, latents: Array) -> Array:
        """The levels of `latents` (..., width)."""
        raise NotImplementedError

    def chances(self, latents: Array, means: Array, sds: Array) -> Array:
        """(n, levels): unbiased probabilities, from drawn latents and their full conditionals."""
        raise NotImplementedError

    def is_missing(self, cells: Cells) -> Array:
        """Which rows have no observed level in this column."""
        is_free = np.isinf(cells.limits[:, self.at]).all(1) if cells.limits.size else True
        return np.isnan(cells.values[:, self.at]) & is_free

    def latents_of(self, index: Array) -> Array:
        """(n, width): some latents that give these levels."""
        return ndtri(ndtr(self.intervals).mean(-1))[index]

    def encode(self, series: Series, cells: Cells) -> None:
        indices = level_indices(series[self.position], self.levels, self.label)
        missing = np.broadcast_to(UNBOUNDED, self.intervals[:1].shape)
        cells.limits[:, self.span] = np.concatenate([self.intervals, missing])[indices]

    def decode(self, cells: Cells) -> pd.Index:
        return self.levels.take(self.index(cells.values[:, self.span]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Ordinal(Discrete):
    """One latent, cut at the normal quantiles of the cumulative shares."""

    description = "ordered category"

    @classmethod
    def of(cls, column: pd.Series, levels: pd.Index, **place: Any) -> Self:
        total = _counts(column, levels).cumsum()
        return cls(levels=levels, cuts=tuple(ndtri(total[:-1] / total[-1]).tolist()), **place)

    @property
    def is_anchored(self) -> bool:
        return len(self.cuts) > 1

    @cached_property
    def intervals(self) -> Array:
        edges = np.array([-np.inf, *self.cuts, np.inf])
        return np.column_stack([edges[:-1], edges[1:]])[:, None]

    def index(self, latents: Array) -> Array:
        return np.searchsorted(self.cuts, latents[..., 0])

    def chances(self, latents: Array, means: Array, sds: Array) -> Array:
        return np.diff(ndtr((np.array(self.cuts) - means) / sds), prepend=0.0, append=1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Nominal(Discrete):
    """Unordered levels, with a latent for each but the rarest, commonest first.

    A row's level is the first whose latent is above its cut-off. It says nothing of the later ones.
    """

    @classmethod
    def of(cls, column: pd.Series, levels: pd.Index, **place: Any) -> Self:
        counts = _counts(column, levels)
        order = np.argsort(-counts, kind="stable")
        # The count of each level together with all later ones.
        remaining = counts[order][::-1].cumsum()[::-1]
        cuts = tuple(ndtri(remaining[1:] / remaining[:-1]).tolist())
        return cls(levels=levels.take(order), cuts=cuts, **place)

    @property
    def public_levels(self) -> pd.Index:
        return levels_of(self.levels.to_series())

    @cached_property
    def names(self) -> list[Hashable]:
        return [f"{self.label}[{level}]" for level in self.levels[:-1]]

    @property
    def is_anchored(self) -> bool:
        return False

    @cached_property
    def intervals(self) -> Array:
        # A level's own latent is above its cut-off, earlier latents are below, and later ones free.
        level = np.arange(len(self.levels))[:, None]
        latent = np.arange(len(self.cuts))
        lower = np.where(latent == level, self.cuts, -np.inf)
        upper = np.where(latent < level, self.cuts, np.inf)
        return np.stack([lower, upper], axis=-1)

    def index(self, latents: Array) -> Array:
        above = latents > np.array(self.cuts)
        return np.where(above.any(-1), above.argmax(-1), len(self.cuts))

    def chances(self, latents: Array, means: Array, sds: Array) -> Array:
        # Each latent was drawn given the earlier ones as they now stand.
        reached = np.arange(len(self.cuts)) <= self.index(latents)[:, None]
        above = ndtr((means - np.array(self.cuts)) / sds)
        return np.column_stack([reached * above, reached[:, -1] * (1 - above[:, -1])])
