"""What a part of a mixture must provide: a law for the weights, categorical columns or a family.

MAP estimates are modes in coordinates that no relabelling of units or axes can move: log ratios
for probabilities, logit sticks, logs for positive numbers, the affine-invariant measure
|S|^(-(p + 1) / 2) dS for matrices, and whitened means where a mean's prior scales with its
covariance. Each `log_prior` is the density in these coordinates, up to a constant.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.kernels.records import DiscretePrior, Latents, Predictions, Rows, Statistics, Trace
from mixmodels.mixtures.covariance_families import CODES
from mixmodels.tables.layout import Layout

# By public name: the dimensions, and the values in the data's units after any batch dimensions.
Variables = dict[str, tuple[tuple[str, ...], Array]]

COMPONENT_COLUMN = ("component", "column")
COMPONENT_MATRIX = ("component", "column", "column_")


class Sweep(NamedTuple):
    """What a Gibbs block reads, and changes in place."""

    params: Parameters
    stats: Statistics
    latents: Latents
    rng: np.random.Generator


class CompiledRun(NamedTuple):
    """The arguments of a kernel that makes many sweeps."""

    rows: Rows
    params: Parameters
    latents: Latents
    rest: tuple[DiscretePrior, Array, Trace, Array, np.random.Generator]


@dataclass(frozen=True)
class Block:
    """One Gibbs or Metropolis update."""

    name: str
    draws: tuple[str, ...]  # the public variables that it draws, integrates out or permutes
    update: Callable[[Sweep], None]


@dataclass(frozen=True)
class Objective:
    """What EM maximises."""

    use_prior: bool = False
    covariance: str = "VVV"


class Part(ABC):
    layout: Layout
    n_components: int

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """The Gibbs updates of this part's parameters."""

    @abstractmethod
    def maximise(self, stats: Statistics, params: Parameters, objective: Objective) -> bool:
        """The M-step. Rebinds this part's entries in `params`; says whether a floor was met."""

    @abstractmethod
    def log_prior(self, params: Parameters) -> float: ...

    @abstractmethod
    def n_parameters(self, objective: Objective) -> int: ...

    @abstractmethod
    def export(self, params: Parameters) -> Variables:
        """The public variables."""

    @abstractmethod
    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        """The inverse of `export`, which writes to `params`."""

    def coordinates(self) -> dict[str, Any]:
        return {}


class Family(Part):
    """The distribution of a component's numeric columns."""

    matrix: str  # the parameter that holds each component's covariance-like matrix
    default_tol = 1e-10
    most_sweeps_per_draw = 1  # what `sample` makes by default, on a small table
    has_compiled_chain = False
    max_exact_columns = np.inf  # past this, there is no exact density, and so no EM
    max_cheap_columns = np.inf  # past this, exact densities are too slow to take for every draw
    has_half_normals = False
    covariance_codes: tuple[str, ...] = CODES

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
    def row_means(self, params: Parameters, latents: Latents) -> Array:
        """The mean (n, p) of each row given its latents. It is normal, with `params[matrix]`."""

    @abstractmethod
    def raise_to_floor(self, params: Parameters) -> None: ...

    @abstractmethod
    def row_cost(self, exact: bool) -> float:
        """Roughly the arithmetic for one row, with exact integrals or with sampled latents."""

    def run_chain(self, run: CompiledRun) -> None:
        """If `has_compiled_chain`: the sweeps of `draw_rows` and the blocks, with no Python."""
        raise NotImplementedError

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
