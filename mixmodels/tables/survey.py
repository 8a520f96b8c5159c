"""Looking a table over: choosing its columns, checking them, and making its `Layout`."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError, DataWarning, LeftOutWarning
from mixmodels.tables.detection import (
    CATEGORICAL,
    DATES,
    LIMITS,
    MAX_LEVELS,
    NUMERIC,
    as_numbers,
    decoded,
    detect_kind,
    finite_numbers,
    holds_limits,
    holds_numbers,
    levels_of,
)
from mixmodels.tables.kinds import (
    Category,
    Censored,
    Column,
    Constant,
    Limit,
    Measured,
    Nominal,
    Numeric,
    Ordinal,
)
from mixmodels.tables.kinds.measured import spans_magnitudes
from mixmodels.tables.layout import Layout
from mixmodels.tables.limit_text import grouping_marks
from mixmodels.tables.options import Columns, Declared, column_positions, declared_kinds
from mixmodels.tables.sampling import sample_of

MAX_COLUMNS = 10_000
MAX_NOMINAL_LEVELS = 100
_FEWEST_DERIVED = 10
_LARGEST, _SMALLEST_RANGE = 1e100, 1e-100  # so that variances are floats too
_NOT_NUMERIC = "not numeric, and not in categorical="
_MOST_NAMED = 20  # columns in one warning
_SMALLEST_SCALE = 1e-250  # of the values that are no outliers, so that slopes on them are floats
_MODELLED = ("target", CATEGORICAL, NUMERIC, "ordinal", "nominal", "censored")


def _assign_kinds(
    frame: pd.DataFrame, columns: Columns, declared: dict[int, Declared], detect: bool
) -> dict[int, Declared]:
    """In the model's order. A column that is left out has the reason in place of an option."""
    everything = range(frame.shape[1])
    chosen = everything if columns is None else column_positions(frame, columns, "columns=")
    kinds = {at: each for at, each in declared.items() if each.option in ("target", CATEGORICAL)}
    for position in (*chosen, *declared):
        if position in declared:
            kinds[position] = declared[position]
            continue
        label, column = frame.columns[position], frame.iloc[:, position]
        if detect:
            kind = detect_kind(label, column)
            if columns is not None and kind != CATEGORICAL and holds_numbers(column):
                kind = NUMERIC
        elif holds_numbers(column):
            kind = NUMERIC
        else:
            kind = LIMITS if holds_limits(column) else _NOT_NUMERIC
        if columns is not None and kind not in (NUMERIC, CATEGORICAL, DATES):
            remedy = "censored=" if kind == LIMITS else "categorical="
            raise DataError(
                f"Column {label!r} cannot be modelled: it is {kind}. Convert it to numbers, name "
                f"it in {remedy}, or drop it from columns=."
            )
        if kind == LIMITS:
            message = (
                f"Column {label!r} is left out: it is {kind}. To use it, pass censored=[{label!r}]."
            )
            warnings.warn(message, LeftOutWarning, stacklevel=2)
        kinds[position] = Declared(kind)
    return kinds | {at: Declared("not in columns=") for at in everything if at not in kinds}


def _unmodelled(frame: pd.DataFrame, roles: Mapping[str, list[int]]) -> dict[int, Declared]:
    found = {at: Declared("the groups of rows") for at in roles.get("groups", ())}
    for at in roles.get("derived", ()):
        if frame.iloc[:, at].count() < _FEWEST_DERIVED or len(levels_of(frame.iloc[:, at])) < 2:
            found[at] = Declared("derived, and seldom observed")
    return found


def _warn_of_text_columns(layout: Layout) -> None:
    labels = [column.label for column in layout.in_order if column.reason == _NOT_NUMERIC]
    if not labels:
        return
    others = f" and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
    warnings.warn(
        f"The model leaves out the columns that are not numeric: {labels[:_MOST_NAMED]}{others}. "
        "To model them, name them in categorical=. To leave them out without this warning, choose "
        "the others with columns=.",
        DataWarning,
        stacklevel=2,
    )


