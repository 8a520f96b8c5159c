"""Making the `Column` for each column of a table, once its kind is chosen, and checking it."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError, LeftOutWarning, warn
from mixmodels.tables.detection import (
    CATEGORICAL,
    NUMERIC,
    as_numbers,
    decoded,
    finite_numbers,
    holds_numbers,
    levels_of,
)
from mixmodels.tables.identifiers import MAX_LEVELS
from mixmodels.tables.kinds import (
    Category,
    Censored,
    Column,
    Constant,
    Covariate,
    Limit,
    Measured,
    Nominal,
    Ordinal,
)
from mixmodels.tables.kinds.measured import spans_magnitudes
from mixmodels.tables.limit_text import grouping_marks
from mixmodels.tables.options import Declared

_KINDS_WITH_LEVELS = ("target", CATEGORICAL, "ordinal", "nominal")
MODELLED_KINDS = (NUMERIC, "censored", *_KINDS_WITH_LEVELS)

# Each level of a nominal column is a dimension of the model, so more levels cost time and memory.
MAX_NOMINAL_LEVELS = 100
# Within these two limits, a column's variance neither overflows nor underflows.
_LARGEST_VALUE = 1e100
_SMALLEST_RANGE = 1e-100
# The scale ignores outliers. Above this one, a regression slope on the column does not overflow.
_SMALLEST_SCALE = 1e-250


def build_column(
    frame: pd.DataFrame, sample: pd.DataFrame, position: int, kind: Declared, detect: bool
) -> Column:
    """The column at `position`, checked on all of `frame` and scaled by the rows of `sample`.

    `detect` is as in `survey`. A column that proves to hold one value becomes a `Constant`.
    """
    label = frame.columns[position]
    cells = frame.iloc[:, position]
    sampled_cells = sample.iloc[:, position]
    place = {"position": position, "label": label}
    if kind.option == "limit":
        return Limit(reason="the limits of a censored column", **place)
    if kind.option == "covariates":
        return Covariate.of(cells, sampled_cells, **place)
    if kind.option not in MODELLED_KINDS:
        return Column(reason=kind.option, **place)
    if kind.option == "censored":
        return _censored(frame, sample, kind.detail, detect, **place)
    column: Column | None
    if kind.option == NUMERIC:
        column = _measured(finite_numbers(cells, label), as_numbers(sampled_cells), detect, **place)
    else:
        column = _with_levels(cells, sampled_cells, kind, **place)
    return _constant(cells, detect, **place) if column is None else column


def _measured(numbers: Array, sample: Array, detect: bool, **place: Any) -> Measured | None:
    """A numeric column, scaled by a `sample` of its numbers, or None if it is constant."""
    label = place["label"]
    observed = numbers[~np.isnan(numbers)]
    _check_observed(label, len(observed))
    least, most = observed.min(), observed.max()
    if least == most:
        return None
    _check_range(label, least, most)
    sample = sample[~np.isnan(sample)]
    if len(sample) == 0 or sample.min() == sample.max():
        sample = observed
    in_logs = bool(detect and least > 0 and spans_magnitudes(sample))
    measured = Measured.of(sample, in_logs, **place)
    if measured.scale < _SMALLEST_SCALE:
        raise DataError(
            f"Most values of column {label!r} differ by about {measured.scale:g}, which is too "
            "small to compute with. Rescale it, or round those values to zero."
        )
    if not detect:  # the imputer warns later, once it knows which values are codes or levels
        measured.warn_of_outliers(least, most)
    return measured


def _constant(cells: pd.Series, detect: bool, **place: Any) -> Constant:
    reason = "constant, so its gaps take its one value"
    if not detect or cells.hasnans:
        message = f"Column {place['label']!r} is left out of the model: it is {reason}."
        warn(message, LeftOutWarning)
    # `tolist` gives a Python value, which keeps every digit of a large integer.
    (value,) = decoded(cells).dropna().iloc[:1].tolist()
    return Constant(value=value, reason=reason, **place)


def _censored(
    frame: pd.DataFrame,
    sample: pd.DataFrame,
    limit_fields: dict[str, Any] | None,
    detect: bool,
    **place: Any,
) -> Censored:
    """A censored column. Without `limit_fields`, the limits are in its text, as in "<0.5"."""
    label = place["label"]
    cells = frame.iloc[:, place["position"]]
    if limit_fields is None:
        if holds_numbers(cells) and cells.notna().any():
            raise DataError(
                f"Column {label!r} holds plain numbers, with no limits such as '<0.5' to read. "
                f"Give them as in censored={{{label!r}: (lower, upper)}}."
            )
        limit_fields = {"grouping": grouping_marks(cells, label)}
    unscaled = Censored(**limit_fields, **place)
    numbers, sides = unscaled.read(_by_position(frame))
    sampled_numbers, _ = unscaled.read(_by_position(sample))
    if sides.any() and np.isnan(numbers[sides == 0]).all():
        raise DataError(
            f"Column {label!r} is censored in every row that has it, so nothing shows its scale. "
            "Check its limits, or drop it."
        )
    scaled = _measured(numbers, sampled_numbers, detect, **place)
    if scaled is None:
        raise DataError(f"Column {label!r} holds one number only. Drop it from censored=.")
    return replace(unscaled, **vars(scaled))


def _by_position(frame: pd.DataFrame) -> dict[int, pd.Series]:
    return {position: cells for position, (_, cells) in enumerate(frame.items())}


def _with_levels(
    cells: pd.Series, sampled_cells: pd.Series, kind: Declared, **place: Any
) -> Column | None:
    """A categorical, ordinal or nominal column, or None if it is constant."""
    levels = levels_of(cells)
    _check_levels(place["label"], len(levels), is_target=kind.option == "target")
    if kind.option == "ordinal":
        # A stated order is checked even if the column is constant.
        ordered = _ordered_levels(cells, levels, kind.detail)
        return None if len(levels) == 1 else Ordinal.of(sampled_cells, ordered, **place)
    if len(levels) == 1:
        return None
    if kind.option != "nominal":
        return Category(levels=levels, **place)
    if len(levels) > MAX_NOMINAL_LEVELS:
        raise DataError(
            f"Column {place['label']!r} has {len(levels)} levels. Each is a dimension of the "
            f"model, and nominal= takes at most {MAX_NOMINAL_LEVELS}. Merge its rare levels, or "
            "name it in categorical=."
        )
    return Nominal.of(sampled_cells, levels, **place)


def _ordered_levels(cells: pd.Series, levels: pd.Index, order: Any) -> pd.Index:
    """The levels in the user's `order`, or else in that of the dtype, or else by their size."""
    dtype = cells.dtype
    if order is None and isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        order = dtype.categories
    if order is None:
        return _in_numeric_order(cells.name, levels)
    ordered = _in_stated_order(cells.name, levels, order)
    if order is getattr(dtype, "categories", None):
        return pd.CategoricalIndex(ordered, dtype=dtype)
    return ordered


