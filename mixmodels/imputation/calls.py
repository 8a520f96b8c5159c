"""The calls that fill a table with the default imputer, whose settings suit any."""

from collections.abc import Hashable

from mixmodels.arrays import Data, Records, SameType, Seed, generator_and_seed
from mixmodels.errors import check_count
from mixmodels.imputation.fitting import fit_task
from mixmodels.imputation.imputer import Imputer
from mixmodels.imputation.shifts import Amounts, check_amounts
from mixmodels.imputation.structure.formulas import Functions
from mixmodels.imputation.task import read_task
from mixmodels.results.imputations import Imputations
from mixmodels.tables.layout import Bounds
from mixmodels.tables.options import Censoring, Columns, Orders


def fit_imputer(
    data: Data,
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
) -> Imputer:
    """Fit the default imputer to a table, to keep, inspect, and use on new rows.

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
    Imputer

    Examples
    --------
    >>> penguins = mm.datasets.load("penguins")
    >>> imputer = mm.fit_imputer(penguins[:300], random_seed=1)
    >>> imputer.impute_multiple(penguins[300:], m=5, random_seed=1)
    Imputations: 5 completed tables
    """
    task = read_task(
        data,
        columns=columns,
        categorical=categorical,
        ordinal=ordinal,
        censored=censored,
        groups=groups,
        derived=derived,
        applies=applies,
        bounds=bounds,
        non_negative=non_negative,
        whole_numbers=whole_numbers,
        copy=True,
    )
    rng, seed = generator_and_seed(random_seed)
    return Imputer(fit_task(task, rng, seed=seed, progressbar=progressbar))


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
    task = read_task(
        data,
        columns=columns,
        categorical=categorical,
        ordinal=ordinal,
        censored=censored,
        groups=groups,
        derived=derived,
        applies=applies,
        bounds=bounds,
        non_negative=non_negative,
        whole_numbers=whole_numbers,
    )
    rng, seed = generator_and_seed(random_seed)
    imputer = Imputer(fit_task(task, rng, seed=seed, progressbar=progressbar))
    return imputer.impute(progressbar=progressbar)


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
    m = check_count("m", m)
    check_amounts({} if shift is None else shift)  # before the work of fitting
    task = read_task(
        data,
        columns=columns,
        categorical=categorical,
        ordinal=ordinal,
        censored=censored,
        groups=groups,
        derived=derived,
        applies=applies,
        bounds=bounds,
        non_negative=non_negative,
        whole_numbers=whole_numbers,
        copy=True,
    )
    rng, seed = generator_and_seed(random_seed)
    imputer = Imputer(fit_task(task, rng, seed=seed, m=m, progressbar=progressbar))
    return imputer.impute_multiple(m=m, shift=shift, progressbar=progressbar, random_seed=rng)