def _warn_of_disjoint_columns(
    frame: pd.DataFrame, sample: pd.DataFrame, numeric: list[int]
) -> None:
    for rows in (sample, frame):  # a sample may miss the few rows that have both
        present = rows.iloc[:, numeric].notna().to_numpy(np.float32)
        apart = np.argwhere(np.triu(present.T @ present == 0, 1))
        if not len(apart):
            return
        numeric, apart = (
            [numeric[at] for at in np.unique(apart)],
            np.unique(apart).searchsorted(apart),
        )
    one, two = (sample.columns[numeric[index]] for index in apart[0])
    others = f" (nor are {len(apart) - 1} other pairs)" if len(apart) > 1 else ""
    warnings.warn(
        f"Columns {one!r} and {two!r} are never observed together{others}, so the data say "
        "nothing of how they relate, given the other columns.",
        DataWarning,
        stacklevel=2,
    )


def _measured(observed: Array, sample: Array, detect: bool, **place: Any) -> Measured | None:
    """A numeric column, scaled by a `sample` of its numbers, or None if it is constant."""
    label, observed = place["label"], observed[~np.isnan(observed)]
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
    if measured.scale < _SMALLEST_SCALE:
        raise DataError(
            f"Most values of column {label!r} differ by about {measured.scale:g}, which is too "
            "small to compute with. Rescale it, or round those values to zero."
        )
    if not detect:  # the imputer warns later, once it knows which values are codes or levels
        measured.warn_of_outliers(least, most)
    return measured


def _constant(column: pd.Series, detect: bool, **place: Any) -> Constant:
    reason = "constant, so its gaps take its one value"
    if not detect or column.hasnans:
        message = f"Column {place['label']!r} is left out of the model: it is {reason}."
        warnings.warn(message, LeftOutWarning, stacklevel=2)
    value = decoded(column).dropna().iloc[:1].tolist()[0]  # with every digit
    return Constant(value=value, reason=reason, **place)


def _censored(
    frame: pd.DataFrame, sample: pd.DataFrame, limits: Any, detect: bool, **place: Any
) -> Censored:
    label, column = place["label"], frame.iloc[:, place["position"]]
    if limits is None and holds_numbers(column) and column.notna().any():
        raise DataError(
            f"Column {label!r} holds plain numbers, with no limits such as '<0.5' to read. Give "
            f"them as in censored={{{label!r}: (lower, upper)}}."
        )
    unscaled = Censored(**limits or {"grouping": grouping_marks(column, label)}, **place)
    (numbers, side), (some, _) = (
        unscaled.read(dict(enumerate(own for _, own in rows.items()))) for rows in (frame, sample)
    )
    if side.any() and np.isnan(numbers[side == 0]).all():
        raise DataError(
            f"Column {label!r} is censored in every row that has it, so nothing shows its scale. "
            "Check its limits, or drop it."
        )
    if not (scaled := _measured(numbers, some, detect, **place)):
        raise DataError(f"Column {label!r} holds one number only. Drop it from censored=.")
    return replace(unscaled, **vars(scaled))


def _ordered_levels(column: pd.Series, found: pd.Index, order: Any) -> pd.Index:
    dtype = column.dtype
    if order is None and isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        order = dtype.categories
    if order is None:
        if len(found) > 2 and not holds_numbers(pd.Series(found.tolist())):
            raise DataError(
                f"Column {column.name!r} has no order of its own. State it, as in "
                f"ordinal={{{column.name!r}: {found[:4].tolist()}}}, or name it in nominal=."
            )
        return found.take(np.argsort(found.tolist())) if len(found) > 2 else found
    stated, known = list(order), found.tolist()
    if isinstance(order, str | set) or len(set(stated)) < len(stated):
        raise DataError(
            f"The order of column {column.name!r} must list each level once, not be {order!r}."
        )
    if absent := [level for level in known if level not in stated]:
        raise DataError(
            f"Column {column.name!r} holds {absent[0]!r}, which its order {stated} lacks. Add it "
            "there, or mark those cells as missing."
        )
    levels = pd.Index([known[known.index(each)] if each in known else each for each in stated])
    return (
        pd.CategoricalIndex(levels, dtype=dtype)
        if order is getattr(dtype, "categories", None)
        else levels
    )


