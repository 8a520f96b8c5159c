"""The mean of an outside variable in each component, corrected for misclassification.

This is the BCH method (Bolck, Croon and Hagenaars, 2004; Vermunt, 2010). Assign each row to its
most probable component. Let D[t, s] be the chance that a row of component t is assigned to s. A row
that is assigned to s then counts towards component t with the weight inv(D)[s, t]. Some of these
weights are negative, and take out the rows that were assigned wrongly.

The covariance of the means has two parts. One is the sandwich estimate for a fixed D. The other is
the spread of the means over draws of the mixture's parameters, each of which gives another D.

Rows are assigned by their modelled cells alone. An assignment that also used the covariates would
be related to any outcome that is, and the correction would then be wrong.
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
# A draw whose D is nearly singular gives wild means, which would decide their variance. So this
# share of the draws at each end is pulled in. That leaves a normal with the second share of its
# own.
_WINSORISED_SHARE = 0.05
_WINSORISED_VARIANCE = 0.831


def _as_outcomes(values: Any, fitted: Fitted) -> tuple[Array, pd.Index | None]:
    """The numbers (n, 1), or an indicator (n, levels) for each level, with NaN where missing."""
    frame = fitted.dataset.table.frame
    if isinstance(values, Hashable) and not isinstance(values, tuple) and values in frame.columns:
        values = frame[values]
    column = one_for_each_row(values, frame, "values")
    _check_outside(column, fitted)
    levels = levels_of(column)
    if len(levels) == 1:
        raise DataError("The values are all the same, so there is nothing to compare.")
    if holds_numbers(column):
        return finite_numbers(column, "values")[:, None], None
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise DataError(
            f"The values have {len(levels)} levels. Give numbers, or from 2 to {_MOST_LEVELS} "
            "levels."
        )
    codes, seen = factorize(column)
    indicators = levels.get_indexer(seen)[codes][:, None] == np.arange(len(levels))
    return np.where(codes[:, None] < 0, np.nan, indicators), levels


def _misclassification(shares: Array, assigned: Array, weights: Array) -> Array:
    """D, from the rows' responsibilities `shares` (n, K)."""
    joint = (shares.T * weights) @ np.eye(shares.shape[1])[assigned]
    return joint / np.maximum(joint.sum(1, keepdims=True), 1e-300)


def _check_comparable(chances: Array, n_seen: Array) -> None:
    """`n_seen` (K,) counts the rows with an outcome that are assigned to each component."""
    if np.linalg.cond(chances) > _WORST_CONDITION:
        raise DataError(
            "The components cannot be told apart well enough to compare them: one of them may be "
            "no row's most probable. Fit fewer components."
        )
    if n_seen.min() < 2:
        raise DataError(
            f"The values are observed in fewer than two rows of component {n_seen.argmin()}, so "
            "the components cannot be compared on them."
        )


def _check_outside(column: pd.Series, fitted: Fitted) -> None:
    """Refuse one of the model's own columns."""
    frame = fitted.dataset.table.frame
    for modelled in fitted.mixture.layout.modelled:
        if column.name == modelled.label and column.equals(frame.iloc[:, modelled.position]):
            raise DataError(
                f"Column {modelled.label!r} helps to define the components, so it cannot test "
                "them. For its values in each, see summary()."
            )


def _robust_covariance(draws: Array) -> Array:
    lower, upper = np.quantile(draws, [_WINSORISED_SHARE, 1 - _WINSORISED_SHARE], axis=0)
    return np.cov(draws.clip(lower, upper).T) / _WINSORISED_VARIANCE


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
    outcomes, levels = _as_outcomes(values, fitted)
    is_seen = ~np.isnan(outcomes[:, 0])
    outcomes = outcomes[is_seen]
    cells = fitted.dataset.cells
    cells = cells._replace(covariates=cells.covariates[:, :0])
    shares = fitted.predictor(table, aligned=True).average(cells).responsibilities
    assigned = shares.argmax(1)
    weights = cells.row_weights
    n_seen = np.bincount(assigned[is_seen], weights[is_seen] > 0, mixture.n_components)

    def means_under(shares: Array) -> tuple[Array, Array]:
        """The means (K, outcomes), and the part (rows, K) of each row's one unit of weight."""
        corrections = np.linalg.pinv(_misclassification(shares, assigned, weights))[
            assigned[is_seen]
        ]
        parts = corrections / (weights[is_seen] @ corrections)
        return (parts.T * weights[is_seen]) @ outcomes, parts

    _check_comparable(_misclassification(shares, assigned, weights), n_seen)
    means, parts = means_under(shares)
    influences = (parts[:, :, None] * (outcomes[:, None] - means)).reshape(len(outcomes), -1)
    covariance = (influences.T * weights[is_seen]) @ influences
    by_draw = []
    for params in draws():
        predictor = Predictor(mixture, [params], mixture.layout, mixture.has_exact_density)
        by_draw.append(means_under(predictor.average(cells).responsibilities)[0].ravel())
    covariance += _robust_covariance(np.array(by_draw))

    index: pd.Index = pd.RangeIndex(mixture.n_components, name="component")
    if levels is not None:
        index = pd.MultiIndex.from_product([index, levels], names=["component", "level"])
    result = pd.DataFrame({"mean": means.ravel(), "std_error": np.sqrt(np.diag(covariance))}, index)
    result.attrs["p_value"] = _p_value(means, covariance, 1 if levels is None else len(levels) - 1)
    return result
