"""A table's labels, made fit to serve as coordinates."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array


def keyed(labels: Iterable[Hashable]) -> list[tuple[Hashable, int]]:
    """Each label with the number of its earlier occurrences, which tells duplicates apart."""
    seen: Counter[Hashable] = Counter()
    keys = []
    for label in labels:
        if pd.isna(label) is True:
            label = None  # NaN does not equal itself, so it could not be matched.
        keys.append((label, seen[label]))
        seen[label] += 1
    return keys


def plain_labels(labels: Iterable[Hashable]) -> list[Any]:
    """Labels that xarray and NetCDF can index by: unique, and all text or all integers."""
    labels = [label.item() if isinstance(label, np.generic) else label for label in labels]
    types = {type(label) for label in labels}
    if len(set(labels)) == len(labels) and types in ({int}, {str}):
        return labels
    names = [str(label) for label in labels]
    # A second "x" becomes "x.1". That name may be taken too, so repeat until all differ.
    while len(set(names)) < len(names):
        names = [f"{name}.{earlier}" if earlier else str(name) for name, earlier in keyed(names)]
    return names


def name_stems(labels: Iterable[Hashable]) -> list[str]:
    """Cleaned and distinct forms of columns' labels, in which the names of their variables end."""
    return plain_labels(re.sub(r"\W+", "_", str(label)).strip("_") or "x" for label in labels)


def row_labels(frame: pd.DataFrame) -> Array:
    """The `row` coordinate: the index if it can serve as one, and else the positions."""
    index = frame.index
    if index.is_unique and index.inferred_type == "string" and not index.hasnans:
        return index.to_numpy(object)
    is_integer_or_time = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuM"
    return index.to_numpy() if is_integer_or_time and index.is_unique else np.arange(len(index))
