"""The papers' measures of error."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from mixmodels.arrays import Array


def imputation_errors(filled: Array, truth: Array, table: Array) -> dict[str, float]:
    hidden = np.isnan(table)
    gaps = np.abs(filled - truth)[hidden]
    return {
        "MAE": gaps.mean(),
        "MARE": (gaps / np.abs(truth[hidden])).mean(),
        "RMSE": np.sqrt((gaps**2).mean()),
    }


def misclassified(found: Any, groups: Any) -> float:
    """In percent, under the best matching of components to groups."""
    counts = pd.crosstab(np.asarray(found), np.asarray(groups)).to_numpy()
    return 100 * (1 - counts[linear_sum_assignment(counts, maximize=True)].sum() / counts.sum())


def mean_imputed(table: Array) -> Array:
    return np.where(np.isnan(table), np.nanmean(table, 0), table)
