"""Reading what an analysis returns: its estimates, their covariance and its degrees of freedom."""

import re
from collections.abc import Hashable, Sequence
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixmodels.arrays import Array

_WITHIN_FACTOR = r"(?:(?!\]:).)*"  # "]:" ends one factor of an interaction


class Analysis(NamedTuple):
    estimates: pd.Series
    covariance: Array  # NaN where it is not known
    df: float | None = None  # that complete data would give
    names: Sequence[Hashable] = ()  # of estimates that came as a bare array


def _flat(values: Any) -> pd.Series:
    """A table has a column of terms for each outcome."""
    if np.ndim(values) != 2:
        return values if isinstance(values, pd.Series) else pd.Series(np.atleast_1d(values))
    table = pd.DataFrame(values)
    terms = pd.MultiIndex.from_product([table.columns, table.index], names=["outcome", "term"])
    return pd.Series(table.to_numpy().ravel("F"), terms)


def _from_variances(variances: Array) -> Array:
    return np.where(np.eye(len(variances), dtype=bool), variances, np.nan)


def _places(labels: pd.Index, terms: pd.Index) -> Any:
    """Where each term stands among `labels`: by name if both have names, and else by position."""
    if labels.equals(terms) or any(
        each.equals(pd.RangeIndex(len(each))) for each in (labels, terms)
    ):
        is_shuffled = labels.is_unique and set(labels) == set(terms)
        return labels.get_indexer(terms) if is_shuffled else slice(None)
    if not labels.is_unique or not terms.isin(labels).all():
        raise ValueError(
            f"The analysis gave estimates of {list(terms)}, but variances of {list(labels)}. "
            "Their names must agree."
        )
    return labels.get_indexer(terms)


def _read_pair(estimates: Any, variances: Any) -> Analysis:
    if np.ndim(estimates) == 2 and np.shape(variances) == np.shape(estimates):
        variances = _flat(variances)
    estimates = _flat(estimates)
    if isinstance(variances, pd.Series | pd.DataFrame):
        variances = variances.iloc[tuple(_places(axis, estimates.index) for axis in variances.axes)]
    variances = np.atleast_1d(np.asarray(variances, float))
    covariance = _from_variances(variances) if variances.ndim == 1 else variances
    if covariance.shape != (len(estimates),) * 2 or (covariance.diagonal() < 0).any():
        raise ValueError(
            f"The analysis gave {len(estimates)} estimates with variances {variances}. Each "
            "estimate needs one variance, which cannot be negative."
        )
    return Analysis(estimates.astype(float), covariance)


def _covariance(result: Any, variances: Array) -> Array:
    """`cov_params`, if it is the matrix behind `bse`. A table's may run down it or across it."""
    places = np.arange(len(variances))
    if callable(getattr(result, "cov_params", None)):
        matrix = np.atleast_2d(result.cov_params())
        for order in (places, places.reshape(np.shape(result.params)).ravel("F")):
            if len(matrix) == len(order) and np.allclose(
                matrix.diagonal()[order], variances, 1e-6, 0, equal_nan=True
            ):
                return matrix[np.ix_(order, order)]
    return _from_variances(variances)


def _read_result(result: Any) -> Analysis:
    estimates, model = _flat(result.params).astype(float), getattr(result, "model", None)
    covariance = _covariance(result, _flat(result.bse).to_numpy(float) ** 2)
    df = getattr(result, "df_resid_inference", None) or getattr(result, "df_resid", None)
    if model is not None and hasattr(model, "surv"):  # a Cox model learns from its events alone
        df = max(np.sum(model.status) - len(estimates), 1)
        df = df if model.groups is None else min(df, len(np.unique(model.groups)) - 1)
    if hasattr(result, "fe_params"):
        # A mixed model's variances are relative to the residual's, and far from normal.
        is_variance = np.arange(len(estimates)) >= len(result.fe_params)
        estimates = estimates * np.where(is_variance, result.scale, 1.0)
        covariance = np.where(is_variance | is_variance[:, None], np.nan, covariance)
    return Analysis(estimates, covariance, df, getattr(model, "exog_names", None) or ())


def _read(result: Any) -> Analysis:
    if hasattr(result, "params") and hasattr(result, "bse"):
        return _read_result(result)
    if isinstance(result, tuple | list) and len(result) == 2:
        return _read_pair(*result)
    raise TypeError(
        "The analysis must return a fitted statsmodels result or a pair (estimates, "
        f"variances), not a {type(result).__name__}."
    )


def read_analyses(results: Sequence[Any]) -> tuple[Analysis, Array, Array]:
    """The first, and in its order all the estimates (m, k) and covariances (m, k, k)."""
    if len(results) < 2:
        raise ValueError("Pooling needs at least two imputations.")
    analyses, estimates, covariances = [_read(each) for each in results], [], []
    terms = analyses[0].estimates.index
    for own, covariance, *_ in analyses:
        if len(own) != len(terms) or set(own.index) != set(terms):
            raise ValueError(
                "The analysis must give the same terms for each table, but gave "
                f"{list(terms)} and {list(own.index)}."
            )
        order = _places(own.index, terms)
        estimates.append(own.to_numpy()[order])
        covariances.append(covariance[order][:, order])
    return analyses[0], np.array(estimates), np.array(covariances)


def _factor_pattern(name: str) -> str:
    """How a formula names a factor's columns: `job[T.clerk]`, `C(job)[T.2]`, `Q("a job")[T.x]`."""
    plain = rf"(?:{re.escape(name)}|Q\(['\"]{re.escape(name)}['\"]\))"
    return rf"(?:{plain}|C\({plain}(?:,{_WITHIN_FACTOR})?\))(?:\[{_WITHIN_FACTOR}\])?"


def places_of(term: Hashable, analysis: Analysis) -> list[int]:
    """The estimates that a name stands for: itself, or a factor's levels, in every outcome."""
    labels = list(analysis.estimates.index)
    names = [label[-1] if isinstance(label, tuple) else label for label in labels]
    if len(analysis.names) and all(isinstance(name, int) for name in names):
        names = [analysis.names[at] if at < len(analysis.names) else at for at in names]
    found = [at for at, pair in enumerate(zip(labels, names, strict=True)) if term in pair]
    if not found and isinstance(term, str):
        whole = term.replace(" ", "")
        orders = [(whole,), *permutations(whole.split(":"))]
        pattern = "|".join(":".join(map(_factor_pattern, order)) for order in orders)
        found = [
            at for at, name in enumerate(names) if re.fullmatch(pattern, str(name).replace(" ", ""))
        ]
    if not found:
        raise ValueError(f"The analysis has no term {term!r}. It has {list(dict.fromkeys(names))}.")
    return found
