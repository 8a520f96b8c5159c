"""Starting points from partitions of the rows.

No one kind of partition suffices. On crabs the clusters differ along the thinnest axes, which
only k-means on sphered data sees; elsewhere plain k-means, slices or a random
partition do better.
"""

from contextlib import suppress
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

_SPHERED_DIRECTIONS = 12


class Starts:
    """Makes starts from some rows, whose gaps a single component fills first, and whose intervals
    are taken as points."""

    def __init__(self, mixture: Mixture, cells: Cells) -> None:
        cells = cells.pointed()
        self.mixture, self.values, self.codes = mixture, cells.values, cells.codes
        self.source = MemorySource.of(cells)

    @cached_property
    def filled(self) -> Array:
        missing = np.isnan(self.values)
        filled = np.where(missing, 0.0, self.values)
        if missing.any():
            single = single_component(self.mixture)
            # A mixture may cope with rows that one component cannot. The columns' means then serve.
            with suppress(NumericalError):
                start = self._from_labels(single, filled, np.zeros(len(filled), np.int32))
                climb = Climb(single, self.source, Objective(use_prior=True), start).run(30, 1e-6)
                filled[missing] = self._predict(single, climb.point.params).means[missing]
        return filled

    @checked_arithmetic()
    def _predict(
        self, mixture: Mixture, params: Parameters, labels: Array | None = None
    ) -> Predictions:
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
        centered = np.clip(self.filled, -1e3, 1e3)
        centered = centered - centered.mean(0)
        if isinstance(self.mixture.family, LowRank):
            variances, axes = leading_directions(centered, _SPHERED_DIRECTIONS)
        else:
            variances, axes = np.linalg.eigh(centered.T @ centered / len(centered))
        indicators = np.zeros((len(centered), self.mixture.layout.level_starts[-1] + 1))
        np.put_along_axis(indicators, self.codes, 1.0, axis=1)
        indicators[:, -1] = 0.0  # where missing codes fell
        sphered = centered @ axes / np.sqrt(np.maximum(variances, 1e-6))
        return [np.column_stack([view, indicators]) for view in (sphered, centered)]

    @checked_arithmetic()
    def _from_labels(self, mixture: Mixture, filled: Array, labels: Array) -> Parameters:
        start = mixture.from_groups(filled, self.codes, labels)
        check_finite(*start.values())
        return start

    def from_labels(self, labels: Array) -> Parameters:
        """A start that honours given labels: gaps are filled from each row's own group."""
        guide, filled, missing = stand_in(self.mixture), self.filled, np.isnan(self.values)
        for _ in range(3 if missing.any() else 0):
            means = self._predict(guide, self._from_labels(guide, filled, labels), labels).means
            filled = np.where(missing, means, filled)
        return self._from_labels(self.mixture, filled, labels)

    def make(
        self, number: int, rng: np.random.Generator, n_groups: int | None = None
    ) -> Parameters:
        """The start of this number in a fixed cycle of kinds, largest component first."""
        n_groups = min(n_groups or self.mixture.n_components, len(self.values))
        (sphered, plain), n_rows = self._views, len(self.values)
        kind = number % 10
        if kind == 2:
            labels = rng.permutation(n_rows) % n_groups
        elif kind in (4, 8):  # slices across a random direction, equal or roughly so
            ranks = np.argsort(np.argsort(plain @ rng.standard_normal(plain.shape[1])))
            shares = rng.dirichlet(np.full(n_groups, 1e4 if kind == 4 else 3.0))
            labels = np.searchsorted(np.cumsum(shares)[:-1] * n_rows, ranks)
        else:
            labels = k_means(sphered if kind % 2 else plain, n_groups, 0 if kind == 6 else 10, rng)
        by_size = np.argsort(-np.bincount(labels, minlength=n_groups), kind="stable")
        return self._from_labels(self.mixture, self.filled, np.argsort(by_size)[labels])
