"""What a part of a mixture must provide: a law for the weights, categorical columns or a family.

MAP estimates are modes in coordinates that no relabelling of units or axes can move: log ratios
for probabilities, logit sticks, logs for positive numbers, the affine-invariant measure
|S|^(-(p + 1) / 2) dS for matrices, and whitened means where a mean's prior scales with its
covariance. Each `log_prior` is the density in these coordinates, up to a constant.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.errors import DataError
from mixmodels.kernels.records import Latents, Predictions, Rows, Statistics
from mixmodels.mixtures.declarations import Space, Variable, Variables
from mixmodels.mixtures.kernels.discrete import DiscretePrior
from mixmodels.mixtures.priors import Prior
from mixmodels.tables.layout import Layout


class Sweep(NamedTuple):
    """What a Gibbs block reads, and changes in place. `params` are views of `flat`."""

    params: Parameters
    flat: Array
    stats: Statistics
    latents: Latents
    rng: np.random.Generator


class Block(NamedTuple):
    """One Gibbs or Metropolis update."""

    name: str
    draws: tuple[str, ...]  # the public variables that it draws, integrates out or permutes
    update: Callable[[Sweep], None]


class Objective(NamedTuple):
    """What EM maximises."""

    use_prior: bool = False
    covariance: str = "VVV"


@dataclass(frozen=True, eq=False)
class Part(ABC):
    layout: Layout
    n_components: int

    parameters: ClassVar[tuple[Variable, ...]]
    unidentified: ClassVar[tuple[str, ...]] = ()  # public variables on which chains need not agree

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """The Gibbs updates of this part's parameters."""

    @abstractmethod
    def maximise(self, stats: Statistics, params: Parameters, objective: Objective) -> bool:
        """The M-step. Rebinds this part's entries in `params`; says whether it is degenerate."""

    @abstractmethod
    def log_prior(self, params: Parameters) -> float: ...

    @abstractmethod
    def n_parameters(self, objective: Objective) -> int: ...

    def repair(self, params: Parameters) -> None:  # noqa: B027
        """Bring a start or an extrapolation into the parameter space."""

    def export(self, params: Parameters) -> Variables:
        """The public variables, but for those that only a prior gives."""
        variables: Variables = {}
        for each in self.parameters:
            if each.space is not Space.HYPER:
                variables |= each.export(params[each.name], self.layout)
        return variables

    def export_prior(self, params: Parameters) -> Variables:
        return {}

    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        """The inverse of both exports, which writes to `params`."""
        for each in self.parameters:
            if each.space is not Space.HYPER:
                params[each.name] = each.absorb(variables, self.layout)

    def coordinates(self) -> dict[str, Any]:
        """The labels of this part's own dimensions."""
        return {}


class Family(Part):
    """The distribution of a component's numeric columns: normal, given the row's `latents`.

    Its public variables include `mu` and `cov`.
    """

    graph: ClassVar[str]  # "module:function" of its PyMC terms; see `models.graph`
    latents: ClassVar[tuple[Variable, ...]] = ()  # a row's own, which `Latents.extras` holds
    summarised: ClassVar[tuple[str, ...]] = ()  # what `summary` shows beside means and sds
    covariance_codes: ClassVar[tuple[str, ...]] = ("VVV",)
    default_tol = 1e-10
    most_sweeps_per_draw = 1  # what `sample` makes by default, on a small table
    max_exact_columns = np.inf  # past this, there is no exact density, and so no EM
    max_cheap_columns = np.inf  # past this, exact densities are too slow to take for every draw
    max_censored_cells = 0  # in a row, for `integrate_censored`
    latent_limits = -np.inf, np.inf  # for `as_normal`
    # If set: (run, params, the law's prior, rng) makes the sweeps of a `Run` with no Python.
    run_chain: Callable[..., None] | None = None

    @classmethod
    def from_prior(cls, layout: Layout, n_components: int, prior: Prior) -> Self:
        return cls(layout, n_components)

    @abstractmethod
    def from_moments(self, mu: Array, cov: Array, lean: Array) -> Parameters:
        """Components with these means and covariances, and skewed to the side of `lean`."""

    @abstractmethod
    def expect(self, rows: Rows, params: Parameters) -> Statistics:
        """The E-step."""

    @abstractmethod
    def draw_rows(
        self, rows: Rows, params: Parameters, latents: Latents, rng: np.random.Generator
    ) -> Statistics:
        """Update the labels, the missing cells and any other latents."""

    @abstractmethod
    def statistics(self, params: Parameters, latents: Latents) -> Statistics:
        """The statistics that `draw_rows` returns, for given latents."""

    @abstractmethod
    def predict(self, rows: Rows, params: Parameters, bounds: Array, out: Predictions) -> None:
        """Exact densities, responsibilities and conditional means."""

    @abstractmethod
    def row_normals(self, params: Parameters, latents: Latents) -> tuple[Array, Array]:
        """Given the latents: each row's mean (n, p), and each component's covariance."""

    def row_cost(self, exact: bool) -> float:
        """Roughly the arithmetic for one row, with exact integrals or with sampled latents."""
        return self.n_components * 100 * self.layout.size * (self.layout.size + 20)

    def as_normal(self, params: Parameters) -> tuple[Array, Array]:
        """For interval cells: the means and covariances of a row followed by its latents, which
        are standard normals truncated to `latent_limits`."""
        raise DataError(f"{type(self).__name__} takes no ordinal, nominal or censored columns.")

    def integrate_censored(self, rows: Rows, params: Parameters, out: Predictions) -> Statistics:
        """`expect` and `predict` at once, for rows whose intervals each have one limit."""
        raise NotImplementedError

    def draw_extras(self, params: Parameters, latents: Latents, rng: np.random.Generator) -> None:
        """Draw `latents.extras` from their prior, given the labels."""

    def fit_prior(self, params: Parameters) -> None:
        """Set the hyperparameters to suit the other parameters."""

    def split_or_merge(self, sweep: Sweep, law: DiscretePrior) -> None:
        """Move whole components, with the weights integrated out. It keeps `stats.count` true."""

    def predict_by_sampling(
        self,
        rows: Rows,
        params: Parameters,
        bounds: Array,
        out: Predictions,
        latents: Latents,
        rng: np.random.Generator,
    ) -> None:
        """Advance `latents`, and give unbiased responsibilities and means from them."""
        self.predict(rows, params, bounds, out)

    def neighbours(self, params: Parameters) -> Iterator[Parameters]:
        """Nearby starts that EM cannot reach by itself."""
        return iter(())

    def caveat(self, params: Parameters) -> str | None:
        """What the user should know about an estimate that is otherwise sound."""
        return None
