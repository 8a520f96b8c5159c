"""Choosing how each chain codes the model's columns as latents.

No one transformation suits every table, and no one arrangement of levels. So the chains take the
styles of transformation in turn, and each has a random arrangement of its own.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.budget import sample_rows
from mixmodels.imputation.knots import Style, fit_transformation, normal_scores
from mixmodels.imputation.reading import Reading
from mixmodels.imputation.regressions import moments, regress
from mixmodels.imputation.scales import Levels
from mixmodels.kernels.directions import leading_directions
from mixmodels.tables.kinds import Boxed, Transformed, is_known
from mixmodels.tables.kinds.boxed import (
    SHARED_LATENTS,
    most_latents,
    ordered_boxes,
    unordered_boxes,
)
from mixmodels.tables.kinds.support import Support
from mixmodels.tables.kinds.transformations import Transformation

Coding = list[Transformed | Boxed]  # for each of the model's columns, whose number is its position

_MOST_ROWS = 5000  # on which the choices are made
_MOST_REGRESSED = 300  # features, since the regressions cost their cube
_DIRECTIONS = 30  # that stand for the features of a wider table
_MOST_INDICATORS = 12  # of a column's levels, that serve as its features
# A transformation spoils a column's linear relations if it multiplies their error by this.
_SPOILT = 1.2
_MOST_SPOILT = 1 / 3  # of the columns, or else the whole style is given up


def _linear_errors(transformations: Sequence[Transformation], cells: Array) -> Array:
    """Regress each column's latent on the others, and give the absolute error in its own units."""
    is_observed = is_known(cells)
    numbers = np.where(is_observed, cells[..., 0], 0.0)
    blocks = []
    scalings = []
    for j, transformation in enumerate(transformations):
        latents = transformation.latents_of(numbers[:, j])
        center, sd = moments(latents, is_observed[:, j])
        blocks.append(((latents - center) / sd * is_observed[:, j])[:, None])
        scalings.append((center, sd))
    predicted = regress(blocks, is_observed, ridge=0.003 + (len(blocks) / len(cells)) ** 2)
    errors = []
    for j, (transformation, (center, sd)) in enumerate(zip(transformations, scalings, strict=True)):
        latents = center + sd * predicted[j][:, 0]
        guesses = np.interp(latents, transformation.latents, transformation.numbers)
        errors.append(np.abs(guesses - numbers[:, j]) @ is_observed[:, j])
    return np.array(errors)


def _transformations_by_style(
    supports: Sequence[Support], cells: Array
) -> list[list[Transformation]]:
    """Columns that are linear in others stay plain, or all do if that is not enough."""
    plain, *others = (
        [fit_transformation(support, style) for support in supports] for style in Style
    )
    if not 0 < len(supports) <= _MOST_REGRESSED:
        return [plain, *others]
    most_error = _SPOILT * _linear_errors(plain, cells)
    by_style = [plain]
    for transformations in others:
        is_spoilt = _linear_errors(transformations, cells) > most_error
        if is_spoilt.any():
            for j in np.flatnonzero(is_spoilt):
                transformations[j] = plain[j]
            if (_linear_errors(transformations, cells) > most_error).mean() > _MOST_SPOILT:
                transformations = plain
        by_style.append(transformations)
    return by_style


def level_scores(codes: Array, n_levels: int, others: Array, rng: np.random.Generator) -> Array:
    """Score each level by its effects on the `others` (n, q), to give (levels, directions).

    The directions are the canonical ones. The effects are drawn from their posterior, so that
    chains share no accident.
    """
    n_rows = max(len(codes), 1)
    others = others - others.sum(0) / n_rows
    variances, axes = np.linalg.eigh(others.T @ others / n_rows)
    white = others @ (axes / np.sqrt(np.maximum(variances, 0) + 1e-3))
    counts = np.maximum(np.bincount(codes, minlength=n_levels), 1)[:, None]
    means = np.zeros((n_levels, white.shape[1]))
    np.add.at(means, codes, white)
    means /= counts
    _, correlations, directions = np.linalg.svd(
        means * np.sqrt(counts / n_rows), full_matrices=False
    )
    explained = np.minimum(correlations[:SHARED_LATENTS] ** 2, 0.999)
    # The variance of the true effects is what the levels explain, less what chance would.
    signal = np.maximum(explained - (1 - explained) * n_levels / n_rows, 1 / n_rows)
    reliability = signal / (signal + (1 - explained) / counts)
    effects = reliability * (means @ directions[:SHARED_LATENTS].T)
    return effects + np.sqrt(signal * (1 - reliability)) * rng.standard_normal(effects.shape)


