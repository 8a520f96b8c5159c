"""A column on which the weights depend. It is not modelled itself, so it must be complete."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.tables.detection import decoded, finite_numbers, holds_numbers, levels_of
from mixmodels.tables.kinds.base import Cells, Column, Series, level_indices

# Each level is a term of the regression, whose cost grows as the square of their number.
_MOST_LEVELS = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariate(Column):
    """A number gives one term. A column of levels gives an indicator for each level but the first.

    The terms are centred, and a number is also scaled. The last three fields are by term.
    """

    levels: pd.Index  # empty for a number
    centers: tuple[float, ...] = ()
    scales: tuple[float, ...] = ()
    reaches: tuple[float, ...] = ()  # the largest absolute value, once standardised

    is_read = True

    @classmethod
    def of(cls, cells: pd.Series, sampled_cells: pd.Series, **place: Any) -> Self:
        label = place["label"]
        is_number = holds_numbers(cells)
        levels = levels_of(cells)
        if not is_number and (cells.dtype.kind in "mM" or len(levels) > _MOST_LEVELS):
            raise DataError(
                f"Covariate {label!r} holds dates, or over {_MOST_LEVELS} levels. Convert it to "
                "numbers, or merge its levels."
            )
        column = cls(levels=pd.Index([]) if is_number else levels, **place)
        terms = column._terms(cells)
        if len(levels) < 2:
            raise DataError(f"Covariate {label!r} is constant. Drop it from covariates=.")
        sampled = column._terms(sampled_cells)
        centers = sampled.mean(0)
        scales = np.ones(len(centers))
        if is_number:
            scales[0] = sampled.std() or terms.std()
        reaches = np.abs(terms - centers).max(0) / scales
        return replace(
            column,
            centers=tuple(centers.tolist()),
            scales=tuple(scales.tolist()),
            reaches=tuple(reaches.tolist()),
        )

    @property
    def names(self) -> list[Hashable]:
        return [f"{self.label}[{level}]" for level in self.levels[1:]] or [self.label]

    def _terms(self, cells: pd.Series) -> Array:
        """(n, terms), with NaN in a row whose level the fit has not seen."""
        n_gaps = decoded(cells).isna().sum()
        if n_gaps:
            raise DataError(
                f"Covariate {self.label!r} has {n_gaps} missing cells, and a covariate must be "
                "complete. Impute the table first, with mm.impute_multiple, or drop those rows, or "
                "give them a level of their own."
            )
        if not len(self.levels):
            return finite_numbers(cells, self.label)[:, None]
        indices = level_indices(cells, self.levels, self.label)[:, None]
        return np.where(indices < 0, np.nan, indices == np.arange(1, len(self.levels)))

    def encode(self, series: Series, cells: Cells) -> None:
        standardised = (self._terms(series[self.position]) - self.centers) / self.scales
        cells.covariates[:, self.at : self.at + len(self.names)] = standardised
