"""One call to fill a table, with settings that suit any."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Records, SameType, Seed
from mixmodels.errors import check_count
from mixmodels.imputation.fitting import fit_default
from mixmodels.imputation.shifts import Amounts, check_amounts
from mixmodels.imputation.structure.formulas import Functions
from mixmodels.imputation.task import read_task
from mixmodels.results.imputations import Imputations, draw_imputations
from mixmodels.results.predictor import for_each_table
from mixmodels.tables.layout import Bounds
from mixmodels.tables.options import Censoring, Columns, Orders
from mixmodels.tables.table import Table


def impute(
    data: SameType | Records,
    *,
    columns: Columns = None,
    categorical: Columns = None,
    ordinal: Orders = None,
    censored: Censoring = None,
    groups: Hashable | None = None,
    derived: Functions | None = None,
    applies: Functions | None = None,
    bounds: Bounds | None = None,
    non_negative: bool = True,
    whole_numbers: bool = True,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> SameType:
    """Fill each missing cell with its best guess.

    Numbers, categories and booleans are modelled together. Best guesses understate the spread:
    for inference, use `impute_multiple`.

    Parameters
    ----------
    data : table
    columns : label or list, optional
        Model only these.
    categorical : label or list, optional
        Treat these as unordered categories, whatever they hold.
    ordinal : label, list or mapping, optional
        Treat these as ordered levels. A mapping gives the order of each column's.
    censored : mapping or list, optional
        From columns to (lower, upper), each a number, a column's name or None. A value at or past
        a limit is known only to lie past it. A list names columns of text such as "<0.5".
    groups : label, optional
        The column that says which rows belong together, as one patient's do. They share an effect
        on each column.
    derived : mapping, optional
        From columns to functions that compute them, row by row, from a pandas DataFrame.
    applies : mapping, optional
        From columns to such functions, which say in which rows they apply. Elsewhere an empty
        cell stays empty.
    bounds : mapping, optional
        From columns to (lower, upper), either of which may be None.
    non_negative, whole_numbers : bool
        Keep a column so, if all its observed cells are.
    progressbar : bool
        Show one for long work, and say when kernels are being compiled.
    random_seed : int or Generator, optional

    Returns
    -------
    table
        Of the type that came in. A pandas result says in `attrs["kinds"]` what each column was
        taken to be, and lists identifiers, dates and free text in `attrs["left_out"]`.

    Examples
    --------
    >>> filled = mm.impute(mm.datasets.load("penguins"), random_seed=1)
    >>> int(filled.isna().sum().sum())
    0
    """
    options: Any = {"columns": columns, "categorical": categorical, "censored": censored}
    options |= {"ordinal": ordinal, "groups": groups, "derived": derived, "applies": applies}
    options |= {"bounds": bounds, "non_negative": non_negative, "whole_numbers": whole_numbers}
    task, rng = read_task(data, **options), np.random.default_rng(random_seed)
    imputer, rows = fit_default(task, rng, progressbar=progressbar), task.dataset.data
    filled = for_each_table(
        rows, partial(imputer.impute, progressbar=progressbar and isinstance(rows, Table))
    )
    if isinstance(filled, pd.DataFrame):
        for name, found in (("kinds", imputer.kinds), ("left_out", imputer.layout.left_out)):
            if found:
                filled.attrs[name] = {str(label): text for label, text in found.items()}
    return filled


def impute_multiple(
    data: SameType | Records,
    *,
    m: int = 20,
    shift: Amounts | None = None,
    columns: Columns = None,
    categorical: Columns = None,
    ordinal: Orders = None,
    censored: Censoring = None,
    groups: Hashable | None = None,
    derived: Functions | None = None,
    applies: Functions | None = None,
    bounds: Bounds | None = None,
    non_negative: bool = True,
    whole_numbers: bool = True,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Imputations[SameType]:
    """Draw completed tables from the posterior of the model that `impute` uses.

    Parameters
    ----------
    data : table
    m : int
        How many tables.
    shift : mapping, optional
        From columns to amounts by which their imputed values move: in a number's units, and for a
        flag or a rating in the log odds of the higher values. A row's other gaps follow.
    columns : label or list, optional
        Model only these.
    categorical : label or list, optional
        Treat these as unordered categories, whatever they hold.
    ordinal : label, list or mapping, optional
        Treat these as ordered levels. A mapping gives the order of each column's.
    censored : mapping or list, optional
        From columns to (lower, upper), each a number, a column's name or None. A value at or past
        a limit is known only to lie past it. A list names columns of text such as "<0.5".
    groups : label, optional
        The column that says which rows belong together, as one patient's do. They share an effect
        on each column.
    derived : mapping, optional
        From columns to functions that compute them, row by row, from a pandas DataFrame.
    applies : mapping, optional
        From columns to such functions, which say in which rows they apply. Elsewhere an empty
        cell stays empty.
    bounds : mapping, optional
        From columns to (lower, upper), either of which may be None.
    non_negative, whole_numbers : bool
        Keep a column so, if all its observed cells are.
    progressbar : bool
        Show one for long work, and say when kernels are being compiled.
    random_seed : int or Generator, optional

    Returns
    -------
    Imputations

    Examples
    --------
    >>> mm.impute_multiple(mm.datasets.load("penguins"), m=5, random_seed=1)
    Imputations: 5 completed tables
    """
    m, shift = check_count("m", m), {} if shift is None else shift
    check_amounts(shift)
    options: Any = {"columns": columns, "categorical": categorical, "censored": censored}
    options |= {"ordinal": ordinal, "groups": groups, "derived": derived, "applies": applies}
    options |= {"bounds": bounds, "non_negative": non_negative, "whole_numbers": whole_numbers}
    task, rng = read_task(data, **options), np.random.default_rng(random_seed)
    imputer = fit_default(task, rng, m, progressbar=progressbar).shifted(shift)
    return draw_imputations(imputer, task.dataset.data, rng, progressbar)
