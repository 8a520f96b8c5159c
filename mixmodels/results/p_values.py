"""Refusing a test's result, whose (statistic, p-value) would pass for (estimate, variance)."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

_P_VALUE_NAMES = ("pvalue", "p_value", "pval", "p_val")
# How closely a pair must match a z test. It allows for rounding, but hardly for coincidence.
_Z_TEST_TOLERANCE = 1e-12
_REMEDY = (
    "Return an estimate and its squared standard error, as in (x.mean(), x.sem() ** 2). To compare "
    "groups, return a regression such as smf.ols('y ~ group', table).fit(), and use pool or test."
)


def _has_p_value(result: Any) -> bool:
    if isinstance(result, pd.Series | pd.DataFrame):  # whose labels pass for attributes
        return False
    return any(hasattr(result, name) for name in _P_VALUE_NAMES)


def _is_scipy_tuple(result: Any) -> bool:
    """SciPy's tuples hold tests, intervals, lines and the like, but never (estimate, variance)."""
    return isinstance(result, tuple) and type(result).__module__.startswith("scipy.")


def _is_z_test(statistic: Any, p_value: Any) -> bool:
    """statsmodels' z tests give a plain tuple, whose second number follows from its first."""
    if not (isinstance(statistic, Real) and isinstance(p_value, Real)):
        return False
    if float(p_value) in (0.0, 0.5, 1.0):  # round enough to be a variance by chance
        return False
    tail = ndtr(-abs(float(statistic)))
    possible = [tail, 1 - tail, 2 * tail]  # one-sided in either direction, and two-sided
    return bool(np.isclose(float(p_value), possible, rtol=_Z_TEST_TOLERANCE, atol=0).any())


def refuse_test_result(result: Any) -> None:
    """Raise a TypeError if `result` is recognisably a test's, or a pair that holds one."""
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    parts = [result]
    if is_pair:
        parts.extend(result)
    for part in parts:
        if _has_p_value(part) or _is_scipy_tuple(part):
            raise TypeError(
                f"The analysis gave a {type(part).__name__}, which is not (estimate, variance). "
                f"Rubin's rules cannot pool a test's statistic and p-value. {_REMEDY}"
            )
    if is_pair and _is_z_test(*result):
        raise TypeError(
            "The analysis gave a z test's statistic and p-value, which Rubin's rules cannot pool "
            f"as (estimate, variance). {_REMEDY}"
        )
