"""What papers report of a fit's classes: how well they are told apart, and what marks each one."""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

from mixmodels.arrays import Array
from mixmodels.kernels.records import Rows
from mixmodels.results.fitted import Fitted
from mixmodels.results.predictor import Predictor
from mixmodels.tables.kinds import Discrete
from mixmodels.tables.patterns import ungroup

# The levels of an ordinal or nominal column have no closed form in every family. So each component
# simulates this many rows under each of so many draws, for an error under 0.002.
_SIMULATED_ROWS = 500
_SIMULATED_DRAWS = 200


class Separation(NamedTuple):
    """Sums over the rows, each of which counts as much as its sample weight."""

    assigned: Array  # (K, K): by most probable component, the responsibilities of each component
    entropy: float  # of the responsibilities

    @property
    def relative_entropy(self) -> float:
        n_components = len(self.assigned)
        if n_components == 1:
            return 1.0
        return float(1 - self.entropy / (self.assigned.sum() * np.log(n_components)))


def _separation_sums(predictor: Predictor, rows: Rows) -> Array:
    cells = ungroup(rows)
    shares = predictor.average(cells).responsibilities
    is_assigned = shares.argmax(1)[:, None] == np.arange(shares.shape[1])
    weights = cells.row_weights
    assigned = (is_assigned.T * weights) @ shares
    return np.append(assigned, -weights @ xlogy(shares, shares).sum(1))


def separation(fitted: Fitted) -> Separation:
    """How well the fitted rows' components are told apart."""
    predictor = fitted.predictor(None, aligned=True)
    sums = fitted.dataset.source.total(partial(_separation_sums, predictor))
    return Separation(sums[:-1].reshape(fitted.mixture.n_components, -1), sums[-1])


def classification_table(assigned: Array) -> pd.DataFrame:
    n_components = len(assigned)
    with np.errstate(invalid="ignore"):  # a component may be no row's most probable
        shares = assigned / assigned.sum(1, keepdims=True)
    return pd.DataFrame(
        shares,
        pd.RangeIndex(n_components, name="most probable"),
        pd.RangeIndex(n_components, name="component"),
    )


def _simulated_levels(fitted: Fitted) -> dict[Discrete, Array]:
    """For each ordinal or nominal column, the probabilities (levels, K) of its levels."""
    mixture = fitted.mixture
    n_components = mixture.n_components
    counts = {
        column: np.zeros((len(column.levels), n_components)) for column in mixture.layout.discrete
    }
    if not counts:
        return {}
    rng = np.random.default_rng(0)
    latents = mixture.new_latents(mixture.layout.blank(n_components * _SIMULATED_ROWS).codes)
    latents.labels[:] = np.arange(n_components).repeat(_SIMULATED_ROWS)
    for params in fitted.some_draws(_SIMULATED_DRAWS, aligned=True):
        mixture.family.simulate(params, latents, rng)
        for column, table in counts.items():
            np.add.at(table, (column.index(latents.completed[:, column.span]), latents.labels), 1)
    return {column: table / table.sum(0) for column, table in counts.items()}


def item_probabilities(fitted: Fitted) -> pd.DataFrame:
    """The probability of each level in each component, averaged over any draws."""
    mixture = fitted.mixture
    by_position: dict[int, tuple[Hashable, pd.Index, Array]] = {}
    for column in mixture.categorical.features:
        shares = mixture.categorical.probabilities(fitted.aligned.params, column).mean((0, 1))
        by_position[column.position] = column.label, column.levels, shares.T
    for discrete, shares in _simulated_levels(fitted).items():
        order = discrete.levels.get_indexer(discrete.public_levels)
        by_position[discrete.position] = discrete.label, discrete.public_levels, shares[order]
    items = [by_position[position] for position in sorted(by_position)]
    labels = [label for label, levels, _ in items for _ in levels]
    every_level = pd.Index([level for _, levels, _ in items for level in levels], dtype=object)
    index = pd.MultiIndex.from_arrays([labels, every_level], names=["column", "level"])
    values = np.vstack([np.zeros((0, mixture.n_components)), *(shares for *_, shares in items)])
    return pd.DataFrame(values, index, pd.RangeIndex(mixture.n_components, name="component"))