class Codings:
    """Makes a `Coding` for each chain."""

    n_styles = len(Style)

    def __init__(self, reading: Reading, rng: np.random.Generator) -> None:
        self.scales = reading.findings.scales
        self.named = reading.findings.structure.model_columns
        self.rng = rng
        self.cells = reading.cells[sample_rows(len(reading.cells), _MOST_ROWS, rng)]
        supports = {j: scale for j, scale in enumerate(self.scales) if isinstance(scale, Support)}
        by_style = _transformations_by_style(list(supports.values()), self.cells[:, list(supports)])
        self.transformations = [dict(zip(supports, style, strict=True)) for style in by_style]

        # In a member's table, the limits of a column with intervals follow the model's columns.
        has_limits = np.isfinite(reading.cells).any(2) & ~is_known(reading.cells)
        with_limits = [j for j in np.flatnonzero(has_limits.any(0)).tolist() if j in supports]
        first = len(self.scales)
        self.limits_at = {
            j: (first + 2 * at, first + 2 * at + 1) for at, j in enumerate(with_limits)
        }

    @property
    def width(self) -> int:
        """The most latents that a coding may have."""
        unordered = [
            scale for scale in self.scales if isinstance(scale, Levels) and not scale.is_ordered
        ]
        return len(self.scales) + sum(most_latents(len(scale.counts)) - 1 for scale in unordered)

    @property
    def has_intervals(self) -> bool:
        """Whether some of the chains' cells will be intervals."""
        is_discrete = (isinstance(scale, Levels) or scale.is_heavy.any() for scale in self.scales)
        return bool(self.limits_at) or any(is_discrete)

    def _block(self, j: int) -> Array:
        """Column j's normal scores or indicators: standardised, and zero in its gaps."""
        scale = self.scales[j]
        values = self.cells[:, j, :1]
        if isinstance(scale, Support):
            block = np.interp(values, scale.values, normal_scores(scale))
        else:
            commonest = np.argsort(-scale.counts, kind="stable")[:-1][:_MOST_INDICATORS]
            block = 1.0 * (values == commonest)
        is_observed = is_known(self.cells[:, j])
        center, sd = moments(block, is_observed)
        return (block - center) / sd * is_observed[:, None]

    @cached_property
    def _features(self) -> dict[int | None, Array]:
        """Each column's features, with their gaps filled by regression.

        A wide table has only its leading directions, under None since they belong to no column.
        """
        blocks = [self._block(j) for j in range(len(self.scales))]
        n_features = sum(block.shape[1] for block in blocks)
        if n_features > _MOST_REGRESSED:
            features = np.hstack(blocks)
            return {None: features @ leading_directions(features, _DIRECTIONS)[1]}
        is_observed = is_known(self.cells)
        predicted = regress(blocks, is_observed, ridge=0.01 + n_features / len(self.cells))
        return {
            j: np.where(is_observed[:, [j]], blocks[j], predicted[j]) for j in range(len(blocks))
        }

    def _boxes(self, j: int, scale: Levels) -> Array:
        if scale.is_ordered:
            return ordered_boxes(scale.counts)
        rows = is_known(self.cells[:, j])
        others = [features for owner, features in self._features.items() if owner != j]
        # A column of zeros stands in where there is no other column.
        features = np.column_stack([*others, np.zeros(len(rows))])[rows]
        codes = self.cells[rows, j, 0].astype(int)
        return unordered_boxes(
            scale.counts, level_scores(codes, len(scale.counts), features, self.rng)
        )

    def make(self, number: int, for_factors: bool = False) -> Coding:
        """That of the chain with this `number`."""
        transformations = self.transformations[number % self.n_styles]
        coding: Coding = []
        for j, (scale, (label, levels)) in enumerate(zip(self.scales, self.named, strict=True)):
            if isinstance(scale, Levels):
                coding.append(
                    Boxed(position=j, label=label, levels=levels, boxes=self._boxes(j, scale))
                )
                continue
            transformation = transformations[j]
            column = Transformed(
                position=j,
                label=label,
                transformation=transformation,
                floor=transformation.rounding if for_factors else transformation.floor,
                limits_at=self.limits_at.get(j),
            )
            coding.append(column)
        return coding
