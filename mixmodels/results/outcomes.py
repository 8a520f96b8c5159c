"""The mean of an outside variable in each component, corrected for misclassification.

This is the BCH method (Bolck, Croon and Hagenaars, 2004; Vermunt, 2010). Assign each row to its
most probable component. Let D[t, s] be the chance that a row of component t is assigned to s. A row
that is assigned to s then counts towards component t with the weight inv(D)[s, t]. Some of these
weights are negative, and take out the rows that were assigned wrongly.

The covariance of the means has two parts. One is the sandwich estimate for a fixed D. The other is
the spread of the means over draws of the mixture's parameters, each of which gives another D.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2

from mixmodels.arrays import Array, Parameters
from mixmodels.errors import DataError
from mixmodels.results.fitted import Fitted
from mixmodels.results.predictor import Predictor
from mixmodels.tables.detection import factorize, finite_numbers, holds_numbers, levels_of
from mixmodels.tables.row_values import one_for_each_row

_MOST_LEVELS = 100
# D is taken as singular if its condition number exceeds this.
_WORST_CONDITION = 1e6


def _as_outcomes(values: Any, frame: pd.DataFrame) -> tuple[Array, pd.Index | None]:
    """The numbers (n, 1), or an indicator (n, levels) for each level, with NaN where missing."""
    if isinstance(values, Hashable) and not isinstance(values, tuple) and values in frame.columns:
        values = frame[values]
    column = one_for_each_row(values, frame, "values")
    if holds_numbers(column):
        return finite_numbers(column, "values")[:, None], None
    levels = levels_of(column)
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise DataError(
            f"The values have {len(levels)} levels. Give numbers, or from 2 to {_MOST_LEVELS} "
            "levels."
        )
    codes, seen = factorize(column)
    indicators = levels.get_indexer(seen)[codes][:, None] == np.arange(len(levels))
    return np.where(codes[:, None] < 0, np.nan, indicators), levels


def _corrections(shares: Array, assigned: Array, weights: Array) -> Array:
    """(n, K): how much each row counts towards each component, before its sample weight."""
    joint = (shares.T * weights) @ np.eye(shares.shape[1])[assigned]
    chances = joint / np.maximum(joint.sum(1, keepdims=True), 1e-300)
    if np.linalg.cond(chances) > _WORST_CONDITION:
        raise DataError(
            "The components cannot be told apart well enough to compare them: one of them may be "
            "no row's most probable. Fit fewer components."
        )
    return np.linalg.inv(chances)[assigned]


def _p_value(means: Array, covariance: Array, n_free: int) -> float:
    """Of Wald's test that all components have the same `means` (K, outcomes).

    Only the first `n_free` outcomes are compared, since the shares of levels add up to one.
    """
    n_components, n_outcomes = means.shape
    if n_components == 1:
        return np.nan
    contrasts = np.kron(np.diff(np.eye(n_components), axis=0), np.eye(n_outcomes)[:n_free])
    differences = contrasts @ means.ravel()
    precision = np.linalg.pinv(contrasts @ covariance @ contrasts.T, hermitian=True)
    return float(chi2.sf(differences @ precision @ differences, len(differences)))


def outcome_means(
    fitted: Fitted, values: Any, draws: Callable[[], Sequence[Parameters]]
) -> pd.DataFrame:
    """`draws` gives some that carry the parameters' uncertainty, with their labels aligned."""
    mixture = fitted.mixture
    table = fitted.dataset.table
    outcomes, levels = _as_outcomes(values, table.frame)
    is_seen = ~np.isnan(outcomes[:, 0])
    outcomes = outcomes[is_seen]
    cells = fitted.dataset.cells
    shares = fitted.predictor(table, aligned=True).average(cells).responsibilities
    assigned = shares.argmax(1)
    weights = cells.row_weights
    n_seen = np.bincount(assigned[is_seen], weights[is_seen] > 0, mixture.n_components)

    def means_under(shares: Array) -> tuple[Array, Array]:
        """The means (K, outcomes), and the part (rows, K) of each row's one unit of weight."""
        corrections = _corrections(shares, assigned, weights)[is_seen]
        parts = corrections / (weights[is_seen] @ corrections)
        return (parts.T * weights[is_seen]) @ outcomes, parts

    _corrections(shares, assigned, weights)  # this refusal names the cause better than the next
    if n_seen.min() < 2:
        raise DataError(
            f"The values are observed in fewer than two rows of component {n_seen.argmin()}, so "
            "the components cannot be compared on them."
        )
    means, parts = means_under(shares)
    influences = (parts[:, :, None] * (outcomes[:, None] - means)).reshape(len(outcomes), -1)
    covariance = (influences.T * weights[is_seen]) @ influences
    by_draw = []
    for params in draws():
        predictor = Predictor(mixture, [params], mixture.layout, mixture.has_exact_density)
        by_draw.append(means_under(predictor.average(cells).responsibilities)[0].ravel())
    covariance += np.cov(np.transpose(by_draw))

    index: pd.Index = pd.RangeIndex(mixture.n_components, name="component")
    if levels is not None:
        index = pd.MultiIndex.from_product([index, levels], names=["component", "level"])
    result = pd.DataFrame({"mean": means.ravel(), "std_error": np.sqrt(np.diag(covariance))}, index)
    result.attrs["p_value"] = _p_value(means, covariance, 1 if levels is None else len(levels) - 1)
    return result
