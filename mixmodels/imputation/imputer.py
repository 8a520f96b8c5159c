"""One call to fill a table, with settings that suit any."""

import warnings
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Data, Records, SameType, Seed
from mixmodels.errors import DataError, DataWarning, check_count
from mixmodels.imputation.fitted import Imputer
from mixmodels.imputation.fitting import fit_default
from mixmodels.imputation.named import fit_named
from mixmodels.imputation.reading import Wishes
from mixmodels.imputation.structure.codes import with_codes
from mixmodels.imputation.structure.formulas import Functions, read_formulas
from mixmodels.imputation.structure.groups import suggest_groups
from mixmodels.inference.dataset import Dataset
from mixmodels.inference.progress import announcing_compilation
from mixmodels.inference.specification import Specification
from mixmodels.results.imputations import Imputations, draw_imputations
from mixmodels.results.predictor import Predictor, for_each_table
from mixmodels.tables.detection import LIMITS
from mixmodels.tables.kinds import Rules
from mixmodels.tables.layout import Bounds
from mixmodels.tables.options import Censoring, Columns, Orders, column_positions
from mixmodels.tables.table import Table, is_partitioned


def _roles(
    data: Data, groups: Any, derived: Functions | None, applies: Functions | None
) -> dict[str, list[Hashable]]:
    roles = {"groups": [] if groups is None else [groups]}
    if isinstance(groups, list) and len(groups) == 1:
        roles["groups"] = groups
    elif not isinstance(groups, Hashable):
        raise DataError("groups= takes one column's name. Combine several, or add one, first.")
    if groups is not None and is_partitioned(data):
        raise DataError(
            "groups= needs a table in memory: a group may span partitions. Compute it first."
        )
    for option, functions in (("derived", derived), ("applies", applies)):
        functions = {} if functions is None else functions
        if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
            raise DataError(
                f"{option}= maps columns to functions of the table: {{'c': lambda t: ...}}."
            )
        roles[option] = list(functions)
    return roles


def fit_imputer(
    data: Data,
    bounds: Bounds | None,
    rules: Rules,
    rng: np.random.Generator,
    *,
    model: str | None = None,
    n_components: int | None = None,
    m: int | None = None,
    progressbar: bool = False,
    groups: Hashable | None = None,
    derived: Functions | None = None,
    applies: Functions | None = None,
    **options: Any,
) -> tuple[Imputer | Predictor, Any]:
    """Fit the default imputer, or a named `model`: for `m` drawn tables, or else for best guesses.

    `options` are those of `survey`. Also returns the table, as `for_each_table` takes it.
    """
    roles = _roles(data, groups, derived, applies)
    dataset = Dataset.of(data, copy=False, detect=True, roles=roles, **options)
    frame, layout, fenced = dataset.table.frame, dataset.layout, rules._replace(fenced=True)
    for column in layout.in_order if options.get("columns") is None else ():
        is_named = column.reason == LIMITS or column.label in roles["derived"] + roles["groups"]
        if not column.is_read and not is_named and frame.iloc[:, column.position].hasnans:
            message = f"Column {column.label!r} keeps its gaps, being left out: {column.reason}."
            warnings.warn(message, DataWarning, stacklevel=3)
    if model and n_components:
        specification = Specification.build(model, dataset, n_components, None)
        limited = layout.limited(frame, bounds, fenced)
        return fit_named(specification, limited, m, rng, progressbar), dataset.data
    if groups is None:
        suggest_groups(layout, dataset.sample)
    wishes = Wishes(
        rules,
        bounds or {},
        column_positions(frame, options.get("categorical"), "categorical="),
        next(iter(column_positions(frame, roles["groups"], "groups=")), None),
        read_formulas(dataset.sample, derived, applies),
    )
    layout = with_codes(layout, dataset.sample).limited(frame, bounds, fenced)
    with announcing_compilation(progressbar):
        return fit_default(dataset, layout, wishes, m, n_components, rng, progressbar), dataset.data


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
    rules, rng = Rules(non_negative, whole_numbers), np.random.default_rng(random_seed)
    options: Any = {"columns": columns, "categorical": categorical, "censored": censored}
    options |= {"ordinal": ordinal, "progressbar": progressbar}
    options |= {"groups": groups, "derived": derived, "applies": applies}
    imputer, rows = fit_imputer(data, bounds, rules, rng, **options)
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
    rules, rng = Rules(non_negative, whole_numbers), np.random.default_rng(random_seed)
    options: Any = {"columns": columns, "categorical": categorical, "censored": censored}
    options |= {"ordinal": ordinal, "progressbar": progressbar}
    options |= {"groups": groups, "derived": derived, "applies": applies}
    options["m"] = check_count("m", m)
    return draw_imputations(*fit_imputer(data, bounds, rules, rng, **options), rng, progressbar)