def _in_numeric_order(label: Hashable, levels: pd.Index) -> pd.Index:
    if len(levels) <= 2:  # either order gives the same model
        return levels
    if not holds_numbers(pd.Series(levels.tolist())):
        raise DataError(
            f"Column {label!r} has no order of its own. State it, as in "
            f"ordinal={{{label!r}: {levels[:4].tolist()}}}, or name it in nominal=."
        )
    return levels.take(np.argsort(levels.tolist()))


def _in_stated_order(label: Hashable, levels: pd.Index, order: Any) -> pd.Index:
    stated = list(order)
    observed = levels.tolist()
    if isinstance(order, str | set) or len(set(stated)) < len(stated):
        raise DataError(
            f"The order of column {label!r} must list each level once, not be {order!r}."
        )
    unlisted = [level for level in observed if level not in stated]
    if unlisted:
        raise DataError(
            f"Column {label!r} holds {unlisted[0]!r}, which its order {stated} lacks. Add it "
            "there, or mark those cells as missing."
        )
    # A level keeps the type that it has in the table: 1.0 stays a float, though stated as 1.
    return pd.Index(
        [observed[observed.index(level)] if level in observed else level for level in stated]
    )


def _check_observed(label: Hashable, n_values: int) -> None:
    if n_values == 0:
        raise DataError(
            f"Column {label!r} has no observed value, so nothing can be learnt about it. "
            "Drop it, or choose the other columns with columns=."
        )


def _check_range(label: Hashable, least: float, most: float) -> None:
    is_too_large = max(-least, most) > _LARGEST_VALUE
    if is_too_large or most - least < _SMALLEST_RANGE:
        raise DataError(
            f"Column {label!r} runs from {least:g} to {most:g}, which is too "
            f"{'large' if is_too_large else 'small'} to compute with. Rescale it, and mark any "
            "code for a missing cell as missing."
        )


def _check_levels(label: Hashable, n_levels: int, is_target: bool) -> None:
    _check_observed(label, n_levels)
    if n_levels == 1 and is_target:
        raise DataError(f"The target {label!r} has only one class. A classifier needs two or more.")
    if n_levels > MAX_LEVELS:
        raise DataError(
            f"Column {label!r} has {n_levels} levels, and the limit is {MAX_LEVELS}. "
            "Merge its rare levels, or leave it out."
        )
