"""The degrees of freedom that a statsmodels result would have if its table were complete.

Its `df_resid` counts rows. That is too many where the information lies in events or in clusters.
"""

from typing import Any

import numpy as np

from mixmodels.arrays import Array

# A column lies in a span if its residual is this small beside its own size: rounding error.
_SPAN_TOLERANCE = 1e-8


def _lies_in_span(columns: Array, basis: Array) -> Array:
    """For each of `columns`, whether it is a linear combination of those of `basis`."""
    residuals = columns - basis @ np.linalg.lstsq(basis, columns)[0]
    return np.linalg.norm(residuals, axis=0) <= _SPAN_TOLERANCE * np.linalg.norm(columns, axis=0)


def _mixed_model_df(model: Any, residual_df: float) -> Array:
    """The degrees of freedom of each fixed effect, by a between-within rule.

    If the random effects can mimic a column in every group, only differences between groups inform
    its coefficient. That holds for the intercept, a group's covariate, and a slope that is random.
    """
    is_between = np.ones(model.k_fe, bool)
    is_constant = np.ones(model.k_fe, bool)
    for fixed, random in zip(model.exog_li, model.exog_re_li, strict=True):
        is_between &= _lies_in_span(fixed, random)
        is_constant &= _lies_in_span(fixed, np.ones((len(fixed), 1)))
    between_df = max(model.n_groups - max(is_constant.sum(), 1), 1)
    return np.where(is_between, min(between_df, residual_df), residual_df)


def complete_df(result: Any, n_estimates: int) -> Array | None:
    """One number for each estimate, or None if the result does not say."""
    model: Any = getattr(result, "model", None)
    is_cox = hasattr(model, "surv")
    is_gee = hasattr(model, "cov_struct")
    # With clustered errors, statsmodels sets `df_resid_inference` to the clusters less one.
    df = getattr(result, "df_resid_inference", None) or getattr(result, "df_resid", None)
    if is_cox:  # a Cox model learns from its events alone
        df = max(np.sum(model.status) - n_estimates, 1)
    if not df:
        return None

    if (is_cox or is_gee) and model.groups is not None:
        df = min(df, max(len(np.unique(model.groups)) - 1, 1))
    by_estimate = np.full(n_estimates, float(df))
    is_mixed_model = hasattr(result, "fe_params")
    if is_mixed_model and model.k_re and model.n_groups > 1:
        by_estimate[: model.k_fe] = _mixed_model_df(model, df)
    return by_estimate
