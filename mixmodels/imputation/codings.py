"""Choosing each chain's coding. No one warp suits every table, and no one arrangement of levels."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from mixmodels.arrays import Array
from mixmodels.imputation.boxes import Boxes, level_scores
from mixmodels.imputation.coding import Coding, Levels, Scale, is_known
from mixmodels.imputation.support import Support
from mixmodels.imputation.warps import LOGARITHMIC, PLAIN, SCORES, Warp
from mixmodels.kernels.directions import leading_directions

_SPOILT, _MOST_REGRESSED, _DIRECTIONS = 1.2, 300, 30
_MOST_INDICATORS, _FILL_ROUNDS, _MOST_ROWS = 12, 6, 5000


def regress(blocks: Sequence[Array], known: Array, ridge: float) -> list[Array]:
    """Fill each column's block of features (n, width), which is standardised and zero in its gaps,
    by regression on the others. Returns the predictions for all rows."""
    features, ends = np.hstack(blocks), np.cumsum([0, *(block.shape[1] for block in blocks)])
    gaps = [np.flatnonzero(~own) for own in known.T]
    for _ in range(_FILL_ROUNDS):
        slopes = np.linalg.inv(features.T @ features / len(features) + ridge * np.eye(ends[-1]))
        for own, rows in zip(map(slice, ends, ends[1:]), gaps, strict=True):
            slopes[own] = np.linalg.solve(slopes[own, own], slopes[own])
            features[rows, own] -= features[rows] @ slopes[own].T
    return np.split(features - features @ slopes.T, ends[1:-1], axis=1)


def _moments(block: Array, known: Array) -> tuple[Array, Array]:
    seen = block[known] if known.any() else block
    return seen.mean(0), seen.std(0) + 1e-3


def _linear_errors(warps: Sequence[Warp], cells: Array) -> Array:
    """Each column's error, in its own units, when its latent is regressed on the others."""
    known = is_known(cells).T
    numbers = np.where(known, cells[..., 0].T, 0.0)
    latents = np.array(
        [np.interp(x, warp.numbers, warp.latents) for x, warp in zip(numbers, warps, strict=True)]
    )
    centers, sds = np.array(list(map(_moments, latents, known))).T[..., None]
    blocks = list(((latents - centers) / sds * known)[..., None])
    fitted = (
        centers
        + sds * np.hstack(regress(blocks, known.T, 0.003 + (len(blocks) / len(cells)) ** 2)).T
    )
    guesses = [
        np.interp(z, warp.latents, warp.numbers) for z, warp in zip(fitted, warps, strict=True)
    ]
    return (np.abs(guesses - numbers) * known).sum(1)


def _suitable_warps(supports: Sequence[Support], cells: Array) -> Iterator[list[Warp]]:
    """Each style's. Columns that are linear in others stay plain, or all if that is too few."""
    yield (plain := [Warp.of(each, PLAIN) for each in supports])
    if len(supports) > _MOST_REGRESSED:
        yield from ([Warp.of(each, style) for each in supports] for style in (LOGARITHMIC, SCORES))
        return
    errors = _linear_errors(plain, cells)
    for style in (LOGARITHMIC, SCORES):
        warps = [Warp.of(each, style) for each in supports]
        if (is_linear := _linear_errors(warps, cells) > _SPOILT * errors).any():
            warps = [plain[j] if is_linear[j] else warp for j, warp in enumerate(warps)]
            if (_linear_errors(warps, cells) > _SPOILT * errors).mean() > 1 / 3:
                warps = plain
        yield warps


class Codings:
    def __init__(self, scales: Sequence[Scale], cells: Array, rng: np.random.Generator) -> None:
        self.scales, self.rng = scales, rng
        self.cells = (
            cells[rng.choice(len(cells), _MOST_ROWS, False)] if len(cells) > _MOST_ROWS else cells
        )
        supports = {j: scale for j, scale in enumerate(scales) if isinstance(scale, Support)}
        found = (
            _suitable_warps(list(supports.values()), self.cells[:, list(supports)])
            if supports
            else [[]] * 3
        )
        self.warps = [dict(zip(supports, own, strict=True)) for own in found]
        self.width = sum(
            Boxes.most_latents(len(each.counts))
            if isinstance(each, Levels) and not each.is_ordered
            else 1
            for each in scales
        )

    @cached_property
    def _features(self) -> list[Array]:
        """What all columns share, and then each one's own: its normal scores or indicators, filled
        by regression. A wide table has its leading directions in their place."""
        blocks, known = [], is_known(self.cells)
        for scale, values, own in zip(
            self.scales, self.cells[..., :1].swapaxes(0, 1), known.T, strict=True
        ):
            if isinstance(scale, Support):
                block = np.interp(
                    values, scale.values, ndtri((scale.below + scale.counts / 2) / scale.total)
                )
            else:
                block = 1.0 * (
                    values == np.argsort(-scale.counts, kind="stable")[:-1][:_MOST_INDICATORS]
                )
            center, sd = _moments(block, own)
            blocks.append((block - center) / sd * own[:, None])
        if sum(each.shape[1] for each in blocks) > _MOST_REGRESSED:
            features = np.hstack(blocks)
            return [
                features @ leading_directions(features, _DIRECTIONS)[1],
                *[features[:, :0]] * len(blocks),
            ]
        fitted = regress(blocks, known, 0.01 + sum(each.shape[1] for each in blocks) / len(known))
        return [known[:, :0], *map(np.where, known.T[..., None], blocks, fitted)]

    def _boxes(self, j: int, scale: Levels) -> Boxes:
        if scale.is_ordered:
            return Boxes.ordered(scale.counts)
        rows, features = is_known(self.cells[:, j]), self._features
        others = np.column_stack([*features[: j + 1], *features[j + 2 :], np.zeros(len(rows))])[
            rows
        ]
        codes = self.cells[rows, j, 0].astype(int)
        return Boxes.unordered(
            scale.counts, level_scores(codes, len(scale.counts), others, self.rng)
        )

    def make(self, number: int) -> Coding:
        warps = self.warps[number % len(self.warps)]
        return Coding(
            [
                self._boxes(j, each) if isinstance(each, Levels) else warps[j]
                for j, each in enumerate(self.scales)
            ]
        )