def _of_levels(column: pd.Series, some: pd.Series, kind: Declared, **place: Any) -> Column | None:
    """A column of levels, or None if it is constant."""
    _check_distinct(place["label"], len(levels := levels_of(column)), kind.option == "target")
    ordered = _ordered_levels(column, levels, kind.detail) if kind.option == "ordinal" else None
    if len(levels) == 1:
        return None
    if ordered is not None:
        return Ordinal.of(some, ordered, **place)
    if kind.option != "nominal":
        return Category(levels=levels, **place)
    if len(levels) > MAX_NOMINAL_LEVELS:
        raise DataError(
            f"Column {place['label']!r} has {len(levels)} levels. Each is a dimension of the "
            f"model, and nominal= takes at most {MAX_NOMINAL_LEVELS}. Merge its rare levels, or "
            "name it in categorical=."
        )
    return Nominal.of(some, levels, **place)


def survey(
    frame: pd.DataFrame,
    *,
    columns: Columns = None,
    target: Hashable | None = None,
    detect: bool = False,
    sample: pd.DataFrame | None = None,
    roles: Mapping[str, Columns] | None = None,
    **options: Any,
) -> Layout:
    """Make the layout of `frame`, or raise a DataError. `options` name columns of each kind.

    With `detect`, categories and identifiers are recognised, and columns that span orders of
    magnitude are taken in logs. `sample` stands in for the frame where only moments are needed.
    `roles` names the imputer's columns of "groups", and those that are "derived" or "applies".
    """
    if frame.shape[0] == 0 or frame.shape[1] == 0:
        raise DataError(
            f"The table is empty: it has {frame.shape[0]} rows and {frame.shape[1]} columns."
        )
    sample = sample_of(frame) if sample is None else sample
    placed = {
        role: column_positions(frame, named, f"{role}=") for role, named in (roles or {}).items()
    }
    declared = declared_kinds(frame, target, **options) | _unmodelled(frame, placed)
    kinds = _assign_kinds(frame, columns, declared, detect)
    wanted = [position for position, kind in kinds.items() if kind.option in _MODELLED]
    if len(wanted) > MAX_COLUMNS:
        raise DataError(
            f"The table has {len(wanted)} columns to model, and the limit is {MAX_COLUMNS}. "
            "Choose fewer with columns=, or transpose the table if its rows are the variables."
        )
    found: list[Column] = []
    for position, kind in kinds.items():
        label, column = frame.columns[position], frame.iloc[:, position]
        place = {"position": position, "label": label}
        some = sample.iloc[:, position]
        made: Column | None = Column(reason=kind.option, **place)
        if kind.option == NUMERIC:
            made = _measured(finite_numbers(column, label), as_numbers(some), detect, **place)
        elif kind.option == "censored":
            made = _censored(frame, sample, kind.detail, detect, **place)
        elif kind.option == "limit":
            made = Limit(reason="the limits of a censored column", **place)
        elif position in wanted:
            made = _of_levels(column, some, kind, **place)
        found.append(made or _constant(column, detect, **place))
    numeric = [column.position for column in found if isinstance(column, Numeric)]
    share = float(sample.iloc[:, numeric].isna().to_numpy().mean()) if numeric else 0.0
    layout = Layout.of(found, share)
    if not numeric and not (detect and wanted):
        whys = "; ".join(f"{label!r} is {why}" for label, why in list(layout.left_out.items())[:8])
        raise DataError(
            f"The table has no numeric column to model ({whys or 'all are categorical'}). "
            "If numbers were read as text, convert them, or read the file with mm.read_table."
        )
    _warn_of_text_columns(layout)
    ruled = {at for positions in placed.values() for at in positions}
    _warn_of_disjoint_columns(frame, sample, [at for at in numeric if at not in ruled])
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
