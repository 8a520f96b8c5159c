"""Looking a table over: choosing its columns and their kinds, and making its `Layout`."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError, LeftOutWarning, warn
from mixmodels.tables.building import MODELLED_KINDS, build_column
from mixmodels.tables.detection import (
    CATEGORICAL,
    DATES,
    LIMITS,
    NUMERIC,
    detect_kind,
    holds_limits,
    holds_numbers,
    levels_of,
)
from mixmodels.tables.kinds import Numeric
from mixmodels.tables.layout import Layout
from mixmodels.tables.options import Columns, Declared, column_positions, declared_kinds
from mixmodels.tables.sampling import sample_of

# The memory for a covariance matrix grows with the square of this number.
MAX_COLUMNS = 10_000
# A derived column with fewer observed cells is computed but not modelled. A lower number would
# model more such columns, from less evidence.
_FEWEST_DERIVED = 10
# How many columns a message lists. More would be complete, but hard to read.
_MOST_NAMED = 20
_MOST_EXPLAINED = 8
# An item with more levels than this is probably a number or an identifier.
_MOST_ITEM_LEVELS = 20
_LEAST_UNEXPLAINED = 1e-7  # the share of a covariate's sd that the others must leave

_NOT_NUMERIC = "not numeric, and not in categorical="


def survey(
    frame: pd.DataFrame,
    *,
    columns: Columns = None,
    target: Hashable | None = None,
    detect: bool = False,
    all_categorical: bool = False,
    sample: pd.DataFrame | None = None,
    roles: Mapping[str, Columns] | None = None,
    **options: Any,
) -> Layout:
    """Make the layout of `frame`, or raise a DataError. `options` name columns of each kind.

    With `detect`, categories and identifiers are recognised, and columns that span orders of
    magnitude are taken in logs. `sample` stands in for the frame where only moments are needed.
    With `all_categorical`, each of the `columns` is categorical unless an option names it.
    `roles` gives the columns that the imputer's options "groups", "derived" and "applies" name.
    """
    if frame.shape[0] == 0 or frame.shape[1] == 0:
        raise DataError(
            f"The table is empty: it has {frame.shape[0]} rows and {frame.shape[1]} columns."
        )
    if sample is None:
        sample = sample_of(frame)
    positions_by_role = {
        role: column_positions(frame, named, f"{role}=") for role, named in (roles or {}).items()
    }
    declared = declared_kinds(frame, target, **options)
    declared |= _left_out_by_role(frame, positions_by_role)
    if all_categorical:
        declared = _as_items(frame, columns, declared)
    kinds = _assign_kinds(frame, columns, declared, detect)
    n_modelled = sum(kind.option in MODELLED_KINDS for kind in kinds.values())
    if n_modelled > MAX_COLUMNS:
        raise DataError(
            f"The table has {n_modelled} columns to model, and the limit is {MAX_COLUMNS}. "
            "Choose fewer with columns=, or transpose the table if its rows are the variables."
        )

    built = [
        build_column(frame, sample, position, kind, detect) for position, kind in kinds.items()
    ]
    numeric = [column.position for column in built if isinstance(column, Numeric)]
    layout = Layout.of(built, _missing_share(sample, numeric))
    # Only the default imputer and the latent class model can do without numeric columns.
    if all_categorical:
        _check_items(layout, sample)
    elif not numeric and not (detect and n_modelled > 0):
        raise _no_numeric_column(layout)
    _check_covariates(layout, frame)

    _warn_of_text_columns(layout)
    with_role = {position for positions in positions_by_role.values() for position in positions}
    without_role = [position for position in numeric if position not in with_role]
    _warn_of_disjoint_columns(frame, sample, without_role)
    return layout


def _as_items(
    frame: pd.DataFrame, columns: Columns, declared: dict[int, Declared]
) -> dict[int, Declared]:
    """The kinds of a latent class model's columns, which are all categorical or covariates."""
    for position, kind in declared.items():
        if kind.option not in (CATEGORICAL, "covariates"):
            raise DataError(
                f"A latent class model takes every item as categorical, so leave column "
                f"{frame.columns[position]!r} out of ordinal=, nominal=, censored= and target=."
            )
    every = range(frame.shape[1])
    chosen = every if columns is None else column_positions(frame, columns, "columns=")
    return dict.fromkeys(chosen, Declared(CATEGORICAL)) | declared


def _check_items(layout: Layout, sample: pd.DataFrame) -> None:
    if not layout.categorical:
        raise DataError("A latent class model needs items, and the table has none that varies.")
    for column in layout.categorical:
        if len(column.levels) > _MOST_ITEM_LEVELS:
            is_number = holds_numbers(sample.iloc[:, column.position])
            remedy = "Group its values, or name it in covariates=" if is_number else "Merge some"
            warn(
                f"Column {column.label!r} has {len(column.levels)} values, and each is taken as a "
                f"category of its own. {remedy}, or leave it out with columns=."
            )


