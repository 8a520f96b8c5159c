"""How an analysis depends on the assumption that cells are missing at random."""

from collections.abc import Callable, Hashable, Iterable
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Data, Seed
from mixmodels.errors import DataError, check_count
from mixmodels.imputation.fitting import fit_default
from mixmodels.imputation.shifts import Shift, check_amounts
from mixmodels.imputation.task import read_task
from mixmodels.inference.progress import progress_bar
from mixmodels.results.imputations import draw_imputations
from mixmodels.tables.options import column_positions


def sensitivity(
    data: Data,
    analysis: Callable[[Any], Any],
    column: Hashable,
    shifts: Iterable[float],
    *,
    m: int = 20,
    df: float | None = None,
    level: float = 0.95,
    progressbar: bool = True,
    random_seed: Seed = None,
    **options: Any,
) -> pd.DataFrame:
    """Pool an analysis under each of several shifts of one column's imputed values.

    The imputer is fitted once, and every shift uses the same random numbers.

    Parameters
    ----------
    data : table
    analysis : function
        From a table to a statsmodels result, or to a pair (estimates, variances).
    column : label
    shifts : list of float
        In a number's units, and for a flag or a rating in the log odds of the higher values. Zero
        is missing at random.
    m : int
        How many tables, for each shift.
    df, level : float, optional
        As in `Imputations.pool`.
    progressbar : bool
        Show one for long work.
    random_seed : int or Generator, optional
    **options
        Those of `impute`, such as `bounds=` and `groups=`.

    Returns
    -------
    DataFrame
        The columns of `Imputations.pool`, by shift and term.

    Examples
    --------
    >>> def mean(table):
    ...     return table[["Ozone"]].mean(), table[["Ozone"]].sem() ** 2
    >>> data = mm.datasets.load("airquality")
    >>> found = mm.sensitivity(data, mean, column="Ozone", shifts=[0, 20], m=5, random_seed=1)
    >>> print(found["estimate"].diff().iloc[1].round(2))  # 37 of 153 values are missing
    4.84
    """
    if not isinstance(shifts, Iterable) or not (grid := list(dict.fromkeys(shifts))):
        raise DataError(f"shifts= takes a list of numbers, such as [-1, 0, 1], not {shifts!r}.")
    check_amounts(dict(enumerate(grid)))
    m, rng = check_count("m", m, least=2), np.random.default_rng(random_seed)
    task, pooled = read_task(data, **options), {}
    column_positions(task.dataset.table.frame, [column], "column=")
    imputer = fit_default(task, rng, m, progressbar=progressbar)
    in_log_odds = Shift.of(imputer.structure, column, 0.0).in_log_odds
    with progress_bar("Pooling", len(grid), "shift", progressbar) as bar:
        for amount in grid:
            shifted = imputer.shifted({column: amount})
            tables = draw_imputations(shifted, task.dataset.data, deepcopy(rng))
            pooled[amount] = tables.pool(analysis, df=df, level=level)
            bar.update()
    found = pd.concat(pooled, names=["shift"])
    found.index.names = [*found.index.names[:-1], "term"]
    found.attrs = {"column": str(column), "in_log_odds": in_log_odds}
    return found
