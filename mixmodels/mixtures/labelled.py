"""A prior's values that come with labels, and their matching to a model's columns."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.tables.labels import keyed, plain_labels


@dataclass(frozen=True)
class Labelled:
    """A number for each label, or a square matrix with these labels on both sides."""

    labels: tuple[Hashable, ...]
    values: tuple[Any, ...]

    def in_order(
        self, wanted: Sequence[Hashable], in_table: Sequence[Hashable], field: str
    ) -> Array:
        """The values for the `wanted` columns. Those of the table's other columns are dropped."""
        places = self._places(wanted, in_table, field)
        values = np.array(self.values)
        on_every_axis = [places] * values.ndim
        return values[np.ix_(*on_every_axis)]

    def _places(
        self, wanted: Sequence[Hashable], in_table: Sequence[Hashable], field: str
    ) -> list[int]:
        """Where each `wanted` column stands among the labels. `field` is named in an error."""
        given = {key: place for place, key in enumerate(keyed(self.labels))}
        known = {*keyed(in_table), *keyed(wanted)}
        # A fit's own coordinates spell tuples and repeated names differently from the table.
        for spelling in (keyed(wanted), keyed(plain_labels(wanted))):
            has_all_wanted = set(spelling) <= given.keys()
            has_only_known = given.keys() <= known | set(spelling)
            if has_all_wanted and has_only_known:
                return [given[key] for key in spelling]

        # An array has no names to match, and neither has a Series that was made from a list.
        lacks_names = _is_numbered(self.labels) or _is_numbered(in_table)
        shares_labels = not set(self.labels).isdisjoint(in_table)
        if lacks_names and not shares_labels and len(given) == len(wanted):
            return list(range(len(wanted)))

        faults = []
        unknown = [key[0] for key in given if key not in known]
        if unknown:
            faults.append(f"has unknown or repeated labels {unknown}")
        absent = [key[0] for key in keyed(wanted) if key not in given]
        if absent:
            faults.append(f"lacks {absent}")
        raise DataError(
            f"The prior's {field} {' and '.join(faults)}. Give a value for each of {list(wanted)}."
        )


def _is_numbered(labels: Sequence[Hashable]) -> bool:
    """Whether the labels are 0, 1, 2 and so on, as pandas gives to data with no names."""
    return list(labels) == list(range(len(labels)))


def _as_pandas(value: Any) -> Any:
    """Convert a mapping, or an object of Polars or xarray. Anything else is returned as it is."""
    if isinstance(value, Mapping):
        return pd.Series(list(value.values()), pd.Index(list(value), tupleize_cols=False))
    return value.to_pandas() if hasattr(value, "to_pandas") else value


def labelled_vector(value: Any, field: str) -> Labelled | None:
    """Read a mapping, a Series, or a table of one row or column. None if `value` has no labels."""
    if isinstance(value, Labelled):
        return value
    value = _as_pandas(value)
    if isinstance(value, pd.DataFrame):
        if 1 not in value.shape:
            raise ValueError(
                f"The prior's {field} takes one number for each column, not a table of shape "
                f"{value.shape}. Give a Series or a dict."
            )
        value = value.iloc[0] if len(value) == 1 else value.iloc[:, 0]
    if not isinstance(value, pd.Series):
        return None
    try:
        numbers = value.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            f"The prior's {field} must have one number for each label, not {value.to_dict()}."
        ) from None
    return Labelled(tuple(value.index), tuple(numbers.tolist()))


def labelled_matrix(value: Any, field: str) -> Labelled | None:
    """Read a DataFrame, or a mapping of mappings. None if `value` has no labels."""
    if isinstance(value, Labelled):
        return value
    frame = pd.DataFrame(value) if isinstance(value, Mapping) else _as_pandas(value)
    if not isinstance(frame, pd.DataFrame):
        return None
    rows = keyed(frame.index)
    columns = keyed(frame.columns)
    labels = frame.columns
    if set(rows) == set(columns):
        frame = frame.iloc[[rows.index(key) for key in columns]]
    elif len(rows) != len(columns) or not (_is_numbered(frame.index) or _is_numbered(labels)):
        raise ValueError(
            f"The prior's {field} must have the same labels on its rows and its columns, not "
            f"{list(frame.index)} and {list(frame.columns)}."
        )
    elif _is_numbered(labels):  # one side has no names, and so follows the other
        labels = frame.index
    matrix = frame.to_numpy(float, na_value=np.nan)
    return Labelled(tuple(labels), tuple(map(tuple, matrix.tolist())))