def _check_covariates(layout: Layout, frame: pd.DataFrame) -> None:
    """Refuse a term that is a linear function of those before it."""
    if not layout.covariates:
        return
    terms = Layout(tuple(layout.covariates), 0.0).encode(frame).covariates
    terms = terms - terms.mean(0)
    names = [name for column in layout.covariates for name in column.names]
    unexplained = np.zeros(len(names))
    triangle: Any = np.linalg.qr(terms / np.linalg.norm(terms, axis=0), mode="r")
    diagonal = np.abs(triangle.diagonal())
    unexplained[: len(diagonal)] = diagonal
    if unexplained.min() < _LEAST_UNEXPLAINED:
        raise DataError(
            f"Covariate {names[np.argmax(unexplained < _LEAST_UNEXPLAINED)]!r} is a linear "
            "function "
            "of the covariates before it, so their effects cannot be told apart. Drop one."
        )


def _left_out_by_role(
    frame: pd.DataFrame, positions_by_role: Mapping[str, list[int]]
) -> dict[int, Declared]:
    """By position: the reason for not modelling a column of groups or a derived column."""
    reasons = {}
    for position in positions_by_role.get("groups", ()):
        reasons[position] = Declared("the groups of rows")
    for position in positions_by_role.get("derived", ()):
        cells = frame.iloc[:, position]
        if cells.count() < _FEWEST_DERIVED or len(levels_of(cells)) < 2:
            reasons[position] = Declared("derived, and seldom observed")
    return reasons


def _assign_kinds(
    frame: pd.DataFrame, columns: Columns, declared: dict[int, Declared], detect: bool
) -> dict[int, Declared]:
    """The kind of every column by position, in the model's order.

    The target and the declared categorical columns come first. A column that is left out has the
    reason in place of a kind.
    """
    all_positions = range(frame.shape[1])
    chosen = all_positions if columns is None else column_positions(frame, columns, "columns=")
    kinds = {
        position: kind
        for position, kind in declared.items()
        if kind.option in ("target", CATEGORICAL)
    }
    for position in (*chosen, *declared):
        if position in declared:
            kinds[position] = declared[position]
            continue
        label = frame.columns[position]
        is_named = columns is not None
        kind = _undeclared_kind(label, frame.iloc[:, position], detect, is_named)
        if is_named and kind not in (NUMERIC, CATEGORICAL, DATES):
            remedy = "censored=" if kind == LIMITS else "categorical="
            raise DataError(
                f"Column {label!r} cannot be modelled: it is {kind}. Convert it to numbers, name "
                f"it in {remedy}, or drop it from columns=."
            )
        if kind == LIMITS:
            message = (
                f"Column {label!r} is left out: it is {kind}. To use it, pass censored=[{label!r}]."
            )
            warn(message, LeftOutWarning)
        kinds[position] = Declared(kind)
    for position in all_positions:
        kinds.setdefault(position, Declared("not in columns="))
    return kinds


def _undeclared_kind(label: Hashable, cells: pd.Series, detect: bool, is_named: bool) -> str:
    """NUMERIC, CATEGORICAL or a reason. `is_named` says that columns= names the column."""
    if not detect:
        if holds_numbers(cells):
            return NUMERIC
        return LIMITS if holds_limits(cells) else _NOT_NUMERIC
    kind = detect_kind(label, cells)
    if is_named and kind != CATEGORICAL and holds_numbers(cells):
        return NUMERIC  # The user asked for it, even if it looks like an identifier.
    return kind


def _missing_share(sample: pd.DataFrame, numeric: list[int]) -> float:
    if not numeric:
        return 0.0
    return float(sample.iloc[:, numeric].isna().to_numpy().mean())


def _no_numeric_column(layout: Layout) -> DataError:
    left_out = list(layout.left_out.items())[:_MOST_EXPLAINED]
    reasons = "; ".join(f"{label!r} is {reason}" for label, reason in left_out)
    return DataError(
        f"The table has no numeric column to model ({reasons or 'all are categorical'}). "
        "If numbers were read as text, convert them, or read the file with mm.read_table. "
        "For a table of categories, use mm.latent_class."
    )


def _warn_of_text_columns(layout: Layout) -> None:
    labels = [column.label for column in layout.in_order if column.reason == _NOT_NUMERIC]
    if not labels:
        return
    others = f" and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
    warn(
        f"The model leaves out the columns that are not numeric: {labels[:_MOST_NAMED]}{others}. "
        "To model them, name them in categorical=. To leave them out without this warning, choose "
        "the others with columns=."
    )


def _disjoint_pairs(rows: pd.DataFrame, positions: list[int]) -> Array:
    """The pairs (n_pairs, 2) of indices into `positions` whose columns share no observed row."""
    is_observed = rows.iloc[:, positions].notna().to_numpy(np.float32)
    rows_in_common = is_observed.T @ is_observed
    return np.argwhere(np.triu(rows_in_common == 0, 1))


def _warn_of_disjoint_columns(
    frame: pd.DataFrame, sample: pd.DataFrame, numeric: list[int]
) -> None:
    pairs = _disjoint_pairs(sample, numeric)
    if len(pairs) == 0:
        return
    # A sample may miss the few rows that have both, so check these columns in the whole table.
    suspects = [numeric[index] for index in np.unique(pairs)]
    pairs = _disjoint_pairs(frame, suspects)
    if len(pairs) == 0:
        return
    first, second = (sample.columns[suspects[index]] for index in pairs[0])
    others = f" (nor are {len(pairs) - 1} other pairs)" if len(pairs) > 1 else ""
    warn(
        f"Columns {first!r} and {second!r} are never observed together{others}, so the data say "
        "nothing of how they relate, given the other columns."
    )
