"""The questions that an `Estimate` and a `Posterior` both answer."""

import html
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Parameters, Seed
from mixmodels.errors import DataError, DataWarning
from mixmodels.inference.specification import Specification
from mixmodels.mixtures.catalogue import check_count
from mixmodels.mixtures.mixture import Mixture
from mixmodels.results import regression
from mixmodels.results.answers import Answers, for_each_table
from mixmodels.results.imputations import Imputations, draw_imputations
from mixmodels.tables.limits import Bounds, Limits, limits_of
from mixmodels.tables.table import Table, is_partitioned

if TYPE_CHECKING:
    import xarray as xr

# Roughly the arithmetic that an average over draws may take: a few seconds' worth.
_BUDGET, _FEWEST_DRAWS = 2e10, 40


@dataclass(frozen=True, eq=False, repr=False)
class Fit(ABC):
    """With no `data`, methods answer for the fitted table. New rows are matched by column name,
    and any of their cells may be missing. A Dask table gets a lazy answer."""

    _specification: Specification

    @property
    def _mixture(self) -> Mixture:
        return self._specification.mixture

    @abstractmethod
    def _some_draws(self, count: int, aligned: bool = False) -> Sequence[Parameters]:
        """At most `count` parameter draws, well spaced. `aligned` ones agree on the labels."""

    @abstractmethod
    def _imputation_draws(self, m: int, rng: np.random.Generator) -> Sequence[Parameters]:
        """Exactly `m` draws that carry the parameters' uncertainty."""

    @abstractmethod
    def _variables(self) -> "xr.Dataset":
        """The public parameters."""

    @abstractmethod
    def _headline(self) -> list[str]: ...

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """A table with one row for each component."""

    @property
    def left_out(self) -> dict[Hashable, str]:
        """The columns that are not modelled, and why."""
        return self._mixture.layout.left_out

    def _rows(self, data: Any, optional: Sequence[int] = ()) -> Any:
        """A `Table` or a Dask collection. Warns of absent columns that are not `optional`."""
        if data is None:
            return self._specification.dataset.data
        if is_partitioned(data):
            return data
        table, layout = Table.of(data), self._mixture.layout
        wanted = (*layout.numeric, *layout.categorical[self._mixture.is_classifier :])
        found = {*layout.locate(table), *optional}
        if absent := [layout.labels[own] for own in wanted if own not in found]:
            message = f"The new data lacks the columns {absent}, which are taken as missing."
            warnings.warn(message, DataWarning, stacklevel=3)
        return table

    def _answers(self, rows: Any, aligned: bool = False, density: bool = False) -> Answers:
        mixture, p = self._mixture, len(self._mixture.layout.numeric)
        if density and not mixture.has_exact_density:
            raise DataError(
                f"The density of {mixture.name} needs a {p}-dimensional normal integral, and the "
                f"limit is {mixture.family.max_exact_columns} numeric columns. Imputation and "
                "classification work at any width; for densities and LOO, model fewer columns."
            )
        exact = density or mixture.has_cheap_density or len(self._some_draws(2)) == 1
        exact &= mixture.has_exact_density
        n_rows = len(rows.frame) if isinstance(rows, Table) else self._specification.dataset.n_rows
        cost = max(n_rows, 1) * mixture.family.row_cost(exact)
        draws = self._some_draws(max(int(_BUDGET / cost), _FEWEST_DRAWS), aligned)
        return Answers(mixture, draws, exact)

    def _limits(self, bounds: Bounds | None) -> Limits:
        return limits_of(self._mixture.layout, self._specification.dataset.table.frame, bounds)

    def impute(self, data: Any = None, *, bounds: Bounds | None = None) -> Any:
        """The table, in the type it came in, with conditional means in its missing cells.

        A categorical cell takes its most probable level. `bounds` maps columns to
        (lower, upper), either of which may be None.
        """
        rows = self._rows(data)
        return for_each_table(
            rows, partial(self._answers(rows).impute, limits=self._limits(bounds))
        )

    def impute_multiple(
        self,
        data: Any = None,
        *,
        m: int = 20,
        bounds: Bounds | None = None,
        random_seed: Seed = None,
    ) -> Imputations:
        """`m` completed tables, each from its own draw of the parameters, truncated to `bounds`."""
        rows, limits, rng = (
            self._rows(data),
            self._limits(bounds),
            np.random.default_rng(random_seed),
        )
        draws = self._imputation_draws(check_count("m", m), rng)
        return draw_imputations(self._mixture, draws, rows, limits, rng)

    def _classify(self, method: Any, data: Any, inputs_only: bool) -> Any:
        hide = regression.output_positions(self._mixture) if inputs_only else []
        rows = self._rows(data, hide)
        answers = self._answers(rows, aligned=not self._mixture.is_classifier)
        return for_each_table(rows, partial(method, answers, hide=hide))

    def predict_proba(self, data: Any = None, *, inputs_only: bool = False) -> Any:
        """Each row's probability of each component, or of each class from the features alone.

        For `cluster_weighted`, `inputs_only` gives p(z | x) in place of p(z | x, y).
        """
        return self._classify(Answers.predict_proba, data, inputs_only)

    def predict(self, data: Any = None, *, inputs_only: bool = False) -> Any:
        """Each row's most probable component or class."""
        return self._classify(Answers.predict, data, inputs_only)

    def log_density(self, data: Any = None) -> Any:
        """Each row's log density over its observed cells, a known class included."""
        rows = self._rows(data)
        return for_each_table(rows, self._answers(rows, density=True).log_density)

    def _simulate_frame(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        draws = self._some_draws(min(max(n, 1), 1000))
        sizes = rng.multinomial(n, np.full(len(draws), 1 / len(draws)))
        parts = [self._mixture.simulate(*pair, rng) for pair in zip(draws, sizes, strict=True)]
        order = rng.permutation(n)
        values = np.concatenate([part.completed for part in parts])[order]
        return self._mixture.layout.decode(
            values, np.concatenate([part.codes for part in parts])[order]
        )

    def simulate(self, n: int, random_seed: Seed = None) -> Any:
        """`n` new complete rows of the modelled columns."""
        frame = self._simulate_frame(check_count("n", n, 0), np.random.default_rng(random_seed))
        return self._specification.dataset.table.like(frame)

    def regression(self) -> "xr.Dataset":
        """For `cluster_weighted`: each component's `slopes`, `intercepts` and `residual_cov`."""
        return regression.regression_form(self._mixture, self._variables())

    def predict_outputs(
        self, data: Any = None, *, level: float = 0.9, draws: int = 1000, random_seed: Seed = None
    ) -> "xr.Dataset":
        """For `cluster_weighted`: the outputs' distribution given each row's inputs alone.

        Holds the `mean`, the central interval (`lower`, `upper`) at `level`, and the `draws`.
        """
        table = self._rows(data, regression.output_positions(self._mixture))
        count, rng = check_count("draws", draws), np.random.default_rng(random_seed)
        return regression.predict_outputs(self._answers(table), table, level, count, rng)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its table to one NetCDF file, which `mm.load` opens."""
        from mixmodels.results.storage import save

        save(self, path)

    def _component_table(self, variables: "xr.Dataset") -> pd.DataFrame:
        """Weights, then each column's mean and standard deviation."""
        weights = variables["weights"].to_pandas()
        if weights.ndim == 1:
            parts = {"weight": weights.to_frame("")}
        else:
            parts = {"weight in class": weights.T}
        parts["mean"] = variables["mu"].to_pandas()
        parts["sd"] = parts["mean"] * 0 + np.sqrt(np.einsum("kii->ki", variables["cov"]))
        if "skew" in variables:
            parts["skew"] = variables["skew"].to_pandas()
        return pd.concat(parts, axis=1, names=[None, None])

    def _title(self) -> str:
        mixture, layout = self._mixture, self._mixture.layout
        cap = "up to " if mixture.is_truncated else ""
        return (
            f"{type(self).__name__} of {mixture.name}: {cap}{mixture.n_components} components, "
            f"{self._specification.dataset.n_rows} rows, "
            f"{len(layout.numeric) + len(layout.categorical)} columns"
        )

    def _text(self) -> list[str]:
        left_out = [f"Left out: {label!r} ({reason})" for label, reason in self.left_out.items()]
        return [self._title(), *self._headline(), *left_out[:10]]

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_cols=13, max_rows=20)
        return "\n".join([*self._text(), table])

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, max_cols=25, max_rows=20)
        return f"<p>{'<br>'.join(map(html.escape, self._text()))}</p>{table}"
