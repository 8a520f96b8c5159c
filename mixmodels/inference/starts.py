"""Starting points from partitions of the rows.

No one kind of partition suffices. On crabs the clusters differ along the thinnest axes, which
only k-means on sphered data sees; elsewhere plain k-means, slices or a random
partition do better.
"""

from contextlib import suppress
from enum import Enum, auto
from functools import cached_property

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.errors import NumericalError
from mixmodels.families.catalogue import single_component, stand_in
from mixmodels.inference.em import Climb
from mixmodels.inference.sources import MemorySource
from mixmodels.kernels.checks import check_finite, checked_arithmetic
from mixmodels.kernels.directions import leading_directions
from mixmodels.kernels.k_means import k_means
from mixmodels.kernels.records import Predictions
from mixmodels.mixtures.capabilities import LowRank
from mixmodels.mixtures.mixture import Mixture
from mixmodels.mixtures.parts import Objective
from mixmodels.tables.kinds import Cells
from mixmodels.tables.patterns import group_rows

# The principal directions that sphering keeps for a low-rank family. More cost time on wide tables.
_SPHERED_DIRECTIONS = 12
_LEAST_SPHERED_VARIANCE = 1e-6  # so that sphering does not magnify rounding noise
_FARTHEST_CELL = 1e3  # standardised cells are clipped here, so that no outlier rules a partition
# EM for the single component stops at these limits, since a rough fill serves for a start.
_FILL_MAX_ITER = 30
_FILL_TOL = 1e-6
_REFILL_ROUNDS = 3  # of filling gaps from given groups. Each costs a pass over the rows
_K_MEANS_ROUNDS = 10  # more give tighter groups, and starts that are more alike
# The Dirichlet counts of the slices' shares. The larger the count, the more equal the slices.
_EQUAL_SLICES_COUNT = 1e4
_UNEQUAL_SLICES_COUNT = 3.0


class _Split(Enum):
    """A way to partition the rows."""

    K_MEANS = auto()
    SPHERED_K_MEANS = auto()
    NEAREST_SEED = auto()  # each row joins the nearest of some random rows
    RANDOM = auto()
    EQUAL_SLICES = auto()  # across a random direction
    UNEQUAL_SLICES = auto()


# Successive starts go through this cycle.
_CYCLE = (
    _Split.K_MEANS,
    _Split.SPHERED_K_MEANS,
    _Split.RANDOM,
    _Split.SPHERED_K_MEANS,
    _Split.EQUAL_SLICES,
    _Split.SPHERED_K_MEANS,
    _Split.NEAREST_SEED,
    _Split.SPHERED_K_MEANS,
    _Split.UNEQUAL_SLICES,
    _Split.SPHERED_K_MEANS,
)


