"""Looking a table over: choosing its columns, checking them, and making its `Layout`."""

import warnings
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError, DataWarning
from mixmodels.tables.kinds import (
    CATEGORICAL,
    MAX_LEVELS,
    NUMERIC,
    as_numbers,
    decoded,
    detect_kind,
    holds_numbers,
    levels_of,
)
from mixmodels.tables.layout import Layout, check_finite
from mixmodels.tables.scaling import GROSS_OUTLIER, scaling_of, spans_magnitudes

MAX_COLUMNS = 1000
SAMPLE_ROWS = 100_000
_LARGEST, _SMALLEST_RANGE = 1e100, 1e-100  # so that variances are floats too

Columns = Hashable | Iterable[Hashable] | None


def sample_stride(n_rows: int) -> int:
    """Scales and starting points come from every so-manieth row of a large table."""
    return max(1, -(-n_rows // SAMPLE_ROWS))


def as_labels(columns: Columns) -> list[Hashable]:
    if columns is None:
        return []
    return (
        list(columns)
        if isinstance(columns, Iterable) and not isinstance(columns, str)
        else [columns]
    )


def column_positions(frame: pd.DataFrame, columns: Columns, option: str) -> list[int]:
    labels, found = list(frame.columns), []
    is_one_name = isinstance(columns, tuple) and columns in labels
    for wanted in [columns] if is_one_name else as_labels(columns):
        if wanted not in labels:
            raise DataError(
                f"{option} names {wanted!r}, which is not a column. The table has {labels[:30]}."
            )
        found += [position for position, label in enumerate(labels) if label == wanted]
    return list(dict.fromkeys(found))


def _assign_kinds(
    frame: pd.DataFrame, columns: Columns, declared: list[int], detect: bool
) -> dict[int, str]:
    chosen = (
        range(frame.shape[1]) if columns is None else column_positions(frame, columns, "columns=")
    )
    kinds = dict.fromkeys(declared, CATEGORICAL)
    for position in chosen:
        if position in kinds:
            continue
        label, column = frame.columns[position], frame.iloc[:, position]
        if detect:
            kind = detect_kind(label, column)
            if columns is not None and kind != CATEGORICAL and holds_numbers(column):
                kind = NUMERIC
        else:
            kind = NUMERIC if holds_numbers(column) else "not numeric, and not in categorical="
        if columns is not None and kind not in (NUMERIC, CATEGORICAL):
            raise DataError(
                f"Column {label!r} cannot be modelled: it is {kind}. Convert it to numbers, name "
                "it in categorical=, or drop it from columns=."
            )
        kinds[position] = kind
    for position in range(frame.shape[1]):
        kinds.setdefault(position, "not in columns=")
    return kinds


def _warn_of_disjoint_columns(sample: pd.DataFrame, numeric: list[int]) -> None:
    present = sample.iloc[:, numeric].notna().to_numpy(np.float32)
    apart = np.argwhere(np.triu(present.T @ present == 0, 1))
    if len(apart):
        one, two = (sample.columns[numeric[index]] for index in apart[0])
        others = f" (nor are {len(apart) - 1} other pairs)" if len(apart) > 1 else ""
        warnings.warn(
            f"Columns {one!r} and {two!r} are never observed together{others}, so the data say "
            "nothing of how they relate, given the other columns.",
            DataWarning,
            stacklevel=2,
        )


def _warn_of_outliers(layout: Layout, extremes: list[Array]) -> None:
    for j, ends in enumerate(extremes):
        distances = np.abs(layout.standardise(ends, j))
        if distances.max() > GROSS_OUTLIER:
            warnings.warn(
                f"Column {layout.labels[layout.numeric[j]]!r} holds {ends[distances.argmax()]:g}, "
                f"over {GROSS_OUTLIER:g} standard deviations from its other values. If that is an "
                "error or a code for a missing cell, mark it as missing.",
                DataWarning,
                stacklevel=2,
            )


def survey(
    frame: pd.DataFrame,
    *,
    columns: Columns = None,
    categorical: Columns = None,
    target: Hashable | None = None,
    detect: bool = False,
    sample: pd.DataFrame | None = None,
) -> Layout:
    """Make the layout of `frame`, or raise a DataError.

    With `detect`, categories and identifiers are recognised, and columns that span orders of
    magnitude are taken in logs. `sample` stands in for the frame where only moments are needed.
    """
    if frame.shape[0] == 0 or frame.shape[1] == 0:
        raise DataError(
            f"The table is empty: it has {frame.shape[0]} rows and {frame.shape[1]} columns."
        )
    sample = frame.iloc[:: sample_stride(len(frame))] if sample is None else sample
    targets = [] if target is None else column_positions(frame, [target], "target=")[:1]
    declared = targets + column_positions(frame, categorical, "categorical=")
    kinds = _assign_kinds(frame, columns, declared, detect)
    wanted = [position for position, kind in kinds.items() if kind in (NUMERIC, CATEGORICAL)]
    if len(wanted) > MAX_COLUMNS:
        raise DataError(
            f"The table has {len(wanted)} columns to model, and the limit is {MAX_COLUMNS}. "
            "Choose fewer with columns=, or transpose the table if its rows are the variables."
        )
    numeric, scalings, logged, extremes, levels, constants = [], [], [], [], {}, {}
    reasons = {position: kind for position, kind in kinds.items() if position not in wanted}
    for position in wanted:
        label, column = frame.columns[position], frame.iloc[:, position]
        distinct: Any
        if kinds[position] == NUMERIC:
            observed = as_numbers(column)
            check_finite(observed, label, frame.index)
            observed = observed[~np.isnan(observed)]
            distinct = np.unique([observed.min(), observed.max()]) if len(observed) else []
        else:
            distinct = levels_of(column)
        _check_distinct(label, len(distinct), position in targets)
        if len(distinct) == 1:
            constants[position] = decoded(column).dropna().iloc[:1].tolist()[0]  # with every digit
            reasons[position] = "constant, so its gaps take its one value"
            if not detect or column.hasnans:
                message = f"Column {label!r} is left out of the model: it is {reasons[position]}."
                warnings.warn(message, DataWarning, stacklevel=2)
        elif kinds[position] == CATEGORICAL:
            levels[position] = distinct
        else:
            some = as_numbers(sample.iloc[:, position])
            some = some[~np.isnan(some)]
            some = some if len(some) and some.min() < some.max() else observed
            numeric.append(position)
            extremes.append(distinct)
            _check_magnitude(label, *distinct)
            logged.append(detect and distinct[0] > 0 and spans_magnitudes(some))
            scalings.append(scaling_of(np.log(some) if logged[-1] else some))
    center, scale, spread, floor = np.array(scalings).reshape(-1, 4).T.copy()
    layout = Layout(
        labels=tuple(frame.columns),
        numeric=tuple(numeric),
        categorical=tuple(levels),
        levels=tuple(levels.values()),
        constants=constants,
        reasons=reasons,
        center=center,
        scale=scale,
        spread=spread,
        floor=floor,
        logged=np.array(logged, bool),
        missing_share=float(sample.iloc[:, numeric].isna().to_numpy().mean()) if numeric else 0.0,
    )
    if not numeric and not (detect and wanted):
        found = "; ".join(f"{label!r} is {why}" for label, why in list(layout.left_out.items())[:8])
        raise DataError(
            f"The table has no numeric column to model ({found or 'all are categorical'}). "
            "If numbers were read as text, convert them, or read the file with mm.read_table."
        )
    _warn_of_disjoint_columns(sample, numeric)
    _warn_of_outliers(layout, extremes)
    return layout


def _check_magnitude(label: Hashable, least: float, most: float) -> None:
    too_large = max(-least, most) > _LARGEST
    if too_large or most - least < _SMALLEST_RANGE:
        raise DataError(
            f"Column {label!r} runs from {least:g} to {most:g}, which is too "
            f"{'large' if too_large else 'small'} to compute with. Rescale it, and mark any code "
            "for a missing cell as missing."
        )


def _check_distinct(label: Hashable, count: int, is_target: bool) -> None:
    if count == 0:
        raise DataError(
            f"Column {label!r} has no observed value, so nothing can be learnt about it. "
            "Drop it, or choose the other columns with columns=."
        )
    if count == 1 and is_target:
        raise DataError(f"The target {label!r} has only one class. A classifier needs two or more.")
    if count > MAX_LEVELS:
        raise DataError(
            f"Column {label!r} has {count} levels, and the limit is {MAX_LEVELS}. "
            "Merge its rare levels, or leave it out."
        )
