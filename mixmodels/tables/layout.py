"""Which columns a model holds, and how their cells map to standardised arrays and back."""

import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError, DataWarning
from mixmodels.tables.kinds import as_numbers, factorize, holds_numbers
from mixmodels.tables.table import Table


def keyed(labels: Iterable[Hashable]) -> list[tuple[Hashable, int]]:
    """Each label with the number of its earlier occurrences, which tells duplicates apart."""
    seen: Counter[Hashable] = Counter()
    keys = []
    for label in labels:
        label = None if pd.isna(label) is True else label  # NaN equals no NaN
        keys.append((label, seen[label]))
        seen[label] += 1
    return keys


def plain_labels(labels: Iterable[Hashable]) -> list[Any]:
    """Labels that xarray and NetCDF can index by: unique, and all text or all integers."""
    labels = [label.item() if isinstance(label, np.generic) else label for label in labels]
    if len(set(labels)) == len(labels) and {type(label) for label in labels} in ({int}, {str}):
        return labels
    names = [str(label) for label in labels]
    while len(set(names)) < len(names):
        names = [f"{name}.{earlier}" if earlier else str(name) for name, earlier in keyed(names)]
    return names


def row_labels(frame: pd.DataFrame) -> Array:
    """The `row` coordinate: the index if it can serve as one, and else the positions."""
    index = frame.index
    if index.is_unique and index.inferred_type == "string" and not index.hasnans:
        return index.to_numpy(object)
    plain = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuM"
    return index.to_numpy() if plain and index.is_unique else np.arange(len(index))


def check_finite(values: Array, label: Hashable, index: pd.Index) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        raise DataError(
            f"Column {label!r} holds an infinite value in row {index[infinite.argmax()]!s}. "
            "Replace it with NaN to have it imputed, or with a finite number."
        )


@dataclass(frozen=True, eq=False)
class Layout:
    """Columns are known by their position in the fitted table, since names may repeat."""

    labels: tuple[Hashable, ...]
    numeric: tuple[int, ...]
    categorical: tuple[int, ...]  # a classifier's target comes first
    levels: tuple[pd.Index, ...]
    constants: dict[int, Any]
    reasons: dict[int, str]  # why each other column is left out
    center: Array
    scale: Array
    spread: Array
    floor: Array
    logged: Array  # which numeric columns are modelled by their logarithm
    missing_share: float

    @cached_property
    def names(self) -> list[Any]:
        """The `column` coordinate."""
        return plain_labels(self.labels[position] for position in self.numeric)

    @cached_property
    def level_starts(self) -> Array:
        return np.cumsum([0, *map(len, self.levels)])

    @property
    def unbounded(self) -> Array:
        return np.tile([-np.inf, np.inf], (len(self.numeric), 1))

    @property
    def left_out(self) -> dict[Hashable, str]:
        return {self.labels[position]: reason for position, reason in sorted(self.reasons.items())}

    def numeric_indices(self, labels: Sequence[Hashable], option: str) -> list[int]:
        """Where some numeric columns stand among the model's."""
        known = [self.labels[position] for position in self.numeric]
        for label in labels:
            if label not in known:
                raise DataError(
                    f"{option} names {label!r}, which is not a numeric column of the model. "
                    f"Choose from {known}."
                )
        return [index for label in labels for index, own in enumerate(known) if own == label]

    def locate(self, table: Table) -> dict[int, int]:
        """Map the fitted table's positions to `table`'s, by name where both have names."""
        keys = keyed(self.labels)
        modelled = sorted((*self.numeric, *self.categorical, *self.constants))
        found = {key: position for position, key in enumerate(keyed(table.frame.columns))}
        matched = {own: found[keys[own]] for own in modelled if keys[own] in found}
        if table.has_names and matched:
            return matched
        if not table.has_names or self.labels == tuple(range(len(keys))):
            features = [own for own in modelled if own not in self.categorical[:1]]
            for candidates in (range(len(keys)), modelled, features, self.numeric):
                if len(candidates) == table.frame.shape[1]:
                    return {own: place for place, own in enumerate(candidates) if own in modelled}
        raise DataError(
            f"The new data has {table.frame.shape[1]} columns, which do not match the model's "
            f"{[self.labels[own] for own in modelled]}. Give a table with those names, or an "
            "array with those columns in that order."
        )

    def encode(
        self, frame: pd.DataFrame, places: dict[int, int] | None = None
    ) -> tuple[Array, Array]:
        """Standardised values (n, p) and level codes (n, c). A missing cell is NaN, or -1."""
        values = np.full((len(frame), len(self.numeric)), np.nan)
        codes = np.full((len(frame), len(self.categorical)), -1, np.int32)
        for j, own in enumerate(self.numeric):
            if places is None or own in places:
                column = frame.iloc[:, own if places is None else places[own]]
                values[:, j] = self.standardise(self._numbers(column, self.labels[own]), j)
                if self.logged[j]:  # a new zero has no logarithm: read it as a very small value
                    values[np.isneginf(values[:, j]), j] = -self.spread[j]
                if (np.abs(values[:, j]) > 1e100).any():
                    raise DataError(
                        f"Column {self.labels[own]!r} holds a value too far from the others to "
                        "compute with. If it is a code for a missing cell, replace it with NaN."
                    )
        for j, own in enumerate(self.categorical):
            if places is None or own in places:
                column = frame.iloc[:, own if places is None else places[own]]
                found = self._level_indices(column, j)
                codes[:, j] = np.where(found < 0, -1, found + self.level_starts[j])
        return values, codes

    @staticmethod
    def _numbers(column: pd.Series, label: Hashable) -> Array:
        if not holds_numbers(column):
            if column.isna().all():
                return np.full(len(column), np.nan)
            raise DataError(
                f"Column {label!r} was numeric in the fitted table, but now has dtype "
                f"{column.dtype}. Convert it, for example with pandas.to_numeric."
            )
        numbers = as_numbers(column)
        check_finite(numbers, label, column.index)
        return numbers

    def _level_indices(self, column: pd.Series, j: int) -> Array:
        found, distinct = factorize(column)
        known = {level: index for index, level in enumerate(self.levels[j])}
        unseen = [level for level in distinct if level not in known]
        if unseen:
            warnings.warn(
                f"Column {self.labels[self.categorical[j]]!r} holds levels that the fit has not "
                f"seen, such as {unseen[0]!r}. They stay as they are, and inform nothing.",
                DataWarning,
                stacklevel=2,
            )
        return np.array([*(known.get(level, -1) for level in distinct), -1])[found]

    def standardise(self, numbers: Array, j: int) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            numbers = np.log(np.maximum(numbers, 0.0)) if self.logged[j] else numbers
            return (numbers - self.center[j]) / self.scale[j]

    def restore(self, values: Array, j: int) -> Array:
        numbers = self.center[j] + self.scale[j] * values
        return np.exp(np.minimum(numbers, 700.0)) if self.logged[j] else numbers

    def decode(self, values: Array, codes: Array) -> pd.DataFrame:
        """Complete rows as a frame of the modelled columns, in the fitted table's order."""
        columns: dict[int, Any] = {
            own: [value] * len(values) for own, value in self.constants.items()
        }
        for j, own in enumerate(self.numeric):
            columns[own] = self.restore(values[:, j], j)
        for j, own in enumerate(self.categorical):
            columns[own] = self.levels[j].take(codes[:, j] - self.level_starts[j])
        frame = pd.DataFrame(dict(sorted(columns.items())))
        frame.columns = pd.Index([self.labels[own] for own in sorted(columns)])
        return frame
