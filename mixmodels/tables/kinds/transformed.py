"""A column of numbers that a model sees through a `Transformation`."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.tables.kinds.base import UNBOUNDED, Cells, Curve, Numeric, Rules, Series, is_known
from mixmodels.tables.kinds.measured import read_numbers
from mixmodels.tables.kinds.support import without_outliers
from mixmodels.tables.kinds.transformations import Transformation


@dataclass(frozen=True, eq=False, kw_only=True)
class Transformed(Numeric):
    """Its parameters are in the units of its latent. A point mass is an interval of that latent."""

    transformation: Transformation
    # Two columns that hold the lower and the upper limits of its empty cells, if some have any.
    limits_at: tuple[int, int] | None = None

    @property
    def has_intervals(self) -> bool:
        return self.limits_at is not None or bool(self.transformation.support.is_heavy.any())

    @property
    def is_anchored(self) -> bool:
        return not self.transformation.support.is_heavy.all()

    @property
    def curve(self) -> Curve:
        return self.transformation.curve

    def latent_of_mean(self, means: Array) -> Array:
        return self.transformation.latents_of(self.transformation.support.column.restore(means))

    def encode_limits(self, limits: Array) -> Array:
        """From limits on the numbers (n, 2) to limits on the latent (n, 1, 2)."""
        return self.transformation.encode(limits)[:, None]

    def decode_latents(self, latents: Array) -> Array:
        """The numbers of `latents` (..., 1)."""
        return self.transformation.decode(latents[..., 0])

    def expectations_at(self, latents: Array) -> Array:
        """(n, 1): what a filter would say of known `latents` (n, 1)."""
        return self.curve.at(latents)

    def _latent_limits(self, series: Series) -> Array:
        numbers = read_numbers(series[self.position], self.label)
        limits = np.column_stack([numbers, numbers])
        is_empty = np.isnan(numbers)
        for side, position in enumerate(self.limits_at or ()):
            if position in series:
                limits[is_empty, side] = read_numbers(series[position], self.label)[is_empty]
        limits = np.where(np.isnan(limits), UNBOUNDED, limits)
        limits = np.column_stack(without_outliers(self.transformation.support.column, *limits.T))
        return self.transformation.encode(limits)

    def numbers(self, series: Series) -> Array:
        """The latents of its measured cells."""
        limits = self._latent_limits(series)
        return np.where(is_known(limits), limits[:, 0], np.nan)[:, None]

    def encode(self, series: Series, cells: Cells) -> None:
        limits = self._latent_limits(series)
        cells.values[:, self.at] = np.where(is_known(limits), limits[:, 0], np.nan)
        if self.has_intervals:
            cells.limits[:, self.at] = limits

    def decode(self, cells: Cells) -> Array:
        return self.decode_latents(cells.values[:, self.span])

    def log_slopes(self, cells: Cells) -> Array:
        latents = cells.values[:, self.at]
        return np.where(np.isnan(latents), 0.0, self.transformation.log_slopes(latents))

    def limited(self, series: Series, stated: tuple[float, float] | None, rules: Rules) -> Self:
        if stated:
            raise DataError(
                f"Column {self.label!r} has the bounds that its imputer was fitted with. Give "
                "bounds= to mm.fit_imputer."
            )
        return self
