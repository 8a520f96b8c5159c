"""A surveyed table, in memory or on Dask."""

from dataclasses import dataclass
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
from mixmodels.tables.sampling import sample_of, sampled_rows, witness_rows
from mixmodels.tables.survey import survey
from mixmodels.tables.table import Table, is_partitioned

# Starting points are searched on about this many rows. More find smaller clusters, more slowly.
_START_ROWS = 4000
# The rows of a large table whose draws are kept for checking convergence. More take more memory.
_PROBE_ROWS = 300


def _log_jacobian(layout: Layout, rows: Rows) -> float:
    return float(layout.log_jacobian(ungroup(rows)).sum())


@dataclass(frozen=True, eq=False)
class Dataset:
    """A table and its layout. For a Dask table, `table` holds only the rows that describe it."""

    table: Table
    layout: Layout
    n_rows: int
    sample: pd.DataFrame
    partitioned: Any = None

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
            frame = self.table.frame
            return MemorySource(self.n_rows, lambda span: self.layout.encode(frame.iloc[span]))
        from mixmodels.inference.partitions import PartitionSource

        return PartitionSource.of(self.data, self.layout, self.n_rows)

    @cached_property
    def start_frame(self) -> pd.DataFrame:
        """All rows, or a fixed subsample of a large table."""
        sample = self.sample
        if len(sample) > 2 * _START_ROWS:
            chosen = np.random.default_rng(0).choice(len(sample), _START_ROWS, replace=False)
            sample = sample.iloc[chosen]
        return sample

    @property
    def probe_rows(self) -> Array:
        """The positions of a few rows of `table`, on which a large table's draws are compared."""
        count = len(self.table.frame)
        chosen = np.random.default_rng(0).choice(count, min(count, _PROBE_ROWS), replace=False)
        return np.sort(chosen)

    @cached_property
    def start_rows(self) -> Cells:
        return self.layout.encode(self.start_frame)

    @cached_property
    def log_jacobian(self) -> float:
        """The term that turns the table's standardised log likelihood into the data's units."""
        return self.source.total(partial(_log_jacobian, self.layout))
