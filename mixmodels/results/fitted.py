"""The internal state of an `Estimate` or a `Posterior`: a model, its table and its draws."""

from collections.abc import Callable, Sequence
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

# By default, an array of size rows x draws is kept only if it has at most this many numbers.
STORED_VALUES = 20_000_000
# Roughly the arithmetic that an average over draws may take, which is a few seconds' worth.
# More would use more draws on a large table, and so lower the Monte Carlo error.
_BUDGET = 2e10
# An average uses this many draws even if that exceeds the budget. Fewer would be too noisy.
_FEWEST_DRAWS = 40
# Roughly how many times as much a row costs if its interval cells must be sampled.
_INTERVAL_COST = 20
# The most parameter draws behind a simulated table. Each one adds a call's overhead.
_MOST_SIMULATED_DRAWS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Fitted(Specification):
    """A specification with its parameter draws."""

    draws: Draws = field(kw_only=True)
    optimum: Optimum | None = None  # of EM, and then it is the only draw
    # From `pm.sample`: the user's own variables, and groups such as the sampler's statistics.
    groups: dict[str, Any] = field(default_factory=dict)
    # Whether the labels must stay as they are. Either a user's term tells the components apart, or
    # they were aligned before the user's Deterministics were computed.
    is_pinned: bool = False
    source: Specification | None = None  # what was fitted, which may know a PyMC model

    def __getstate__(self) -> dict[str, Any]:
        """A PyMC model cannot be pickled."""
        return vars(self) | {"source": None}

    @classmethod
    def of(cls, model: Specification, result: Draws | Optimum, **rest: Any) -> "Fitted":
        """Join a model with its result, taking an optimum as one chain of one draw."""
        if isinstance(result, Optimum):
            params = {name: value[None, None] for name, value in result.params.items()}
            draws = Draws(params, np.ones((1, 1, 1)), np.zeros((1, 1)))
            rest["optimum"] = result
        else:
            draws = result
        return cls(
            model.mixture, model.dataset, model.is_extended, draws=draws, source=model, **rest
        )

    @cached_property
    def gaps(self) -> Gaps:
        return Gaps(self.mixture, self.dataset.table.frame)

    @property
    def stored(self) -> Hidden | None:
        """The latents that PyMC drew, if the model is extended.

        They reflect the user's added terms. Latents drawn again from the parameters would not.
        """
        return self.draws.hidden if self.is_extended else None

    @cached_property
    def probe(self) -> Gaps:
        """A few rows, on which draws are compared where they hold no latents."""
        return Gaps(self.mixture, self.dataset.table.frame.iloc[self.dataset.probe_rows])

    def probed(self, draws: Draws, pick: Callable[[Latents], Array]) -> Array:
        """Draw the probe's latents under each draw, and `pick` (chain, draw, quantity) of them."""
        rng = np.random.default_rng(0)
        picked = [
            pick(draw_latents(self.mixture, params, self.probe.cells, rng))
            for params in draws.pick()
        ]
        return np.reshape(picked, (*draws.loglik.shape, -1))

    @property
    def imputed_cells(self) -> Array:
        """The draws (chain, draw, cell) of all gaps if they were kept, or else of the probe's."""
        if self.draws.hidden:
            return self.gaps.imputed(self.draws.hidden.cells)
        if self.draws.probed is not None:
            return self.probe.imputed(self.draws.probed.cells)
        cells = self.probed(self.draws, lambda latents: latents.completed[self.probe.missing])
        return self.probe.imputed(cells)

    @cached_property
    def aligned(self) -> Draws:
        """The draws, with label switching undone."""
        draws = self.draws
        hidden = draws.hidden
        if self.optimum or self.is_pinned:
            return draws
        traced = hidden or draws.probed
        labels = traced.labels if traced else self.probed(draws, lambda latents: latents.labels)
        orders = align_labels(labels, self.mixture.n_components)
        if hidden:
            hidden = hidden._replace(labels=apply_orders(labels, orders))
        return replace(
            draws,
            params=self.mixture.permute(draws.params, orders),
            counts=np.take_along_axis(draws.counts, orders, axis=-1),
            hidden=hidden,
            probed=None,
        )

    def some_draws(self, count: int, aligned: bool = False) -> Sequence[Parameters]:
        """At most `count` parameter draws, well spaced. `aligned` ones agree on the labels."""
        draws = self.aligned if aligned else self.draws
        return draws.pick(draws.spaced(min(count, draws.loglik.size)))

    def predictor(
        self, rows: Any, aligned: bool = False, density: bool = False, bounds: Bounds | None = None
    ) -> Predictor:
        """A predictor with as many draws as the budget allows for `rows`, a table or Dask's."""
        mixture = self.mixture
        layout = mixture.layout
        if density and not mixture.has_exact_density:
            raise DataError(
                f"The density of {mixture.name} needs a {layout.size}-dimensional normal integral, "
                f"and the limit is {mixture.max_exact_columns} numeric columns. Imputation "
                "and classification work at any width; for densities and LOO, model fewer columns."
            )
        exact = density or mixture.has_cheap_density or self.draws.loglik.size == 1
        exact &= mixture.has_exact_density
        n_rows = len(rows.frame) if isinstance(rows, Table) else self.dataset.n_rows
        sweeps = _INTERVAL_COST if layout.has_intervals and not density else 1
        cost = max(n_rows, 1) * sweeps * mixture.row_cost(exact)
        draws = self.some_draws(max(int(_BUDGET / cost), _FEWEST_DRAWS), aligned)
        limited = layout.limited(self.dataset.table.frame, bounds, Rules())
        return Predictor(mixture, draws, limited, exact)

    def simulate(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw `n` new rows, each under a random one of the parameter draws."""
        draws = self.some_draws(min(max(n, 1), _MOST_SIMULATED_DRAWS))
        sizes = rng.multinomial(n, np.full(len(draws), 1 / len(draws)))
        parts = [
            self.mixture.simulate(params, size, rng)
            for params, size in zip(draws, sizes, strict=True)
        ]
        completed = np.concatenate([part.completed for part in parts])
        codes = np.concatenate([part.codes for part in parts])
        shuffled = Cells.plain(completed, codes).take(rng.permutation(n))
        return self.mixture.layout.decode(shuffled)

    @cached_property
    def pointwise_loglik(self) -> Array:
        """The log likelihoods (chain, draw, row), with labels and missing cells integrated out."""
        self.predictor(self.dataset.table, density=True)  # refuses where there is no exact density
        if not self.dataset.is_in_memory:
            raise DataError("Pointwise log likelihoods need the whole table in memory.")
        cells = self.gaps.cells
        places = np.arange(self.draws.loglik.size).reshape(self.draws.loglik.shape)
        by_chain = [self.draws.pick(chain_places) for chain_places in places]
        logs = map_threads(lambda draws: log_densities(self.mixture, draws, cells), by_chain)
        return np.array(logs) + self.mixture.layout.log_jacobian(cells)

    @property
    def pointwise_is_cheap(self) -> bool:
        small = self.dataset.n_rows * self.draws.loglik.size <= STORED_VALUES
        return small and self.dataset.is_in_memory and self.mixture.has_cheap_density

    @property
    def total_loglik(self) -> Array | None:
        """The log likelihood (chain, draw), or None if it was not traced and is costly."""
        if not np.isnan(self.draws.loglik).any():
            return self.draws.loglik + self.dataset.log_jacobian
        return self.pointwise_loglik.sum(-1) if self.pointwise_is_cheap else None
