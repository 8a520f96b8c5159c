"""The options that name a table's columns, and say of what kind they are."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixmodels.errors import DataError

Columns = Hashable | Iterable[Hashable] | None
Orders = Columns | Mapping[Hashable, Iterable[Any] | None]
# A mapping gives each column (lower, upper), where a limit is a number, a column's name or None.
# A column that is only named has its limits in its text, as in "<0.5".
Censoring = Columns | Mapping[Hashable, tuple[Any, Any]]


class Declared(NamedTuple):
    """The kind of a column: the option that names it, or the reason why it is left out."""

    option: str
    detail: Any = None  # an order, or the fields of `Censored` that give its limits


def as_labels(columns: Columns) -> list[Hashable]:
    """A list of labels, from None, one label or several."""
    if columns is None:
        return []
    if isinstance(columns, Iterable) and not isinstance(columns, str):
        return list(columns)
    return [columns]


def column_positions(frame: pd.DataFrame, columns: Columns, option: str) -> list[int]:
    """Where the named columns stand, each once. A label that repeats names all its columns."""
    labels = list(frame.columns)
    # A tuple is either one label of a MultiIndex or several labels.
    is_one_label = isinstance(columns, tuple) and columns in labels
    wanted_labels = [columns] if is_one_label else as_labels(columns)
    positions = []
    for wanted in wanted_labels:
        if wanted not in labels:
            raise DataError(
                f"{option} names {wanted!r}, which is not a column. The table has {labels[:30]}."
            )
        positions += [position for position, label in enumerate(labels) if label == wanted]
    return list(dict.fromkeys(positions))


def _limit_fields(frame: pd.DataFrame, label: Hashable, pair: Any) -> dict[str, Any]:
    """The fields of `Censored` for a pair (lower, upper): fixed limits, and columns of limits."""
    if not isinstance(pair, tuple | list) or len(pair) != 2 or all(end is None for end in pair):
        raise DataError(
            f"censored= for column {label!r} must be a pair (lower, upper), each a number, a "
            f"column's name or None, and not {pair!r}."
        )
    limits = [-np.inf, np.inf]
    positions: list[int | None] = [None, None]
    for side, end in enumerate(pair):
        if isinstance(end, Real):
            if not np.isnan(float(end)):
                limits[side] = float(end)
        elif not isinstance(end, Hashable):
            raise DataError(
                f"censored= has an array for {label!r}. Add it as a column, and name that."
            )
        elif end is not None:
            positions[side] = column_positions(frame, [end], "censored=")[0]
    if limits[0] >= limits[1]:
        raise DataError(f"The limits of column {label!r} cross: {pair}. Put the lower one first.")
    return {"limits": tuple(limits), "limits_at": tuple(positions)}


def _describe_option(option: str) -> str:
    return "a limit in censored=" if option == "limit" else f"in {option}="


def declared_kinds(
    frame: pd.DataFrame, target: Hashable | None, **options: Any
) -> dict[int, Declared]:
    """By position: the option that names a column. Columns of limits get the option "limit"."""
    declared = {}
    if target is not None:
        declared[column_positions(frame, [target], "target=")[0]] = Declared("target")

    def declare(position: int, kind: Declared) -> None:
        earlier = declared.setdefault(position, kind).option
        is_categorical_target = earlier == "target" and kind.option == "categorical"
        if earlier != kind.option and not is_categorical_target:
            raise DataError(
                f"Column {frame.columns[position]!r} is both {_describe_option(earlier)} and "
                f"{_describe_option(kind.option)}. Choose one."
            )

    for option, named in options.items():
        has_details = isinstance(named, Mapping) and option in ("ordinal", "censored")
        for position in column_positions(frame, named, f"{option}="):
            label = frame.columns[position]
            detail = named.get(label) if has_details else None
            if option == "censored" and has_details:
                detail = _limit_fields(frame, label, detail)
                for limit_position in set(detail["limits_at"]) - {None}:
                    declare(limit_position, Declared("limit"))
            declare(position, Declared(option, detail))
    return declared
