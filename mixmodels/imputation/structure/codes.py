"""Numbers such as -999 that stand for a missing cell. They stay, and inform nothing."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import warn
from mixmodels.imputation.chance import needed_evidence
from mixmodels.tables.detection import as_numbers
from mixmodels.tables.kinds import Coded, Column, Measured
from mixmodels.tables.kinds.measured import spans_magnitudes
from mixmodels.tables.layout import Layout

_USUAL = re.compile(r"-[1-9]|-?(9+[6-9]?|88+|77+|666+)(\.9+)?")
_MOST_CODES = 4  # at one end of a column
_NEIGHBOURS = 10  # the values or cells beside a code that show how the tail runs
_FAR = 5.0  # ranges of the other values, which an unusual number must lie away from them
_FALSE_ALARM_RATE = 0.02


def _is_usual(code: float) -> bool:
    narrow = np.float32(np.clip(code, -1e38, 1e38))  # so that a float32 column's codes match too
    return bool(_USUAL.fullmatch(f"{narrow:.7g}"))


def _stands_apart(
    codes: Array, counts: Array, rest: Array, rest_counts: Array, needed: float
) -> bool:
    """Whether `codes`, which lie at one end of the column, are no part of its tail.

    The distinct values of the `rest` lead away from them. An empty range between the two counts
    only if it has the `needed` evidence.
    """
    if not codes.all() or counts.max() < 2:
        return False
    gap = np.abs(codes - rest[0]).min()
    if not all(map(_is_usual, codes)):
        return counts.min() > 2 and len(rest) > _NEIGHBOURS and gap > _FAR * np.ptp(rest)

    # A true tail would have about this many cells in the gap, and none with a chance of exp(-that).
    steps = np.abs(np.diff(rest[:_NEIGHBOURS]))
    expected_cells = (gap / steps.min() - 1) * np.sqrt(counts.max() * rest_counts[0])
    is_gap_clear = expected_cells > needed
    if (codes < 0).all() and rest.min() >= 0:
        # Nor would it stop short at one negative value, with so many cells on it.
        is_abrupt = len(rest) > 4 and counts.max() >= 5 and len(codes) == 1
        return is_abrupt or (is_gap_clear and gap > 1.5 * steps.min())

    # A long tail thins out, so it is judged by the stretch that its last few cells cover.
    tail = abs(rest[rest_counts[:-1].cumsum().searchsorted(_NEIGHBOURS)] - rest[0])
    is_short = np.abs(codes).max() < 10  # and so is often a true value
    least_gap = max(tail, 1.5 * np.median(steps)) * (2 if is_short else 1)
    return is_gap_clear and gap > least_gap and counts.max() >= (3 if is_short else 2)


def _codes_of(numbers: Array, needed: float) -> list[float]:
    values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    codes: list[float] = []
    # The two ends take turns, since codes may stand apart from each other too.
    for _ in range(2 * _MOST_CODES):
        values = values[::-1]
        counts = counts[::-1]
        for size in range(1, min(_MOST_CODES, len(values) - 2) + 1):
            if _stands_apart(values[:size], counts[:size], values[size:], counts[size:], needed):
                codes += values[:size].tolist()
                values = values[size:]
                counts = counts[size:]
                break
    return sorted(codes)


def spelled(codes: tuple[float, ...]) -> str:
    return ", ".join(f"{code:.7g}" if abs(code) < 1e7 else f"{code:.15g}" for code in codes)


def _checked(column: Column, sample: pd.DataFrame, needed: float) -> Column:
    if type(column) is not Measured:
        return column
    numbers = as_numbers(sample.iloc[:, column.position])
    if not (codes := tuple(_codes_of(numbers, needed))):
        return column
    warn(
        f"Column {column.label!r} repeats {spelled(codes)}, apart from its other values, like a "
        "code for a missing cell. Those cells stay as they are, and inform nothing. To have them "
        f"filled, mark them as missing: replace([{spelled(codes)}], np.nan) in pandas, or --na "
        "for a file."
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
    needed = needed_evidence(len(layout.numeric), _FALSE_ALARM_RATE)
    columns = tuple(_checked(column, sample, needed) for column in layout.columns)
    return replace(layout, columns=columns)
