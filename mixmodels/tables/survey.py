"""Looking a table over: choosing its columns, checking them, and making its `Layout`."""

import warnings
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.errors import DataError, DataWarning
from mixmodels.tables.detection import (
    CATEGORICAL,
    MAX_LEVELS,
    NUMERIC,
    as_numbers,
    decoded,
    detect_kind,
    finite_numbers,
    holds_numbers,
    levels_of,
)
from mixmodels.tables.kinds import (
    GROSS_OUTLIER,
    Category,
    Column,
    Constant,
    Measured,
    spans_magnitudes,
)
from mixmodels.tables.layout import Layout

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


def _measured(column: pd.Series, some: pd.Series, detect: bool, **place: Any) -> Measured | None:
    """A numeric column, scaled by `some` of its cells, or None if it is constant."""
    label, observed = place["label"], finite_numbers(column, place["label"])
    observed, sample = observed[~np.isnan(observed)], as_numbers(some)
    _check_distinct(label, min(len(observed), 2), False)
    least, most = observed.min(), observed.max()
    if least == most:
        return None
    too_large = max(-least, most) > _LARGEST
    if too_large or most - least < _SMALLEST_RANGE:
        raise DataError(
            f"Column {label!r} runs from {least:g} to {most:g}, which is too "
            f"{'large' if too_large else 'small'} to compute with. Rescale it, and mark any code "
            "for a missing cell as missing."
        )
    sample = sample[~np.isnan(sample)]
    sample = sample if len(sample) and sample.min() < sample.max() else observed
    measured = Measured.of(sample, bool(detect and least > 0 and spans_magnitudes(sample)), **place)
    distances = np.abs(measured.standardise(np.array([least, most])))
    if distances.max() > GROSS_OUTLIER:
        warnings.warn(
            f"Column {label!r} holds {(least, most)[distances.argmax()]:g}, over "
            f"{GROSS_OUTLIER:g} standard deviations from its other values. If that is an error or "
            "a code for a missing cell, mark it as missing.",
            DataWarning,
            stacklevel=2,
        )
    return measured


def _constant(column: pd.Series, detect: bool, **place: Any) -> Constant:
    reason = "constant, so its gaps take its one value"
    if not detect or column.hasnans:
        message = f"Column {place['label']!r} is left out of the model: it is {reason}."
        warnings.warn(message, DataWarning, stacklevel=2)
    value = decoded(column).dropna().iloc[:1].tolist()[0]  # with every digit
    return Constant(value=value, reason=reason, **place)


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
    found: list[Column] = []
    for position, kind in kinds.items():
        label, column = frame.columns[position], frame.iloc[:, position]
        place = {"position": position, "label": label}
        made: Column | None = Column(reason=kind, **place)
        if kind == NUMERIC:
            made = _measured(column, sample.iloc[:, position], detect, **place)
        elif kind == CATEGORICAL:
            _check_distinct(label, len(levels := levels_of(column)), position in targets)
            made = Category(levels=levels, **place) if len(levels) > 1 else None
        found.append(made or _constant(column, detect, **place))
    numeric = [column.position for column in found if isinstance(column, Measured)]
    share = float(sample.iloc[:, numeric].isna().to_numpy().mean()) if numeric else 0.0
    layout = Layout.of(found, share)
    if not numeric and not (detect and wanted):
        whys = "; ".join(f"{label!r} is {why}" for label, why in list(layout.left_out.items())[:8])
        raise DataError(
            f"The table has no numeric column to model ({whys or 'all are categorical'}). "
            "If numbers were read as text, convert them, or read the file with mm.read_table."
        )
    _warn_of_disjoint_columns(sample, numeric)
    return layout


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
