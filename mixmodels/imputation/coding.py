"""A table's cells as limits on latents, in the several ways that chains see them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.boxes import Boxes
from mixmodels.imputation.kernels.filtering import Readout
from mixmodels.imputation.support import Support
from mixmodels.imputation.warps import Warp


class Levels(NamedTuple):
    """A column whose cells are codes."""

    counts: Array
    is_ordered: bool

    @property
    def description(self) -> str:
        name = "ordered " * self.is_ordered + f"category of {len(self.counts)} levels"
        return "flag" if len(self.counts) == 2 else name


Scale = Support | Levels


def is_known(cells: Array) -> Array:
    """For limits (..., 2): whether they fix the value."""
    return cells[..., 0] == cells[..., 1]


@dataclass(frozen=True, eq=False)
class Coding:
    """Cells are limits (n, columns, 2) on numbers or on codes, and infinite where missing."""

    columns: Sequence[Warp | Boxes]

    @cached_property
    def firsts(self) -> Array:
        return np.cumsum([0, *(column.width for column in self.columns)])

    def spread(self, by_column: Array) -> Array:
        """Repeat the last axis for each of a column's latents."""
        return np.repeat(by_column, np.diff(self.firsts), axis=-1)

    def encode(self, cells: Array) -> Array:
        limits = np.empty((len(cells), self.firsts[-1], 2))
        for j, column in enumerate(self.columns):
            limits[:, self.firsts[j] : self.firsts[j + 1]] = column.encode(cells[:, j])
        return limits

    def decode(self, latents: Array, cells: Array) -> Array:
        """Values (n, draws, columns), with those that `cells` fix as they are."""
        values = cells[:, None, :, 0].repeat(latents.shape[1], axis=1)
        for j, column in enumerate(self.columns):
            gaps = ~is_known(cells[:, j])
            values[gaps, :, j] = column.decode(
                latents[gaps, :, self.firsts[j] : self.firsts[j + 1]]
            )
        return values

    @cached_property
    def readout(self) -> Readout:
        slots = np.cumsum([0, *(column.n_answers for column in self.columns)])
        limits = np.tile([-np.inf, np.inf], (slots[-1], np.diff(self.firsts).max(), 1))
        warps = {j: column for j, column in enumerate(self.columns) if isinstance(column, Warp)}
        curves = np.zeros(
            (len(self.columns), max([0, *(len(each.curve) for each in warps.values())]))
        )
        ends = np.zeros((len(self.columns), 2))
        for j, column in enumerate(self.columns):
            if isinstance(column, Warp):
                curves[j], ends[j] = column.curve, column.ends
            else:
                limits[slots[j] : slots[j + 1], : column.width] = column.limits
        return Readout(self.firsts, slots, limits, curves, ends)
