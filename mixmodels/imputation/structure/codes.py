"""Numbers such as -999 that stand for a missing cell. They stay, and inform nothing."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataWarning
from mixmodels.tables.detection import as_numbers
from mixmodels.tables.kinds import Column, Measured
from mixmodels.tables.kinds.base import Series
from mixmodels.tables.kinds.measured import spans_magnitudes
from mixmodels.tables.layout import Layout

_USUAL = re.compile(r"-[1-9]|-?(9+[6-9]?|88+|77+|666+)(\.9+)?")
_MOST_CODES, _NEIGHBOURS, _FAR = 4, 10, 5.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Coded(Measured):
    codes: tuple[float, ...]

    def numbers(self, series: Series) -> Array:
        numbers = super().numbers(series)
        return np.where(np.isin(numbers, self.codes), np.nan, numbers)


def _stands_apart(codes: Array, counts: Array, rest: Array, rest_counts: Array) -> bool:
    """`codes` lie at one end of the column, and the distinct values of the `rest` lead away."""
    gap, steps = np.abs(codes - rest[0]).min(), np.abs(np.diff(rest[:_NEIGHBOURS]))
    # A long tail thins out, so it is judged by the stretch that its last few cells cover.
    tail = abs(rest[rest_counts[:-1].cumsum().searchsorted(_NEIGHBOURS)] - rest[0])
    if not codes.all() or counts.max() < 2:
        return False
    if not all(_USUAL.fullmatch(f"{code:.7g}") for code in codes.astype(np.float32)):
        return counts.min() > 2 and len(rest) > _NEIGHBOURS and gap > _FAR * np.ptp(rest)
    if (codes < 0).all() and rest.min() >= 0:
        # A true tail would not stop short at one negative value, with so many cells on it.
        is_abrupt = len(rest) > 4 and counts.max() >= 5 and len(codes) == 1
        return is_abrupt or gap > 1.5 * steps.min()
    is_short = np.abs(codes).max() < 10  # and so is often a true value
    return gap > max(tail, 1.5 * np.median(steps)) * (1 + is_short) and counts.max() > 1 + is_short


def _codes_of(numbers: Array) -> list[float]:
    values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    found: list[float] = []
    for _ in range(
        2 * _MOST_CODES
    ):  # the ends take turns, since codes may stand apart from each other too
        values, counts = values[::-1], counts[::-1]
        for size in range(1, min(_MOST_CODES, len(values) - 2) + 1):
            if _stands_apart(values[:size], counts[:size], values[size:], counts[size:]):
                found, values, counts = found + values[:size].tolist(), values[size:], counts[size:]
                break
    return sorted(found)


def spelled(codes: tuple[float, ...]) -> str:
    return ", ".join(f"{code:.7g}" if abs(code) < 1e7 else f"{code:.15g}" for code in codes)


def _checked(column: Column, sample: pd.DataFrame) -> Column:
    if type(column) is not Measured:
        return column
    numbers = as_numbers(sample.iloc[:, column.position])
    if not (codes := tuple(_codes_of(numbers))):
        return column
    warnings.warn(
        f"Column {column.label!r} repeats {spelled(codes)}, apart from its other values, like a "
        "code for a missing cell. Those cells stay as they are, and inform nothing. To have them "
        f"filled, mark them as missing: replace([{spelled(codes)}], np.nan) in pandas, or --na "
        "for a file.",
        DataWarning,
        stacklevel=5,
    )
    rest = numbers[~np.isnan(numbers) & ~np.isin(numbers, codes)]
    scaled = Measured.of(
        rest,
        rest.min() > 0 and spans_magnitudes(rest),
        position=column.position,
        label=column.label,
    )
    return Coded(**vars(replace(scaled, at=column.at)), codes=codes)


def with_codes(layout: Layout, sample: pd.DataFrame) -> Layout:
    return replace(layout, columns=tuple(_checked(column, sample) for column in layout.columns))
