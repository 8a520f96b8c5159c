"""A chain for rows in groups: one mixture for the rows, and one for their groups' effects."""

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.chain import Chain, Draw
from mixmodels.imputation.kernels.effects import Level, draw_effects
from mixmodels.imputation.kernels.shared import new_state
from mixmodels.imputation.plan import ROWS_IN_COMPONENT
from mixmodels.imputation.structure.groups import common_limits
from mixmodels.kernels.intervals.paths import Normals
from mixmodels.kernels.lanes import WIDTH

_FEWEST_IN_SAMPLED_GROUP, _SETTLING_SWEEPS = 20, 10


def _level(chain: Chain) -> Level:
    return Level(chain.latents, chain.labels, chain.state.mu, chain.state.precision)


class GroupedChain:
    """A latent that `is_shared` by a group's rows belongs to the groups' mixture alone."""

    def __init__(
        self, limits: Array, groups: Array, is_shared: Array, floor: Array, rng: np.random.Generator
    ) -> None:
        self.is_shared, self.floor, self.rng, own = is_shared, floor, rng, ~is_shared
        upper = np.where(is_shared[:, None], common_limits(limits, groups), 0.0)
        self.rows = Chain(limits[:, own], floor[own], new_state(WIDTH, own.sum()), rng)
        self.groups = Chain(upper, np.where(own, 1e-6, floor), new_state(WIDTH, len(own)), rng)
        self.most = int(np.clip(len(upper) // (2 * ROWS_IN_COMPONENT), 1, WIDTH))
        # From here on, rows, groups and latents are in their own chain's order.
        self.group_of = self.groups.sorting.argsort()[groups[self.rows.sorting]]
        self.at = self.groups.order.argsort()[np.flatnonzero(own)[self.rows.order]]
        gaps = np.all(np.isinf(limits[:, own]), axis=2)
        self.gaps = gaps[self.rows.sorting].take(self.rows.order, 1)
        self.members = self.group_of.argsort(kind="stable")
        self.starts = np.append(0, np.bincount(self.group_of).cumsum())

    def draw_rows(self) -> None:
        self.rows.draw_rows()
        self.groups.draw_rows()
        changes = draw_effects(
            _level(self.rows),
            self.gaps,
            self.members,
            self.starts,
            _level(self.groups),
            self.at,
            self.rng,
        )
        self.rows.shift(-changes[self.group_of])
        moves = np.zeros(self.groups.latents.shape)
        moves[:, self.at] = changes
        self.groups.shift(moves)

    def draw_parameters(self) -> None:
        self.rows.draw_parameters()
        self.groups.draw_parameters()

    def limit(self, n_components: int) -> None:
        self.rows.limit(n_components)
        self.groups.limit(min(n_components, self.most))

    def scatter(self, n_groups: int) -> None:
        self.rows.scatter(n_groups)
        self.groups.scatter(min(n_groups, self.most))

    def snapshot(self) -> Draw:
        """A shared latent is all effect, so among the rows it has next to no variance."""
        (log_weights, levels, *moments), own = (
            self.rows.snapshot().normals,
            np.flatnonzero(~self.is_shared),
        )
        size = len(self.is_shared)
        mu, cov = (
            np.zeros((len(log_weights), size)),
            np.tile(1e-10 * np.eye(size), (len(log_weights), 1, 1)),
        )
        mu[:, own], cov[:, own[:, None], own] = moments
        effects = self.groups.latents[self.groups.sorting.argsort()].take(
            self.groups.order.argsort(), 1
        )
        return Draw(Normals(log_weights, levels, mu, cov), effects, self.is_shared)

    def settled(self, limits: Array, groups: Array) -> Draw:
        """The present parameters, with effects for other rows' groups."""
        chain = GroupedChain(limits, groups, self.is_shared, self.floor, self.rng)
        chain.rows.adopt(self.rows)
        chain.groups.adopt(self.groups)
        for _ in range(_SETTLING_SWEEPS):
            chain.draw_rows()
        return chain.snapshot()


def sampled_groups(groups: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` rows or so, from as many groups as can each give several."""
    sizes = np.bincount(groups)
    order = np.lexsort((rng.random(len(groups)), rng.permutation(len(sizes))[groups]))
    is_first = np.append(True, np.diff(groups[order]) != 0)
    places = np.arange(len(order)) - np.flatnonzero(is_first)[is_first.cumsum() - 1]
    return order[places < max(count // len(sizes), _FEWEST_IN_SAMPLED_GROUP)][:count]
