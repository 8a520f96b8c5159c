"""What each part of a mixture must provide: the weights, the categorical columns and the family.

MAP estimates are modes in coordinates that no relabelling of units or axes can move: log ratios
for probabilities, logit sticks, logs for positive numbers, the affine-invariant measure
|S|^(-(p + 1) / 2) dS for matrices, and whitened means where a mean's prior scales with its
covariance. Each `log_prior` is the density in these coordinates, up to a constant.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.kernels.records import GroupedRows, Latents, Predictions, Rows, Statistics
from mixmodels.kernels.statistics import labelled_statistics
from mixmodels.mixtures.declarations import Space, Variable, Variables
from mixmodels.mixtures.priors import Prior
from mixmodels.tables.layout import Layout

_START_RIDGE = 0.01  # keeps a start's covariances positive definite


class Sweep(NamedTuple):
    """What a Gibbs block reads, and changes in place. `params` are views of `flat`."""

    params: Parameters
    flat: Array
    stats: Statistics
    latents: Latents
    rng: np.random.Generator
    grouped: GroupedRows | None = None  # if the mixture has group effects
    covariates: Array | None = None  # (n, terms) in the order of `latents`, if the weights vary


def state_of(kind: Any, params: Parameters) -> Any:
    """The named tuple of parameters that a kernel takes."""
    return kind(*(params[name] for name in kind._fields))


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
    """A group of a mixture's parameters, with their prior, their Gibbs updates and their M-step."""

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
    def log_prior(self, params: Parameters) -> float:
        """The log prior density, in the coordinates that this module's docstring gives."""

    @abstractmethod
    def n_parameters(self, objective: Objective) -> int:
        """The number of free parameters, as information criteria count them."""

    def repair(self, params: Parameters) -> None:  # noqa: B027
        """Bring a start or an extrapolation into the parameter space."""

    def export(self, params: Parameters) -> Variables:
        """The public variables, except those that exist only under a prior."""
        variables: Variables = {}
        for variable in self.parameters:
            if variable.space is not Space.HYPER:
                variables |= variable.export(params[variable.name], self.layout)
        return variables

    def export_prior(self, params: Parameters) -> Variables:
        """The public variables that exist only under a prior."""
        return {}

    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        """The inverse of both exports, which writes to `params`."""
        for variable in self.parameters:
            if variable.space is not Space.HYPER:
                params[variable.name] = variable.absorb(variables, self.layout)

    def coordinates(self) -> dict[str, Any]:
        """The labels of this part's own dimensions."""
        return {}


class NoMode(Part):
    """A part that only the sampler can fit. `fit_em` refuses a model that has one."""

    def maximise(self, stats: Statistics, params: Parameters, objective: Objective) -> bool:
        raise TypeError(f"{type(self).__name__} has no M-step.")

    def log_prior(self, params: Parameters) -> float:
        raise TypeError(f"{type(self).__name__} has no objective for EM.")

    def n_parameters(self, objective: Objective) -> int:
        raise TypeError(f"{type(self).__name__} has no fixed number of parameters.")


class Family(Part):
    """The distribution of a component's numeric columns: normal, given the row's `latents`.

    This is what every family provides, and `capabilities` has what only some do. Its public
    variables include `mu`, and `cov` unless it is `LowRank` and the table is wide.
    """

    graph: ClassVar[str]  # "module:function" of its PyMC terms; see `models.graph`
    latents: ClassVar[tuple[Variable, ...]] = ()  # a row's own, which `Latents.extras` holds
    draws_latents_afresh: ClassVar[bool] = False  # whether `draw_rows` ignores their last values
    summarised: ClassVar[tuple[str, ...]] = ()  # what `summary` shows beside means and sds
    settings: ClassVar[tuple[str, ...]] = ()  # the options of its own, which `from_prior` takes
    default_tol = 1e-10  # of EM

    @classmethod
    def from_prior(cls, layout: Layout, n_components: int, prior: Prior, **settings: Any) -> Self:
        return cls(layout, n_components)

    @property
    def draws_afresh(self) -> bool:
        """Whether `draw_rows` is an exact draw given the observed cells, not a step of a chain."""
        return self.draws_latents_afresh or not self.latents

    def from_moments(self, mu: Array, cov: Array, lean: Array) -> Parameters:
        """Components with these means and covariances, and skewed to the side of `lean`."""
        raise NotImplementedError

    def from_groups(self, filled: Array, labels: Array) -> Parameters:
        """A start from completed rows, shrunk so that no group is degenerate."""
        members = labels == np.arange(self.n_components)[:, None]
        count = members.sum(1)[:, None]
        means = members @ filled / np.maximum(count, 1)
        no_codes = np.zeros((len(labels), 0), np.int32)
        scatter = labelled_statistics(filled, no_codes, labels, means, 0).scatter
        pooled = (scatter.sum(0) + _START_RIDGE * np.eye(self.layout.size)) / count.sum()
        # The pooled covariance counts as one more row of each group.
        one_more_row = scatter + pooled + _START_RIDGE * np.diag(np.diag(pooled))
        cov = one_more_row / (count[..., None] + 1)
        third_moments = members @ (filled - means[labels]) ** 3
        return self.from_moments(means, cov, lean=third_moments)

    @abstractmethod
    def expect(self, rows: Rows, params: Parameters) -> Statistics:
        """The E-step."""

    @abstractmethod
    def draw_rows(
        self, rows: Rows, params: Parameters, latents: Latents, rng: np.random.Generator
    ) -> Statistics:
        """Update the labels, the missing cells and any other latents."""

    @abstractmethod
    def statistics(
        self, params: Parameters, latents: Latents, rng: np.random.Generator
    ) -> Statistics:
        """The statistics that `draw_rows` returns, for given latents.

        `rng` is for a family that draws something more for its blocks alone, and keeps none of it.
        """

    @abstractmethod
    def predict(self, rows: Rows, params: Parameters, bounds: Array, out: Predictions) -> None:
        """Exact densities, responsibilities and conditional means."""

    @abstractmethod
    def simulate(self, params: Parameters, latents: Latents, rng: np.random.Generator) -> None:
        """Draw new rows' latents and cells, given their labels."""

    def covariances(self, params: Parameters, columns: Array) -> Array:
        """The covariances (..., K, columns, columns) of these columns, in the data's units."""
        return self.export(params)["cov"][1][..., columns[:, None], columns]

    def variances(self, params: Parameters) -> Array:
        """The variances (..., K, p), in the data's units."""
        return np.einsum("...ii->...i", self.export(params)["cov"][1])

    def fewest_rows(self, objective: Objective) -> int:
        """The count of rows below which a component's maximum likelihood estimate is degenerate."""
        code = objective.covariance
        if code[2] == "V":  # each component has its own orientation
            return self.layout.size + 1
        return 2 if "V" in code else 1

    @property
    def component_cost(self) -> float:
        """Roughly the arithmetic for drawing one component's parameters."""
        return 20 * self.layout.size**3 + 3e4

    def row_cost(self, exact: bool) -> float:
        """Roughly the arithmetic for one row, with exact integrals or with sampled latents."""
        return self.n_components * 100 * self.layout.size * (self.layout.size + 20)

    def fit_prior(self, params: Parameters) -> None:
        """Set the hyperparameters to suit the other parameters."""

    def caveat(self, params: Parameters) -> str | None:
        """What the user should know about an estimate that is otherwise sound."""
        return None

    def posterior_caveat(self, draws: Sequence[Parameters]) -> str | None:
        """What the user should know about a posterior that is otherwise sound."""
        return None
