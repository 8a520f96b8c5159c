"""Pooling analyses: Rubin's (1987) rules for each term, and tests of several terms at once."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, stdtr, stdtrit

from mixmodels.arrays import Array
from mixmodels.results.analyses import Analysis, read_analyses
from mixmodels.results.terms import places_of


def _complete_df(first: Analysis, n_rows: float, df: float | None) -> Array:
    """For each estimate."""
    if df is not None and df < 0:
        raise ValueError(f"df must be positive, not {df}.")
    if not df and first.df is not None:
        return first.df
    n_estimates = len(first.estimates)
    return np.full(n_estimates, df or max(n_rows - n_estimates, 1), float)


def _observed_df(complete_df: Any) -> Any:
    return (1 - 2 / (complete_df + 3)) * complete_df


def pool_results(
    results: Sequence[Any], n_rows: float, df: float | None, level: float
) -> pd.DataFrame:
    """The degrees of freedom are Barnard and Rubin's (1999)."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not be {level}.")
    (first, estimates, covariances), m = read_analyses(results), len(results)
    estimate, between = estimates.mean(0), (1 + 1 / m) * estimates.var(0, ddof=1)
    total = covariances.mean(0).diagonal() + between
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(total == 0, 0.0, between / total)  # of the variance, due to missing cells
        observed_df = _observed_df(_complete_df(first, n_rows, df)) * (1 - share)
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
    return pd.DataFrame({**columns, **first.name_columns}, index=first.estimates.index)


def _reiter_df(r: float, t: int, complete_df: float) -> float:
    """Reiter (2007), equations 1 and 2, for t = terms x (imputations - 1).

    His expansion needs t >= 4 and a few more complete-data degrees of freedom. Elsewhere it is NaN.
    """
    a = r * t / max(t - 2, 1)
    c1, c2 = _observed_df(complete_df) - np.array([2, 4]) * (1 + a)
    if t < 4 or not 0 < c2 < np.inf:
        return np.nan
    series = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
    series += 4 / (c2 * c1) + 16 * c1 / c2**3 + 8 / c2**2
    return 4 + 1 / (1 / c2 + a**2 * series / (t - 4))


def _d1(estimates: Array, covariances: Array, complete_df: float) -> tuple[float, float, float]:
    """Li, Raghunathan and Rubin (1991): the statistic, its second degrees of freedom, and `riv`."""
    (m, k), mean, precision = estimates.shape, estimates.mean(0), np.linalg.inv(covariances.mean(0))
    away, t = estimates - mean, k * (m - 1)
    r = (1 + 1 / m) * np.sum(away @ precision * away) / t
    if np.isnan(df := _reiter_df(r, t, complete_df)):
        large = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
        large = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2 if t > 4 else large
        df = 1 / (1 / large + (1 + r) / _observed_df(complete_df))  # as Barnard and Rubin combine
    return mean @ precision @ mean / (k * (1 + r)), df, r


def _d2(estimates: Array, covariances: Array, complete_df: float) -> tuple[float, float, float]:
    """Li, Meng, Raghunathan and Rubin (1991), which assumes a large sample."""
    m, k = estimates.shape
    walds = (estimates * np.linalg.solve(covariances, estimates[..., None])[..., 0]).sum(1)
    r = (1 + 1 / m) * np.sqrt(walds).var(ddof=1)
    statistic = (walds.mean() / k - (m + 1) / (m - 1) * r) / (1 + r)
    return statistic, k ** (-3 / m) * (m - 1) * (1 + 1 / r) ** 2, r


JOINT_TESTS = {"D1": _d1, "D2": _d2}


def joint_test(
    results: Sequence[Any], terms: Sequence[Hashable], method: str, n_rows: float, df: float | None
) -> pd.Series:
    first, estimates, covariances = read_analyses(results)
    labels = list(first.estimates.index)
    places = sorted(
        {at for term in terms for at in places_of(term, labels, first.names, first.design)}
    )
    estimates, covariances = estimates[:, places], covariances[:, places][:, :, places]
    names, k = list(first.estimates.index[places]), len(places)
    if not (np.isfinite(covariances).all() and np.isfinite(estimates).all()):
        raise ValueError(
            f"Testing {names} needs their estimates and their whole covariance matrix, which the "
            "analysis did not give. A pair must be (estimates, covariance), and a mixed model's "
            "variances cannot be tested."
        )
    sds = np.sqrt(covariances.mean(0).diagonal()) + 1e-300
    estimates, covariances = estimates / sds, covariances / sds / sds[:, None]
    if np.linalg.eigvalsh(covariances).min() < 1e-12:
        raise ValueError(f"The covariance of {names} is singular. Leave out a redundant term.")
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic, df2, r = JOINT_TESTS[method](
            estimates, covariances, _complete_df(first, n_rows, df)[places].min()
        )
    size = max(statistic, 0.0)
    p_value = fdtrc(k, df2, size) if df2 < 1e9 else chdtrc(k, k * size)
    found = {"statistic": statistic, "df1": k, "df2": df2, "p_value": p_value, "riv": r}
    return pd.Series(found, dtype=float, name=method)
