"""Rubin's (1987) rules, with Barnard and Rubin's (1999) degrees of freedom."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from mixmodels.arrays import Array


def _unpack(result: Any) -> tuple[pd.Series, Array, float | None]:
    """Estimates, their variances, and the complete-data degrees of freedom if known."""
    if hasattr(result, "params") and hasattr(result, "bse"):
        estimates, variances = result.params, np.asarray(result.bse) ** 2
        df = getattr(result, "df_resid", None)
    elif isinstance(result, tuple | list) and len(result) == 2:
        (estimates, variances), df = result, None
        if isinstance(estimates, pd.Series) and isinstance(variances, pd.Series):
            variances = variances.reindex(estimates.index)
    else:
        raise TypeError(
            "The analysis must return a fitted statsmodels result or a pair (estimates, "
            f"variances), not a {type(result).__name__}."
        )
    estimates = pd.Series(
        estimates if isinstance(estimates, pd.Series) else np.atleast_1d(estimates)
    )
    variances = np.atleast_1d(np.asarray(variances, float))
    variances = np.diag(variances) if variances.ndim == 2 else variances
    if variances.shape != estimates.shape or (variances < 0).any():
        raise ValueError(
            f"The analysis gave {len(estimates)} estimates with variances {variances}. Each "
            "estimate needs one variance, which cannot be negative."
        )
    return estimates.astype(float), variances, df


def pool_results(
    results: Sequence[Any], n_rows: float, df: float | None, level: float
) -> pd.DataFrame:
    m = len(results)
    if m < 2:
        raise ValueError("Pooling needs at least two imputations.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not be {level}.")
    series, variances, own_dfs = zip(*map(_unpack, results), strict=True)
    terms = series[0].index
    if not all(each.index.equals(terms) for each in series):
        raise ValueError(
            "The analysis must give the same terms, in the same order, for each table."
        )
    complete_df = df or own_dfs[0] or max(n_rows - len(terms), 1)
    estimates = np.array(series)
    estimate, between = estimates.mean(0), (1 + 1 / m) * estimates.var(0, ddof=1)
    total = np.mean(variances, axis=0) + between
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(total > 0, between / total, 0.0)  # of the variance, due to missing cells
        observed_df = (1 - 2 / (complete_df + 3)) * complete_df * (1 - share)
        pooled_df = 1 / (share**2 / (m - 1) + 1 / observed_df)
        error = np.sqrt(total)
        reach = stdtrit(pooled_df, (1 + level) / 2) * error
        p_value = 2 * stdtr(pooled_df, -np.abs(estimate / error))
    columns = {
        "estimate": estimate,
        "std_error": error,
        "df": pooled_df,
        "ci_low": estimate - reach,
        "ci_high": estimate + reach,
        "p_value": p_value,
        "fmi": share + (1 - share) * 2 / (pooled_df + 3),
    }
    return pd.DataFrame(columns, index=terms)
