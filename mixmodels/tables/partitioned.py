"""Dask tables: their partitions, a sample that describes them, and lazy answers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.tables.sampling import sampled_rows, witness_rows
from mixmodels.tables.table import Table


def _by_rows(data: Any) -> Any:
    """Arrays may be chunked across columns too, but a row must stay in one piece."""
    return data.rechunk({1: -1}) if hasattr(data, "rechunk") and data.ndim == 2 else data


def partitions_of(data: Any) -> list[Any]:
    """One delayed array or DataFrame for each partition."""
    delayed = _by_rows(data).to_delayed()
    return list(delayed.ravel() if isinstance(delayed, np.ndarray) else delayed)


def _excerpts(partition: Any, sampled: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A partition's `sampled` rows, and its witness rows."""
    frame = Table.of(partition).frame
    return frame.iloc[sampled], frame.iloc[witness_rows(frame, sampled)]


def gather(data: Any) -> tuple[int, pd.DataFrame, pd.DataFrame]:
    """Read what is needed to survey a Dask table.

    Returns the number of rows, the sample that the same table in memory would use, and that
    sample together with the rows that show what it misses (see `witness_rows`).
    """
    partitions = partitions_of(data)
    lengths = dask.compute(*map(dask.delayed(len), partitions))
    *starts, n_rows = np.cumsum([0, *lengths]).tolist()
    sampled = sampled_rows(n_rows)
    sampled_by_partition = np.split(sampled, sampled.searchsorted(starts[1:]))
    tasks = [
        dask.delayed(_excerpts)(partition, rows - start)
        for partition, rows, start in zip(partitions, sampled_by_partition, starts, strict=True)
    ]
    samples, witnesses = zip(*dask.compute(*tasks), strict=True)
    return n_rows, pd.concat(samples), pd.concat([*samples, *witnesses])


def _on_frame(function: Callable[[Table, int], Any], number: int, partition: Any) -> Any:
    return function(Table.of(partition), number)


def _map_frame(data: Any, function: Callable[[Table, int], Any]) -> Any:
    """Map over partitions that are fixed first, so that each keeps its rows and its number.

    Under `map_partitions`, Dask's optimiser may still merge the partitions of Parquet files, in a
    way that depends on what is computed. Its own numbers count only the computed partitions.
    """
    import dask.dataframe as dd

    optimised = data.optimize()
    answers = [
        dask.delayed(partial(_on_frame, function, number), pure=False)(partition)
        for number, partition in enumerate(optimised.to_delayed(optimize_graph=False))
    ]
    meta = function(Table.of(data._meta), 0)
    # Dask would turn every column of objects into text, even one of dates or decimals.
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(answers, meta, optimised.divisions, verify_meta=False)


def _on_block(function: Callable[[Table, int], Any], block: Any, block_id: Any = None) -> Any:
    return function(Table.of(block), block_id[0] if block_id else 0)


def map_lazily(data: Any, function: Callable[[Table, int], Any]) -> Any:
    """A lazy table of `function(partition, its number)`, which keeps the number of rows."""
    if hasattr(data, "map_partitions"):
        return _map_frame(data, function)
    data = _by_rows(data)
    # The answer for no rows shows Dask the shape and dtype of the others.
    meta = function(Table.of(np.empty((0, *data.shape[1:]), data.dtype)), 0)
    return data.map_blocks(
        partial(_on_block, function),
        chunks=(data.chunks[0], *((size,) for size in meta.shape[1:])),
        drop_axis=[1] if meta.ndim < data.ndim else [],
        new_axis=[1] if meta.ndim > data.ndim else None,
        meta=meta,
    )
