"""A surveyed table, in memory or on Dask."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.inference.sources import MemorySource, Source
from mixmodels.kernels.records import Rows
from mixmodels.tables.kinds import Cells
from mixmodels.tables.layout import Layout
from mixmodels.tables.patterns import ungroup
from mixmodels.tables.row_values import sample_weights
from mixmodels.tables.sampling import sample_of, sampled_rows, witness_rows
from mixmodels.tables.survey import survey
from mixmodels.tables.table import Table, is_partitioned

# Starting points are searched on about this many rows. More find smaller clusters, more slowly.
_START_ROWS = 4000
# The rows of a large table whose draws are kept for checking convergence. More take more memory.
_PROBE_ROWS = 300


def _log_jacobian(layout: Layout, rows: Rows) -> float:
    cells = ungroup(rows)
    return float(layout.log_jacobian(cells) @ cells.row_weights)


@dataclass(frozen=True, eq=False)
class Dataset:
    """A table and its layout. For a Dask table, `table` holds only the rows that describe it."""

    table: Table
    layout: Layout
    n_rows: int
    sample: pd.DataFrame
    partitioned: Any = None
    weights: Array | None = None  # (n,) how much each row of a table in memory counts in EM

    @classmethod
    def of(cls, data: Any, *, copy: bool = True, **options: Any) -> "Dataset":
        """Survey the user's data. The `options` are those of `survey`."""
        if is_partitioned(data):
            from mixmodels.tables.partitioned import gather

            n_rows, sample, frame = gather(data)
            layout = survey(frame, sample=sample, **options)
            return cls(Table.of(frame), layout, n_rows, sample, data)
        table = Table.of(data, copy=copy)
        return cls.in_memory(table, survey(table.frame, **options))

    @classmethod
    def in_memory(cls, table: Table, layout: Layout) -> "Dataset":
        return cls(table, layout, len(table.frame), sample_of(table.frame))

    def weighted(self, sample_weight: Any) -> "Dataset":
        if not self.is_in_memory:
            raise DataError("sample_weight= needs a table in memory. Compute the Dask table first.")
        return replace(self, weights=sample_weights(sample_weight, self.table.frame))

    @property
    def total_weight(self) -> float:
        """How many rows the table counts as."""
        return self.n_rows if self.weights is None else float(self.weights.sum())

    def _encode(self, rows: slice | Array) -> Cells:
        """Some rows of `table`, with their weights."""
        cells = self.layout.encode(self.table.frame.iloc[rows])
        return cells if self.weights is None else cells._replace(weights=self.weights[rows, None])

    @property
    def cells(self) -> Cells:
        """All rows of `table`, in its own order."""
        return self._encode(slice(None))

    @property
    def is_in_memory(self) -> bool:
        return self.partitioned is None and self.n_rows == len(self.table.frame)

    @property
    def data(self) -> Any:
        """The whole table, as a `Table` or as the user's Dask collection."""
        if self.partitioned is None and not self.is_in_memory:
            raise DataError(
                "This fit was made on a Dask table, which was not saved with it. "
                "Pass the rows as data=."
            )
        return self.table if self.is_in_memory else self.partitioned

    @property
    def excerpt(self) -> pd.DataFrame:
        """The sample, followed by rows that show features of the table that the sample lacks."""
        frame = self.table.frame
        if not self.is_in_memory or len(frame) == len(self.sample):
            return frame
        sampled = sampled_rows(len(frame))
        return frame.iloc[np.append(sampled, witness_rows(frame, sampled))]

    @cached_property
    def source(self) -> Source:
        if self.is_in_memory:
            return MemorySource(self.n_rows, self._encode)
        from mixmodels.inference.partitions import PartitionSource

        return PartitionSource.of(self.data, self.layout, self.n_rows)

    @property
    def _start_places(self) -> Array | slice:
        """The places in `sample` of all its rows, or of a fixed subsample if they are many."""
        if len(self.sample) <= 2 * _START_ROWS:
            return slice(None)
        return np.random.default_rng(0).choice(len(self.sample), _START_ROWS, replace=False)

    @cached_property
    def start_frame(self) -> pd.DataFrame:
        return self.sample.iloc[self._start_places]

    @property
    def probe_rows(self) -> Array:
        """The positions of a few rows of `table`, on which a large table's draws are compared."""
        count = len(self.table.frame)
        chosen = np.random.default_rng(0).choice(count, min(count, _PROBE_ROWS), replace=False)
        return np.sort(chosen)

    @cached_property
    def start_rows(self) -> Cells:
        if self.weights is None:
            return self.layout.encode(self.start_frame)
        return self._encode(sampled_rows(self.n_rows)[self._start_places])

    @cached_property
    def log_jacobian(self) -> float:
        """The term that turns the table's standardised log likelihood into the data's units."""
        return self.source.total(partial(_log_jacobian, self.layout))