class Starts:
    """Makes starting points from some rows.

    Their intervals are replaced by points, and a single component fills their gaps.
    """

    def __init__(self, mixture: Mixture, cells: Cells) -> None:
        cells = cells.pointed()
        self.mixture = mixture
        self.values = cells.values
        self.codes = cells.codes
        self.source = MemorySource.of(cells)

    @cached_property
    def filled(self) -> Array:
        """The rows, with their conditional means under one component in the gaps."""
        missing = np.isnan(self.values)
        filled = np.where(missing, 0.0, self.values)
        if missing.any():
            single = single_component(self.mixture)
            # A mixture may cope with rows that one component cannot. The columns' means then serve.
            with suppress(NumericalError):
                start = self._from_labels(single, filled, np.zeros(len(filled), np.int32))
                climb = Climb(single, self.source, Objective(use_prior=True), start)
                climb.run(_FILL_MAX_ITER, _FILL_TOL)
                filled[missing] = self._predict(single, climb.point.params).means[missing]
        return filled

    @checked_arithmetic()
    def _predict(
        self, mixture: Mixture, params: Parameters, labels: Array | None = None
    ) -> Predictions:
        """Predict the rows in their own order, each from its own component if given `labels`."""
        codes = self.codes
        if labels is not None:
            params, codes = mixture.categorical.pin(params, codes, labels)
        rows, order = group_rows(Cells.plain(self.values, codes))
        out = mixture.new_predictions(len(order))
        mixture.family.predict(rows, params, mixture.layout.truncation, out)
        check_finite(*out)
        return Predictions(*(array[np.argsort(order)] for array in out))

    def carry_over(self, params: Parameters, mixture: Mixture) -> Parameters:
        """A start for `mixture`, from parameters of the one that stood in for it here."""
        if mixture is self.mixture:
            return params
        out = self._predict(self.mixture, params)
        filled = np.where(np.isnan(self.values), out.means, self.values)
        return self._from_labels(mixture, filled, out.responsibilities.argmax(1))

    @cached_property
    def _views(self) -> list[Array]:
        """The rows sphered, and merely standardised. Categories enter as indicators."""
        centered = np.clip(self.filled, -_FARTHEST_CELL, _FARTHEST_CELL)
        centered = centered - centered.mean(0)
        if isinstance(self.mixture.family, LowRank):
            variances, axes = leading_directions(centered, _SPHERED_DIRECTIONS)
        else:
            variances, axes = np.linalg.eigh(centered.T @ centered / len(centered))
        indicators = np.zeros((len(centered), self.mixture.layout.level_starts[-1] + 1))
        np.put_along_axis(indicators, self.codes, 1.0, axis=1)
        indicators[:, -1] = 0.0  # where missing codes fell
        sphered = centered @ axes / np.sqrt(np.maximum(variances, _LEAST_SPHERED_VARIANCE))
        return [np.column_stack([view, indicators]) for view in (sphered, centered)]

    @checked_arithmetic()
    def _from_labels(self, mixture: Mixture, filled: Array, labels: Array) -> Parameters:
        start = mixture.from_groups(filled, self.codes, labels)
        check_finite(*start.values())
        return start

    def from_labels(self, labels: Array) -> Parameters:
        """A start that honours given labels: gaps are filled from each row's own group."""
        guide = stand_in(self.mixture)
        filled = self.filled
        missing = np.isnan(self.values)
        if missing.any():
            for _ in range(_REFILL_ROUNDS):
                params = self._from_labels(guide, filled, labels)
                filled = np.where(missing, self._predict(guide, params, labels).means, filled)
        return self._from_labels(self.mixture, filled, labels)

    def _partition(self, split: _Split, n_groups: int, rng: np.random.Generator) -> Array:
        """A group for each row."""
        sphered, plain = self._views
        n_rows = len(self.values)
        if split is _Split.K_MEANS:
            return k_means(plain, n_groups, _K_MEANS_ROUNDS, rng)
        if split is _Split.SPHERED_K_MEANS:
            return k_means(sphered, n_groups, _K_MEANS_ROUNDS, rng)
        if split is _Split.NEAREST_SEED:
            return k_means(plain, n_groups, 0, rng)
        if split is _Split.RANDOM:
            return rng.permutation(n_rows) % n_groups
        ranks = np.argsort(np.argsort(plain @ rng.standard_normal(plain.shape[1])))
        count = _EQUAL_SLICES_COUNT if split is _Split.EQUAL_SLICES else _UNEQUAL_SLICES_COUNT
        shares = rng.dirichlet(np.full(n_groups, count))
        return np.searchsorted(np.cumsum(shares)[:-1] * n_rows, ranks)

    def make(
        self, number: int, rng: np.random.Generator, n_groups: int | None = None
    ) -> Parameters:
        """The start of this number in a fixed cycle of kinds, largest component first."""
        n_groups = min(n_groups or self.mixture.n_components, len(self.values))
        labels = self._partition(_CYCLE[number % len(_CYCLE)], n_groups, rng)
        by_size = np.argsort(-np.bincount(labels, minlength=n_groups), kind="stable")
        return self._from_labels(self.mixture, self.filled, np.argsort(by_size)[labels])
