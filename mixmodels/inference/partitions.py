"""A source whose rows stay with Dask's workers. Only parameters and statistics travel.

Every task is a pure function of its inputs and a seed, so Dask can redo a lost worker's share.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import dask
import numpy as np

from mixmodels.arrays import Parameters
from mixmodels.inference.sources import MemorySource, RowSampler, Source, add_up
from mixmodels.kernels.records import Latents, Rows, Statistics
from mixmodels.mixtures.mixture import Mixture
from mixmodels.tables.layout import Layout
from mixmodels.tables.partitioned import partitions_of
from mixmodels.tables.table import Table


def _task(function: Callable[..., Any], *inputs: Any, **constants: Any) -> Any:
    """A delayed call of `function`."""
    # Dask would search arguments for tasks and hash them, so constants are bound to the function.
    return dask.delayed(partial(function, **constants), pure=False)(*inputs)


def _load(partition: Any, layout: Layout) -> MemorySource:
    frame = Table.of(partition).frame
    return MemorySource(len(frame), lambda span: layout.encode(frame.iloc[span]))


def _draw(
    source: MemorySource, before: Any, mixture: Mixture, params: Parameters, seed: int
) -> tuple[Statistics, Latents | None]:
    """Draw one partition's latents. `before` is this function's last result there, or None."""
    sampler = source.row_sampler(mixture, cores=1)
    if before is not None:
        sampler.latents = Latents(*(array.copy() for array in before[1]))
    stats = sampler.draw(params, np.random.default_rng(seed))
    return stats, sampler.latents if mixture.has_memory else None


class PartitionSource(Source):
    """The rows of a Dask table, with one persisted `MemorySource` for each partition."""

    def __init__(self, n_rows: int, parts: list[Any]) -> None:
        self.n_rows = n_rows
        self.parts = dask.persist(*parts)

    @classmethod
    def of(cls, data: Any, layout: Layout, n_rows: int) -> "PartitionSource":
        return cls(n_rows, [_task(_load, part, layout=layout) for part in partitions_of(data)])

    def total(self, function: Callable[[Rows], Any]) -> Any:
        total = partial(MemorySource.total, function=function)
        return add_up(dask.compute(*(_task(total, part) for part in self.parts)))

    def row_sampler(
        self, mixture: Mixture, cores: int | None = None, keep: bool = False
    ) -> RowSampler:
        return PartitionRowSampler(self, mixture)

    def resample(self, seed: int) -> "PartitionSource":
        parts = [
            _task(MemorySource.resample, part, seed=seed + i) for i, part in enumerate(self.parts)
        ]
        return PartitionSource(self.n_rows, parts)


class PartitionRowSampler(RowSampler):
    """One chain's latents, which stay with the workers if the next sweep needs them."""

    def __init__(self, source: PartitionSource, mixture: Mixture) -> None:
        self.source = source
        self.mixture = mixture
        self.latents = mixture.new_latents(mixture.layout.blank(0).codes)
        self.carried: Any = [None] * len(source.parts)

    def draw(self, params: Parameters, rng: np.random.Generator) -> Statistics:
        frozen = {name: value.copy() for name, value in params.items()}
        seeds = rng.integers(2**63, size=len(self.carried))
        tasks = [
            _task(_draw, part, before, mixture=self.mixture, params=frozen, seed=seed)
            for part, before, seed in zip(self.source.parts, self.carried, seeds, strict=True)
        ]
        if self.mixture.has_memory:
            tasks = list(dask.persist(*tasks))
            self.carried = tasks
        return add_up(dask.compute(*(dask.delayed(itemgetter(0))(task) for task in tasks)))
