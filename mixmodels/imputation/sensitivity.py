"""How an analysis depends on the assumption that cells are missing at random."""

from collections.abc import Callable, Hashable, Iterable
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Data, Seed
from mixmodels.errors import DataError, check_count
from mixmodels.imputation.answering import drawers, shifted
from mixmodels.imputation.fitting import fit_task
from mixmodels.imputation.shifts import Shift, check_amounts
from mixmodels.imputation.task import read_task
from mixmodels.inference.progress import progress_bar
from mixmodels.results.imputations import Imputations, draw_tables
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
    >>> pooled = mm.sensitivity(data, mean, column="Ozone", shifts=[0, 20], m=5, random_seed=1)
    >>> print(pooled["estimate"].diff().iloc[1].round(2))  # 37 of 153 values are missing
    4.84
    """
    if not isinstance(shifts, Iterable) or not (grid := list(dict.fromkeys(shifts))):
        raise DataError(f"shifts= takes a list of numbers, such as [-1, 0, 1], not {shifts!r}.")
    check_amounts(dict(enumerate(grid)))
    m = check_count("m", m, least=2)
    rng = np.random.default_rng(random_seed)
    task = read_task(data, **options)
    rows = task.dataset.data
    column_positions(task.dataset.table.frame, [column], "column=")
    fit = fit_task(task, rng, m=m, progressbar=progressbar)
    in_log_odds = Shift.of(fit.findings.structure, column, 0.0).in_log_odds
    unshifted = drawers(fit, rows, m, rng)
    by_shift = {}
    with progress_bar("Pooling", len(grid), "shift", progressbar) as bar:
        for amount in grid:
            tables = draw_tables(shifted(unshifted, {column: amount}), rows, deepcopy(rng))
            by_shift[amount] = Imputations(tables, rows, {}).pool(analysis, df=df, level=level)
            bar.update()
    pooled = pd.concat(by_shift, names=["shift"])
    pooled.index.names = [*pooled.index.names[:-1], "term"]
    pooled.attrs = {"column": str(column), "in_log_odds": in_log_odds}
    return pooled
