"""Sorting rows by their pattern of missing cells, as the kernels want them."""

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.records import Rows
from mixmodels.tables.kinds import Cells

SMALL_TABLE = 8192  # rows that make one task for one thread
LONG_RUN = 16  # rows of one pattern, from which a batch of them is faster than a mixed tile


def group_rows(cells: Cells) -> tuple[Rows, Array]:
    """Group the rows. Also returns the sorting order (n,).

    Patterns rise in their count of missing cells. They are keyed by packed bits, in as many words
    as it takes, since a sum of powers of two overflows on a wide table.
    """
    values, (n, p) = cells.values, cells.values.shape
    missing = np.isnan(values)
    packed = np.zeros((n, -(-p // 16) * 2), np.uint8)
    packed[:, : -(-p // 8)] = np.packbits(missing, axis=1)
    keys = packed.view(np.uint16)  # NumPy sorts 16-bit keys by radix
    counts = np.bitwise_count(keys).sum(axis=1, dtype=np.uint16)
    order = np.lexsort((*keys.T, counts))
    keys = keys[order]
    is_first = np.ones(n, bool)
    is_first[1:] = (keys[1:] != keys[:-1]).any(axis=1)
    firsts = np.flatnonzero(is_first)
    patterns = missing[order[firsts]]
    grouped = np.ascontiguousarray(values[order], dtype=np.float64)
    grouped[np.isnan(grouped)] = 0.0
    rows = Rows(
        values=grouped,
        codes=np.ascontiguousarray(cells.codes[order], dtype=np.int32),
        starts=np.append(firsts, n),
        columns=np.ascontiguousarray(np.argsort(patterns, axis=1, kind="stable"), dtype=np.int16),
        n_missing=patterns.sum(axis=1),
    )
    return rows, order.astype(np.int32)


def missing_mask(rows: Rows) -> Array:
    """Which cells of `rows.values` are missing."""
    p = rows.values.shape[1]
    patterns = np.argsort(rows.columns, axis=1) >= p - rows.n_missing[:, None]
    return np.repeat(patterns, np.diff(rows.starts), axis=0)


def ungroup(rows: Rows) -> Cells:
    """The inverse of `group_rows`, but for the order."""
    return Cells(np.where(missing_mask(rows), np.nan, rows.values), rows.codes)


def slice_rows(rows: Rows, span: slice) -> Rows:
    """A view of consecutive rows, at least one."""
    first = np.searchsorted(rows.starts, span.start, side="right") - 1
    last = np.searchsorted(rows.starts, span.stop)
    starts = np.clip(rows.starts[first : last + 1], span.start, span.stop) - span.start
    return Rows(
        rows.values[span],
        rows.codes[span],
        starts,
        rows.columns[first:last],
        rows.n_missing[first:last],
    )


def long_runs(rows: Rows) -> int:
    """How many of the first rows are best taken in batches of one pattern."""
    return int(rows.starts[np.argmax(rows.starts - LONG_RUN * np.arange(len(rows.starts)))])
