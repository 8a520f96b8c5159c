"""One short chain. Many of these beat a few long ones, which stay near one partition each."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.cluster.vq import vq

from mixmodels.arrays import Array
from mixmodels.imputation.coding import Coding
from mixmodels.imputation.kernels.parameters import draw_parameters
from mixmodels.imputation.kernels.shared import State, new_state
from mixmodels.imputation.plan import Plan
from mixmodels.kernels.checks import check_finite
from mixmodels.kernels.intervals.paths import Normals
from mixmodels.kernels.intervals.sweep import draw_rows
from mixmodels.kernels.lanes import WIDTH
from mixmodels.kernels.statistics import labelled_statistics
from mixmodels.tables.kinds import Cells
from mixmodels.tables.patterns import group_rows, missing_mask

_SINGLE_SHARE, _KEPT_SHARE = 0.1, 0.5  # of the sweeps: with one component, and with draws
_OF_COMPONENTS = ("log_weights", "mu", "cov", "precision", "stretch", "anchor")
_NO_SHARES, _NO_MOMENTS = np.zeros((0, 0)), np.zeros((0, 0, 2))


class Draw(NamedTuple):
    """In the coding's order of latents."""

    normals: Normals
    effects: Array | None = None  # (groups, d), which each group's rows add to every component
    is_shared: Array | None = None  # (d,) the latents that are all effect


class Sampler(Protocol):
    def draw_rows(self) -> None: ...

    def draw_parameters(self) -> None: ...

    def limit(self, n_components: int) -> None: ...

    def scatter(self, n_groups: int) -> None: ...


class Chain:
    """Its latents are in the order that the row kernel wants."""

    def __init__(self, limits: Array, floor: Array, state: State, rng: np.random.Generator) -> None:
        self.state, self.rng = state, rng
        values = np.where(limits[..., 0] == limits[..., 1], limits[..., 0], np.nan)
        rows, self.sorting = group_rows(Cells(values, np.zeros((len(values), 0), np.int32), limits))
        self.rows, self.order = rows._replace(order=np.arange(len(floor))), rows.order
        self.floor = floor[self.order]
        self.labels, self.latents = np.full(len(values), -1, np.int32), np.zeros(values.shape)

    def draw_rows(self) -> None:
        log_weights, mu, cov, *_ = self.state
        normals = Normals(log_weights, np.zeros((0, len(mu))), mu, cov)
        draw_rows(self.rows, normals, self.labels, self.latents, _NO_SHARES, _NO_MOMENTS, self.rng)

    def draw_parameters(self) -> None:
        stats = labelled_statistics(self.latents, self.rows.codes, self.labels, self.state.mu, 0)
        draw_parameters(stats, self.state, self.floor, self.rng)
        # A latent that is not finite shows in these, since they come from all the rows.
        check_finite(self.state.mu, self.state.cov)

    def shift(self, moves: Array) -> None:
        """Add `moves` (n, d) to the cells and their latents."""
        rows, c = self.rows, self.rows.values.shape[1]
        rows.values[:] += moves[:, :c] * self._is_measured
        rows.limits[:] += moves[:, c:, None]
        self.latents += moves

    @cached_property
    def _is_measured(self) -> Array:
        return ~missing_mask(self.rows)[:, : self.rows.values.shape[1]]

    def adopt(self, other: "Chain") -> None:
        """Take the components of a chain on other rows, in order to draw rows and nothing else."""
        order = other.order.argsort()[self.order]
        self.state = self.state._replace(
            log_weights=other.state.log_weights,
            mu=other.state.mu.take(order, 1),
            cov=other.state.cov.take(order, 1).take(order, 2),
            precision=other.state.precision.take(order, 1).take(order, 2),
        )

    def limit(self, n_components: int) -> None:
        """The lanes past these stay empty."""
        self.state.log_weights[n_components:] = -1e30

    def keep(self, components: Array) -> None:
        kept = {name: getattr(self.state, name)[components] for name in _OF_COMPONENTS}
        self.state = self.state._replace(**kept)

    def scatter(self, n_groups: int) -> None:
        """From one component to a partition by k-means, which half the chains whiten first."""
        points = self.latents
        if self.rng.random() < 0.5:
            points = points @ np.linalg.cholesky(self.state.precision[0])
        centers = points[self.rng.choice(len(points), n_groups, replace=False)]
        for _ in range(3):
            members = vq(points, centers, check_finite=False)[0] == np.arange(n_groups)[:, None]
            centers = members @ points / np.maximum(members.sum(1), 1)[:, None]
        self.labels[:] = vq(points, centers, check_finite=False)[0]
        self.keep(np.zeros(-(-n_groups // WIDTH) * WIDTH, int))

    def snapshot(self) -> Draw:
        (log_weights, mu, cov, *_), back = self.state, np.argsort(self.order)
        cov = cov.take(back, 1).take(back, 2)
        return Draw(Normals(log_weights.copy(), np.zeros((0, len(mu))), mu.take(back, 1), cov))


def run_chain(chain: Sampler, plan: Plan, keep: Callable[[], None]) -> Iterator[None]:
    """Yields after each sweep, and calls `keep` where a draw is due."""
    single = int(plan.sweeps * _SINGLE_SHARE)
    for _ in range(single):
        chain.limit(1)
        chain.draw_rows()
        chain.draw_parameters()
        yield
    chain.scatter(min(plan.components, plan.rows))
    ends = (
        plan.sweeps
        - 1
        - (np.arange(plan.draws) * plan.sweeps * _KEPT_SHARE / plan.draws).astype(int)
    )
    for sweep in range(single, plan.sweeps):
        if sweep > single:
            chain.draw_rows()
        chain.draw_parameters()
        chain.limit(plan.components)
        if sweep in ends:
            keep()
        yield


def floor_of(coding: Coding) -> Array:
    return coding.spread(np.array([column.floor for column in coding.columns]))


def plain_chain(
    coding: Coding, cells: Array, plan: Plan, kept: list[Draw], rng: np.random.Generator
) -> Iterator[None]:
    floor = floor_of(coding)
    chain = Chain(
        coding.encode(plan.some_rows(cells, rng)), floor, new_state(WIDTH, len(floor)), rng
    )
    yield from run_chain(chain, plan, lambda: kept.append(chain.snapshot()))
