"""The options that name a table's columns, and say of what kind they are."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixmodels.errors import DataError

Columns = Hashable | Iterable[Hashable] | None
Orders = Columns | Mapping[Hashable, Iterable[Any] | None]
# By column: (lower, upper), each a number, a column or None. Bare names have limits in their text.
Censoring = Columns | Mapping[Hashable, tuple[Any, Any]]


class Declared(NamedTuple):
    option: str
    detail: Any = None  # an order, or the fields of `Censored` that give its limits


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


def _limit_fields(frame: pd.DataFrame, label: Hashable, pair: Any) -> dict[str, Any]:
    if not isinstance(pair, tuple | list) or len(pair) != 2 or all(end is None for end in pair):
        raise DataError(
            f"censored= for column {label!r} must be a pair (lower, upper), each a number, a "
            f"column's name or None, and not {pair!r}."
        )
    limits, places = [-np.inf, np.inf], [None, None]
    for side, end in enumerate(pair):
        if isinstance(end, Real):
            limits[side] = limits[side] if np.isnan(float(end)) else float(end)
        elif not isinstance(end, Hashable):
            raise DataError(
                f"censored= has an array for {label!r}. Add it as a column, and name that."
            )
        elif end is not None:
            places[side] = column_positions(frame, [end], "censored=")[0]  # type: ignore[call-overload]
    if limits[0] >= limits[1]:
        raise DataError(f"The limits of column {label!r} cross: {pair}. Put the lower one first.")
    return {"limits": tuple(limits), "limits_at": tuple(places)}


def declared_kinds(
    frame: pd.DataFrame, target: Hashable | None, **options: Any
) -> dict[int, Declared]:
    """By position: the option that names a column. Columns of limits get the option "limit"."""
    targets = [] if target is None else column_positions(frame, [target], "target=")[:1]
    declared = dict.fromkeys(targets, Declared("target"))

    def declare(position: int, kind: Declared) -> None:
        earlier = declared.setdefault(position, kind).option
        if earlier != kind.option and (earlier, kind.option) != ("target", "categorical"):
            roles = (
                f"in {each}=" if each != "limit" else "a limit in censored="
                for each in (earlier, kind.option)
            )
            raise DataError(
                f"Column {frame.columns[position]!r} is both {' and '.join(roles)}. Choose one."
            )

    for option, named in options.items():
        details = named if isinstance(named, Mapping) and option in ("ordinal", "censored") else {}
        for position in column_positions(frame, named, f"{option}="):
            label = frame.columns[position]
            detail = details.get(label)
            if option == "censored" and details:
                detail = _limit_fields(frame, label, detail)
                for place in {*detail["limits_at"]} - {None}:
                    declare(place, Declared("limit"))
            declare(position, Declared(option, detail))
    return declared
