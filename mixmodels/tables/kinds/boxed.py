"""A column of levels as boxes that tile the space of a few latents.

The levels are split in two, again and again, and each split cuts one latent at the normal quantile
of the two sides' shares. With few levels each split has a latent of its own, so that any pattern of
effects can be held. With many, splits share the latents of the directions in which levels differ
most: one normal cannot give a hundred rare levels each a large effect of its own.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from mixmodels.arrays import Array
from mixmodels.tables.kinds.base import UNBOUNDED, is_known
from mixmodels.tables.kinds.levels import Discrete

_MOST_OWN_LATENTS = 11
SHARED_LATENTS = 6
_LEAST_VARIANCE = 3e-4  # of a component's latent, which levels that never mix would drive to zero


def most_latents(n_levels: int) -> int:
    """How many `unordered_boxes` may take."""
    return n_levels - 1 if n_levels - 1 <= _MOST_OWN_LATENTS else SHARED_LATENTS


def ordered_boxes(counts: Array) -> Array:
    """(levels, 1, 2): one latent, cut at the normal quantiles of the cumulative shares."""
    cuts = ndtri(np.append(0, counts.cumsum() / counts.sum()).clip(0, 1))
    cuts[-1] = np.inf
    return np.column_stack([cuts[:-1], cuts[1:]])[:, None]


def _best_split(counts: Array, scores: Array) -> tuple[int, Array, Array]:
    """Split some levels in two, along the direction in which they differ most.

    Returns that direction, and the levels' places on each side of the cut that leaves the most
    variance between the sides.
    """
    weights = counts / counts.sum()
    centred = scores - weights @ scores
    direction = (weights @ centred**2).argmax()
    order = np.argsort(centred[:, direction], kind="stable")
    left_weight = weights[order].cumsum()[:-1]
    left_total = (weights * centred[:, direction])[order].cumsum()[:-1]
    between = left_total**2 / (left_weight * (1 - left_weight))
    left, right = np.split(order, [between.argmax() + 1])
    return direction, left, right


def unordered_boxes(counts: Array, scores: Array) -> Array:
    """(levels, latents, 2). Levels with like `scores` (levels, directions) are split last."""
    n_levels = len(counts)
    shares_latents = n_levels - 1 > _MOST_OWN_LATENTS
    n_latents = scores.shape[1] if shares_latents else n_levels - 1
    quantiles = np.tile([0.0, 1.0], (n_levels, n_latents, 1))
    waiting = [np.arange(n_levels)]
    n_splits = 0
    while waiting:
        levels = waiting.pop()
        direction, left, right = _best_split(counts[levels], scores[levels])
        sides = levels[left], levels[right]
        latent = direction if shares_latents else n_splits
        low, high = quantiles[levels[0], latent]
        cut = low + (high - low) * counts[sides[0]].sum() / counts[levels].sum()
        quantiles[sides[0], latent, 1] = cut
        quantiles[sides[1], latent, 0] = cut
        waiting += [side for side in sides if len(side) > 1]
        n_splits += 1
    is_cut = (np.diff(quantiles) < 1).any((0, 2))
    return ndtri(quantiles[:, is_cut])


@dataclass(frozen=True, eq=False, kw_only=True)
class Boxed(Discrete):
    boxes: Array  # (levels, latents, 2)
    cuts: tuple[float, ...] = ()  # the boxes have them
    floor: float = _LEAST_VARIANCE

    @cached_property
    def names(self) -> list[Hashable]:
        width = self.boxes.shape[1]
        return [self.label] if width == 1 else [f"{self.label}[{at}]" for at in range(width)]

    @property
    def is_anchored(self) -> bool:
        return False

    @property
    def intervals(self) -> Array:
        return self.boxes

    def index(self, latents: Array) -> Array:
        codes = np.zeros(latents.shape[:-1], np.int64)
        for code, (lower, upper) in enumerate(self.boxes.transpose(0, 2, 1)):
            codes[((latents > lower) & (latents <= upper)).all(-1)] = code
        return codes

    def encode_limits(self, limits: Array) -> Array:
        """From limits on the codes (n, 2) to limits on the latents (n, latents, 2)."""
        codes = np.where(is_known(limits), limits[:, 0], -1).astype(int)
        missing = np.broadcast_to(UNBOUNDED, self.boxes[:1].shape)
        return np.concatenate([self.boxes, missing])[codes]

    def decode_latents(self, latents: Array) -> Array:
        """The codes of `latents` (..., latents), as floats."""
        return self.index(latents).astype(float)

    def expectations_at(self, latents: Array) -> Array:
        """(n, levels): what a filter would say of known `latents` (n, latents)."""
        return np.eye(len(self.boxes))[self.index(latents)]
