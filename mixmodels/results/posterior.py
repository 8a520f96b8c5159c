"""The result of sampling."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array, Parameters, Seed
from mixmodels.errors import DataError, FitWarning
from mixmodels.inference.gibbs import Draws
from mixmodels.inference.prediction import draw_latents, log_densities
from mixmodels.inference.specification import specification_of
from mixmodels.inference.threads import map_threads
from mixmodels.mixtures.catalogue import check_count
from mixmodels.mixtures.mixture import permute_components
from mixmodels.results.answers import Answers
from mixmodels.results.fit import Fit
from mixmodels.results.imputations import Imputations
from mixmodels.results.labels import align_labels, apply_orders, relabel
from mixmodels.results.stored_cells import StoredCells
from mixmodels.tables.limits import Bounds

if TYPE_CHECKING:
    import xarray as xr

    from mixmodels.results.conversion import Cells
    from mixmodels.results.diagnostics import Diagnosis

# Nothing of size rows x draws is held by default past this many numbers.
STORED_VALUES = 20_000_000
_PROBE_ROWS = 300


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Fit):
    """Posterior draws, as `mm.sample` returns them. Its answers are averages over the draws."""

    _draws: Draws
    # From `pm.sample`: the user's own variables, and groups such as the sampler's statistics.
    _extra_groups: "dict[str, xr.Dataset]" = field(default_factory=dict)
    _extended: bool = False

    @classmethod
    def from_idata(cls, model: Any, idata: Any) -> "Posterior":
        """Wrap what `pm.sample` drew from a factory's model, extended or not."""
        from mixmodels.results.arviz_objects import groups_of
        from mixmodels.results.conversion import Cells

        specification, link = specification_of(model)
        groups = groups_of(idata)
        draws = Cells(specification).read_draws(groups["posterior"])
        extended = link is not None and link.is_extended(model)
        posterior = cls(specification, draws, groups, extended)
        posterior._warn_if_truncated()
        return posterior

    def _warn_if_truncated(self) -> None:
        cap = self._mixture.n_components
        share = (self.n_occupied == cap).mean()
        if self._mixture.is_truncated and cap > 1 and share > 0:
            warnings.warn(
                f"All {cap} components were occupied in {share:.1%} of the draws, so the "
                "truncation binds. Raise max_components.",
                FitWarning,
                stacklevel=3,
            )

    @property
    def n_occupied(self) -> Array:
        """How many components hold rows, for each chain and draw."""
        return (self._draws.counts > 0).sum(-1)

    @cached_property
    def _cells(self) -> "Cells":
        from mixmodels.results.conversion import Cells

        return Cells(self._specification)

    @cached_property
    def _probe(self) -> tuple[Array, Array]:
        """The values and codes of a few rows, on which draws are compared."""
        values, codes = self._specification.dataset.start_rows
        stride = -(-len(values) // _PROBE_ROWS)
        return values[::stride], codes[::stride]

    @cached_property
    def _aligned(self) -> Draws:
        draws, labels = self._draws, self._draws.labels
        if labels is None:
            rng = np.random.default_rng(0)
            fresh = [draw_latents(self._mixture, each, *self._probe, rng) for each in draws.pick()]
            labels = np.array([each.labels for each in fresh]).reshape(*draws.loglik.shape, -1)
        orders = align_labels(labels, self._mixture.n_components)
        return replace(
            draws,
            params=permute_components(draws.params, orders),
            counts=np.take_along_axis(draws.counts, orders, axis=-1),
            labels=None if draws.labels is None else apply_orders(draws.labels, orders),
        )

    def _some_draws(self, count: int, aligned: bool = False) -> Sequence[Parameters]:
        draws = self._aligned if aligned else self._draws
        return draws.pick(draws.spaced(min(count, draws.loglik.size)))

    def _imputation_draws(self, m: int, rng: np.random.Generator) -> Sequence[Parameters]:
        return self._draws.pick(self._draws.spaced(m, rng.random()))

    def _stored(self, data: Any, bounds: Bounds | None = None) -> StoredCells | None:
        """An extended model's own latents have seen the user's outcome; its parameters have not."""
        if data is not None or not self._extended:
            return None
        if bounds:
            raise ValueError(
                "An extended model's cells were drawn by PyMC: bound them in the model."
            )
        return StoredCells(self._specification.dataset.table, self._cells, self._limits(None))

    def impute(self, data: Any = None, *, bounds: Bounds | None = None) -> Any:
        if stored := self._stored(data, bounds):
            return stored.mean_table(self._draws)
        return super().impute(data, bounds=bounds)

    def impute_multiple(
        self,
        data: Any = None,
        *,
        m: int = 20,
        bounds: Bounds | None = None,
        random_seed: Seed = None,
    ) -> Imputations:
        if stored := self._stored(data, bounds):
            picks = self._draws.spaced(
                check_count("m", m), np.random.default_rng(random_seed).random()
            )
            tables = [stored.drawn_table(self._draws, pick) for pick in picks]
            return Imputations(tables, stored.table, self.left_out)
        return super().impute_multiple(data, m=m, bounds=bounds, random_seed=random_seed)

    def _classify(self, method: Any, data: Any, inputs_only: bool) -> Any:
        stored = self._stored(data)
        if stored is None or inputs_only or self._mixture.is_classifier:
            return super()._classify(method, data, inputs_only)
        shares = stored.label_shares(self._aligned)
        if method is Answers.predict:
            return stored.table.per_row(shares.argmax(1))
        return stored.table.per_row(shares, pd.RangeIndex(shares.shape[1], name="component"))

    @cached_property
    def _pointwise_loglik(self) -> Array:
        """(chain, draw, row), with the labels and the missing cells integrated out."""
        dataset, cells = self._specification.dataset, self._cells
        self._answers(dataset.table, density=True)  # refuses where there is no exact density
        if not dataset.is_in_memory:
            raise DataError("Pointwise log likelihoods need the whole table in memory.")
        draws, (n_chains, n_draws) = self._draws.pick(), self._draws.loglik.shape
        by_chain = [draws[chain * n_draws : (chain + 1) * n_draws] for chain in range(n_chains)]
        logs = map_threads(
            lambda some: log_densities(self._mixture, some, cells.values, cells.codes), by_chain
        )
        return np.array(logs) - ~cells.missing @ np.log(cells.layout.scale)

    @property
    def _pointwise_is_cheap(self) -> bool:
        dataset = self._specification.dataset
        small = dataset.n_rows * self._draws.loglik.size <= STORED_VALUES
        return small and dataset.is_in_memory and self._mixture.has_cheap_density

    def _total_loglik(self) -> Array | None:
        if not np.isnan(self._draws.loglik).any():
            return self._draws.loglik + self._specification.dataset.log_jacobian
        return self._pointwise_loglik.sum(-1) if self._pointwise_is_cheap else None

    def _variables(self) -> "xr.Dataset":
        from mixmodels.results.conversion import as_dataset

        variables = self._mixture.export(self._aligned.params)
        return as_dataset(variables, self._mixture.coordinates(), self._draws.loglik.shape)

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, with labels aligned. See `to_idata` for what it holds."""
        return self.to_idata()

    def to_idata(
        self,
        *,
        log_likelihood: bool | None = None,
        posterior_predictive: bool = False,
        random_seed: Seed = None,
    ) -> Any:
        """The draws for ArviZ: an InferenceData before ArviZ 1, and a DataTree since.

        log_likelihood: whether to add each row's observed-data log likelihood, as `y`, for LOO.
            By default it is added where that is cheap.
        posterior_predictive: whether to add replicates of `y_observed`, for predictive plots.
        """
        from mixmodels.results.arviz_objects import make_idata
        from mixmodels.results.conversion import as_dataset

        draws, cells, batch = self._aligned, self._cells, self._draws.loglik.shape
        variables = self._mixture.export(draws.params)
        if draws.labels is not None:
            variables |= cells.latent_variables(draws)
        stats = {"n_occupied": ((), self.n_occupied)}
        if (loglik := self._total_loglik()) is not None:
            stats["loglik"] = (), loglik
        if self._mixture.is_truncated:
            variables["n_occupied"] = stats["n_occupied"]
        found: dict[str, Any] = {"posterior": variables, "sample_stats": stats}
        if self._pointwise_is_cheap if log_likelihood is None else log_likelihood:
            found["log_likelihood"] = {"y": (("row",), self._pointwise_loglik)}
        if posterior_predictive:
            replicates = cells.replicates(draws.pick(), np.random.default_rng(random_seed))
            found["posterior_predictive"] = {
                "y_observed": (("observed_cell",), replicates.reshape(*batch, -1))
            }
        groups = {name: as_dataset(each, cells.coords, batch) for name, each in found.items()}
        if self._specification.dataset.is_in_memory:
            groups |= cells.constant_groups()
        for name, extra in self._extra_groups.items():
            extra = relabel(extra) if name == "posterior" else extra
            if name in groups and name != "log_likelihood":
                others = extra.drop_vars(
                    [*groups[name].data_vars, "chain", "draw"], errors="ignore"
                )
                groups[name] = groups[name].assign(others.data_vars)
            groups.setdefault(name, extra)
        return make_idata({name: group.copy(deep=True) for name, group in groups.items()})

    def diagnose(self) -> "Diagnosis":
        """R-hat, effective sample sizes and MPSRF, with a verdict on whether to trust the draws."""
        from mixmodels.results.diagnostics import diagnose, monitored_quantities

        return diagnose(*monitored_quantities(self))

    def summary(self) -> pd.DataFrame:
        """Posterior means for each component that usually holds rows."""
        table = self._component_table(self._variables().mean(("chain", "draw")))
        usual = (self._aligned.counts > 0).mean((0, 1)) > 0.5
        return table[usual] if self._mixture.is_truncated else table

    def _headline(self) -> list[str]:
        line = "{} chains of {} draws".format(*self._draws.loglik.shape)
        if self._mixture.is_truncated:
            line += f", {self.n_occupied.mean():.1f} components occupied on average"
        return [line]
