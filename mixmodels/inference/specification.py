"""A mixture together with the table that it is to be fitted to."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.inference.sources import MemorySource, Source
from mixmodels.kernels.records import PER_CLASS, STICKS
from mixmodels.mixtures.catalogue import build_mixture, check_count, recipe_of
from mixmodels.mixtures.mixture import Mixture
from mixmodels.mixtures.priors import Prior, within_class_prior
from mixmodels.tables.layout import Layout
from mixmodels.tables.survey import Columns, as_labels, sample_stride, survey
from mixmodels.tables.table import Table, is_partitioned

# Starting points are searched on about this many rows.
_START_ROWS = 4000


@dataclass(frozen=True, eq=False)
class Dataset:
    """A surveyed table. For a Dask table, `table` holds only the rows that describe it."""

    table: Table
    layout: Layout
    n_rows: int
    sample: pd.DataFrame
    partitioned: Any = None

    @classmethod
    def of(cls, data: Any, *, copy: bool = True, **options: Any) -> "Dataset":
        """`options` are those of `survey`."""
        if is_partitioned(data):
            from mixmodels.tables.partitioned import gather

            n_rows, sample, frame = gather(data)
            layout = survey(frame, sample=sample, **options)
            return cls(Table.of(frame), layout, n_rows, sample, data)
        table = Table.of(data, copy=copy)
        return cls.in_memory(table, survey(table.frame, **options))

    @classmethod
    def in_memory(cls, table: Table, layout: Layout) -> "Dataset":
        n_rows = len(table.frame)
        return cls(table, layout, n_rows, table.frame.iloc[:: sample_stride(n_rows)])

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

    @cached_property
    def source(self) -> Source:
        if self.is_in_memory:
            frame = self.table.frame
            return MemorySource(self.n_rows, lambda span: self.layout.encode(frame.iloc[span]))
        from mixmodels.inference.partitions import PartitionSource

        return PartitionSource.of(self.data, self.layout, self.n_rows)

    @cached_property
    def start_rows(self) -> tuple[Array, Array]:
        """The values and codes of all rows, or of a fixed subsample of a large table."""
        sample = self.sample
        if len(sample) > 2 * _START_ROWS:
            sample = sample.iloc[np.random.default_rng(0).choice(len(sample), _START_ROWS, False)]
        return self.layout.encode(sample)

    @cached_property
    def log_jacobian(self) -> float:
        """What turns the table's standardised log likelihood into the data's units."""
        return -float(self.source.observed_counts() @ np.log(self.layout.scale))


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """A model and its table, as `mm.fit_em` and `mm.sample` take them. Made by `mm.specify`."""

    mixture: Mixture
    dataset: Dataset

    def __post_init__(self) -> None:
        n_components, n_rows = self.mixture.n_components, self.dataset.n_rows
        if n_components > n_rows and not self.mixture.is_truncated:
            raise DataError(
                f"There are more components ({n_components}) than rows ({n_rows}). "
                "Ask for fewer components."
            )

    @classmethod
    def build(
        cls,
        model: str,
        dataset: Dataset,
        n_components: int,
        prior: Prior | None = None,
        inputs: Sequence[Hashable] = (),
    ) -> "Specification":
        if prior is None and recipe_of(model).law == PER_CLASS:
            values, codes = dataset.start_rows
            count = check_count("The number of components", n_components)
            prior = within_class_prior(values, codes[:, 0], dataset.layout, count)
        return cls(build_mixture(model, dataset.layout, n_components, prior, inputs), dataset)

    def __repr__(self) -> str:
        mixture = self.mixture
        return f"<{mixture.name}: {mixture.n_components} components, {self.dataset.n_rows} rows>"

    @property
    def sweep_cost(self) -> float:
        """Roughly the arithmetic of a Gibbs sweep. A core does some 1e10 of it in a second."""
        mixture, dataset = self.mixture, self.dataset
        matrices = 20 * mixture.n_components * len(mixture.layout.numeric) ** 3
        round_trip = 0.0 if dataset.is_in_memory else 5e8
        return dataset.n_rows * mixture.family.row_cost(exact=False) + matrices + round_trip

    def with_components(self, n_components: int) -> "Specification":
        old = self.mixture
        mixture = build_mixture(old.name, old.layout, n_components, old.prior, old.inputs)
        return replace(self, mixture=mixture)


def specify(
    data: Any,
    model: str = "gaussian_mixture",
    *,
    n_components: int,
    columns: Columns = None,
    categorical: Columns = None,
    target: Hashable | None = None,
    inputs: Columns = None,
    prior: Prior | None = None,
) -> Specification:
    """Describe a model without building it in PyMC, for `mm.fit_em` and `mm.sample`.

    This is the way in for a Dask DataFrame or array, which a PyMC model cannot hold. `model` is
    the name of a factory, and the options are its own. For `cluster_weighted`, `n_components`
    is the truncation.
    """
    law, inputs = recipe_of(model).law, as_labels(inputs)
    if (target is not None) != (law == PER_CLASS):
        raise ValueError(f"{model} {'takes no' if law != PER_CLASS else 'needs a'} target=.")
    if inputs and law != STICKS:
        raise ValueError(f"{model} takes no inputs=.")
    if columns is not None and inputs:
        columns = [*as_labels(columns), *inputs]
    dataset = Dataset.of(data, columns=columns, categorical=categorical, target=target)
    layout = dataset.layout
    others = [layout.labels[position] for position in (*layout.categorical, *layout.constants)]
    numeric_inputs = layout.numeric_indices(
        [name for name in inputs if name not in others], "inputs="
    )
    if len(set(numeric_inputs)) == len(layout.numeric):
        raise DataError("inputs= names every numeric column. Leave at least one as an output.")
    return Specification.build(model, dataset, n_components, prior, inputs)


def specification_of(model: Any) -> tuple[Specification, Any]:
    """The specification behind a model, and its link to PyMC if it has one."""
    if isinstance(model, Specification):
        return model, None
    link = getattr(model, "mixture_link", None)
    if link is None:
        raise TypeError(
            f"Expected a model made by one of mixmodels' factories or by mm.specify, not a "
            f"{type(model).__name__}. Start with, say, mm.gaussian_mixture(data, n_components=3)."
        )
    return link.specification, link
