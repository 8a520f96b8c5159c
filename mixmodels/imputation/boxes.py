"""A column of levels as boxes that tile the space of a few latents.

The levels are split in two, again and again, and each split cuts one latent at the normal quantile
of the two sides' shares. With few levels each split has a latent of its own, so that any pattern of
effects can be held. With many, splits share the latents of the directions in which levels differ
most: one normal cannot give a hundred rare levels each a large effect of its own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from mixmodels.arrays import Array

_MOST_OWN_LATENTS, _SHARED_LATENTS = 11, 6


def level_scores(codes: Array, n_levels: int, others: Array, rng: np.random.Generator) -> Array:
    """(levels, directions): each level's effects on the `others` (n, q), along the canonical
    directions. They are drawn from their posterior, so that chains share no accident."""
    n = max(len(codes), 1)
    others = others - others.sum(0) / n
    sizes, axes = np.linalg.eigh(others.T @ others / n)
    white = others @ (axes / np.sqrt(np.maximum(sizes, 0) + 1e-3))
    counts, means = (
        np.maximum(np.bincount(codes, minlength=n_levels), 1)[:, None],
        np.zeros((n_levels, white.shape[1])),
    )
    np.add.at(means, codes, white)
    means /= counts
    _, roots, directions = np.linalg.svd(means * np.sqrt(counts / n), full_matrices=False)
    explained = np.minimum(roots[:_SHARED_LATENTS] ** 2, 0.999)
    signal = np.maximum(explained - (1 - explained) * n_levels / n, 1 / n)
    trust = signal / (signal + (1 - explained) / counts)
    found = trust * (means @ directions[:_SHARED_LATENTS].T)
    return found + np.sqrt(signal * (1 - trust)) * rng.standard_normal(found.shape)


@dataclass(frozen=True, eq=False)
class Boxes:
    limits: Array  # (levels, width, 2)

    floor = rounding = 3e-4

    @classmethod
    def ordered(cls, counts: Array) -> Self:
        cuts = ndtri(np.append(0, counts.cumsum() / counts.sum()).clip(0, 1))
        cuts[-1] = np.inf
        return cls(np.column_stack([cuts[:-1], cuts[1:]])[:, None])

    @classmethod
    def unordered(cls, counts: Array, scores: Array) -> Self:
        is_shared = len(counts) - 1 > _MOST_OWN_LATENTS
        shares = np.tile(
            [0.0, 1.0], (len(counts), scores.shape[1] if is_shared else len(counts) - 1, 1)
        )
        waiting, n_splits = [np.arange(len(counts))], 0
        while waiting:
            levels = waiting.pop()
            weights = counts[levels] / counts[levels].sum()
            centred = scores[levels] - weights @ scores[levels]
            axis = (weights @ centred**2).argmax()
            order = np.argsort(centred[:, axis], kind="stable")
            left = weights[order].cumsum()[:-1]
            between = (weights * centred[:, axis])[order].cumsum()[:-1] ** 2 / (left * (1 - left))
            split = int(between.argmax())
            latent, sides = axis if is_shared else n_splits, np.split(levels[order], [split + 1])
            low, high = shares[levels[0], latent]
            shares[sides[0], latent, 1] = shares[sides[1], latent, 0] = (
                low + (high - low) * left[split]
            )
            waiting, n_splits = waiting + [side for side in sides if len(side) > 1], n_splits + 1
        return cls(ndtri(shares[:, (np.diff(shares) < 1).any((0, 2))]))

    @staticmethod
    def most_latents(n_levels: int) -> int:
        return n_levels - 1 if n_levels - 1 <= _MOST_OWN_LATENTS else _SHARED_LATENTS

    @property
    def width(self) -> int:
        return self.limits.shape[1]

    @property
    def n_answers(self) -> int:
        return len(self.limits)

    def encode(self, limits: Array) -> Array:
        """From limits on the codes (n, 2) to limits on the latents (n, width, 2)."""
        free = np.tile([-np.inf, np.inf], (1, self.width, 1))
        codes = np.where(limits[:, 0] == limits[:, 1], limits[:, 0], -1).astype(int)
        return np.concatenate([self.limits, free])[codes]

    def decode(self, latents: Array) -> Array:
        codes = np.zeros(latents.shape[:-1])
        for code, (lower, upper) in enumerate(self.limits.transpose(0, 2, 1)):
            codes[((latents > lower) & (latents <= upper)).all(-1)] = code
        return codes
