"""What stands behind an `Estimate` or a `Posterior`: a model, its table and its draws."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array, Parameters
from mixmodels.errors import DataError
from mixmodels.inference.em import Optimum
from mixmodels.inference.gibbs import Draws, Hidden
from mixmodels.inference.prediction import draw_latents, log_densities
from mixmodels.inference.specification import Specification
from mixmodels.inference.threads import map_threads
from mixmodels.kernels.records import Latents
from mixmodels.results.gaps import Gaps
from mixmodels.results.labels import align_labels, apply_orders
from mixmodels.results.predictor import Predictor
from mixmodels.tables.kinds import Cells, Rules
from mixmodels.tables.layout import Bounds
from mixmodels.tables.table import Table

# Nothing of size rows x draws is held by default past this many numbers.
STORED_VALUES = 20_000_000
# Roughly the arithmetic that an average over draws may take: a few seconds' worth.
_BUDGET, _FEWEST_DRAWS = 2e10, 40


@dataclass(frozen=True, eq=False, repr=False)
class Fitted(Specification):
    draws: Draws = field(kw_only=True)
    optimum: Optimum | None = None  # of EM, and then it is the only draw
    # From `pm.sample`: the user's own variables, and groups such as the sampler's statistics.
    groups: dict[str, Any] = field(default_factory=dict)
    is_pinned: bool = False  # whether a user's term tells the components apart

    @classmethod
    def of(cls, model: Specification, found: Draws | Optimum, **rest: Any) -> "Fitted":
        if isinstance(found, Optimum):
            params = {name: value[None, None] for name, value in found.params.items()}
            rest["optimum"], found = found, Draws(params, np.ones((1, 1, 1)), np.zeros((1, 1)))
        return cls(model.mixture, model.dataset, model.is_extended, draws=found, **rest)

    @cached_property
    def gaps(self) -> Gaps:
        return Gaps(self.mixture, self.dataset.table.frame)

    @property
    def stored(self) -> Hidden | None:
        """An extended model's own latents have seen the user's outcome; its parameters have not."""
        return self.draws.hidden if self.is_extended else None

    @cached_property
    def probe(self) -> Gaps:
        """A few rows, on which draws are compared where they hold no latents."""
        return Gaps(self.mixture, self.dataset.table.frame.iloc[self.dataset.probe_rows])

    def probed(self, draws: Draws, pick: Any) -> Array:
        """(chain, draw, quantity): `pick` of the probe's latents, drawn afresh under each draw."""
        rng = np.random.default_rng(0)
        found = [
            pick(draw_latents(self.mixture, each, self.probe.cells, rng)) for each in draws.pick()
        ]
        return np.reshape(found, (*draws.loglik.shape, -1))

    @property
    def imputed_cells(self) -> Array:
        """(chain, draw, cell): all gaps if the draws hold them, and else the probe's."""
        if self.draws.hidden:
            return self.gaps.imputed(self.draws.hidden.cells)
        if (probed := self.draws.probed) is not None:
            return self.probe.imputed(probed.cells)
        return self.probe.imputed(
            self.probed(self.draws, lambda each: each.completed[self.probe.missing])
        )

    @cached_property
    def aligned(self) -> Draws:
        """The draws, with label switching undone."""
        draws, hidden = self.draws, self.draws.hidden
        if self.optimum or self.is_pinned:
            return draws
        traced = hidden or draws.probed
        labels = traced.labels if traced else self.probed(draws, lambda each: each.labels)
        orders = align_labels(labels, self.mixture.n_components)
        return replace(
            draws,
            params=self.mixture.permute(draws.params, orders),
            counts=np.take_along_axis(draws.counts, orders, axis=-1),
            hidden=hidden and hidden._replace(labels=apply_orders(labels, orders)),
            probed=None,
        )

    def some_draws(self, count: int, aligned: bool = False) -> Sequence[Parameters]:
        """At most `count` parameter draws, well spaced. `aligned` ones agree on the labels."""
        draws = self.aligned if aligned else self.draws
        return draws.pick(draws.spaced(min(count, draws.loglik.size)))

    def predictor(
        self, rows: Any, aligned: bool = False, density: bool = False, bounds: Bounds | None = None
    ) -> Predictor:
        """With as many draws as `rows`, a `Table` or a Dask collection, can afford."""
        mixture, layout = self.mixture, self.mixture.layout
        if density and not mixture.has_exact_density:
            raise DataError(
                f"The density of {mixture.name} needs a {layout.size}-dimensional normal integral, "
                f"and the limit is {mixture.max_exact_columns} numeric columns. Imputation "
                "and classification work at any width; for densities and LOO, model fewer columns."
            )
        exact = density or mixture.has_cheap_density or self.draws.loglik.size == 1
        exact &= mixture.has_exact_density
        n_rows = len(rows.frame) if isinstance(rows, Table) else self.dataset.n_rows
        sweeps = 20 if layout.has_intervals and not density else 1
        cost = max(n_rows, 1) * sweeps * mixture.row_cost(exact)
        draws = self.some_draws(max(int(_BUDGET / cost), _FEWEST_DRAWS), aligned)
        return Predictor(
            mixture, draws, layout.limited(self.dataset.table.frame, bounds, Rules()), exact
        )

    def simulate(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        draws = self.some_draws(min(max(n, 1), 1000))
        sizes = rng.multinomial(n, np.full(len(draws), 1 / len(draws)))
        parts = [self.mixture.simulate(*pair, rng) for pair in zip(draws, sizes, strict=True)]
        rows = Latents(*map(np.concatenate, zip(*parts, strict=True)))
        return self.mixture.layout.decode(
            Cells.plain(rows.completed, rows.codes).take(rng.permutation(n))
        )

    @cached_property
    def pointwise_loglik(self) -> Array:
        """(chain, draw, row), with the labels and the missing cells integrated out."""
        self.predictor(self.dataset.table, density=True)  # refuses where there is no exact density
        if not self.dataset.is_in_memory:
            raise DataError("Pointwise log likelihoods need the whole table in memory.")
        cells, places = self.gaps.cells, np.arange(self.draws.loglik.size)
        by_chain = [self.draws.pick(own) for own in places.reshape(self.draws.loglik.shape)]
        logs = map_threads(lambda draws: log_densities(self.mixture, draws, cells), by_chain)
        return np.array(logs) + self.mixture.layout.log_jacobian(cells)

    @property
    def pointwise_is_cheap(self) -> bool:
        small = self.dataset.n_rows * self.draws.loglik.size <= STORED_VALUES
        return small and self.dataset.is_in_memory and self.mixture.has_cheap_density

    @property
    def total_loglik(self) -> Array | None:
        if not np.isnan(self.draws.loglik).any():
            return self.draws.loglik + self.dataset.log_jacobian
        return self.pointwise_loglik.sum(-1) if self.pointwise_is_cheap else None
