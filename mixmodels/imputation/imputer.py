"""One call to fill a table: a stick-breaking mixture with settings that suit any table."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array, Data, Records, SameType, Seed
from mixmodels.errors import DataWarning, check_count
from mixmodels.inference.dataset import Dataset
from mixmodels.inference.gibbs import run_chains
from mixmodels.inference.search import start_chains
from mixmodels.inference.specification import Specification
from mixmodels.mixtures.priors import StickBreakingPrior
from mixmodels.results.imputations import Imputations, draw_imputations
from mixmodels.results.predictor import Predictor, for_each_table
from mixmodels.tables.detection import LIMITS
from mixmodels.tables.kinds import Rules
from mixmodels.tables.layout import Bounds
from mixmodels.tables.options import Censoring, Columns

_COMPONENTS, _CHAINS = 16, 4
_MOST_SWEEPS, _FEWEST_SWEEPS = 900, 20
_SWEEP_BUDGET = 1e10  # in units of `Specification.sweep_cost`, for each chain
_MOST_DRAWS = 100  # for each chain
_FEW_VALUES = 10


def _floors(dataset: Dataset) -> Array:
    """A column of a few values h apart gets a variance of at least h**2 / (2 pi).

    A component on one such value then has the density that its probability warrants. With less,
    the components go to years or ratings, and none are left for the real structure.
    """
    floors = dataset.layout.floor.copy()
    for j, column in enumerate(dataset.start_rows.values.T):
        observed = column[~np.isnan(column)]
        distinct = np.unique(observed)
        if 1 < len(distinct) <= min(_FEW_VALUES, len(observed) // 3):
            floors[j] = max(min(np.diff(distinct).min() ** 2 / (2 * np.pi), 0.3), floors[j])
    return floors


def _default_prior(dataset: Dataset) -> StickBreakingPrior:
    """Components that share their correlations borrow strength, which small tables need."""
    variances = dataset.layout.scale**2
    return StickBreakingPrior(
        scale="full",
        shrinkage=0.3,
        df=len(variances) + 16,
        variance=tuple(0.3 * variances),
        min_variance=tuple(_floors(dataset) * variances),
    )


def fit_imputer(
    data: Data,
    bounds: Bounds | None,
    rules: Rules,
    rng: np.random.Generator,
    *,
    model: str | None = None,
    n_components: int | None = None,
    m: int | None = None,
    **options: Any,
) -> tuple[Predictor, Any]:
    """Sample the default mixture, or a named `model`, keeping `m` draws if that is given.

    `options` are those of `survey`. Also returns the table, as `for_each_table` takes it.
    """
    dataset = Dataset.of(data, copy=False, detect=True, **options)
    frame = dataset.table.frame
    for column in dataset.layout.in_order if options.get("columns") is None else ():
        if (
            not column.is_read
            and column.reason != LIMITS
            and frame.iloc[:, column.position].hasnans
        ):
            message = f"Column {column.label!r} keeps its gaps, being left out: {column.reason}."
            warnings.warn(message, DataWarning, stacklevel=3)
    layout = dataset.layout.limited(frame, bounds, rules._replace(fenced=True))
    prior = _default_prior(dataset) if model is None else None
    name, count = model or "cluster_weighted", n_components or _COMPONENTS
    specification = Specification.build(name, dataset, count, prior)
    # A large table pins the parameters down, so it needs fewer sweeps and fewer draws.
    sweeps = int(np.clip(_SWEEP_BUDGET / specification.sweep_cost, _FEWEST_SWEEPS, _MOST_SWEEPS))
    n_chains = _CHAINS if sweeps > _FEWEST_SWEEPS else 2
    draws = max(min(sweeps // 4, _MOST_DRAWS), -(-(m or 1) // n_chains))
    chains = start_chains(specification, n_chains, draws, rng)
    kept = run_chains(chains, tune=sweeps // 3, thin=max(sweeps * 2 // 3 // draws, 1))
    mixture, m = specification.mixture, m or (40 if layout.has_intervals else None)
    picked = kept.pick(kept.spaced(m) if m else None)
    return Predictor(mixture, picked, layout, mixture.has_cheap_density), dataset.data


def impute(
    data: SameType | Records,
    *,
    columns: Columns = None,
    categorical: Columns = None,
    censored: Censoring = None,
    bounds: Bounds | None = None,
    non_negative: bool = True,
    whole_numbers: bool = True,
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
        Treat these as categories, though they hold numbers.
    censored : mapping or list, optional
        From columns to (lower, upper), each a number, a column's name or None. A value at or past
        a limit is known only to lie past it. A list names columns of text such as "<0.5".
    bounds : mapping, optional
        From columns to (lower, upper), either of which may be None.
    non_negative, whole_numbers : bool
        Keep a column so, if all its observed cells are.
    random_seed : int or Generator, optional

    Returns
    -------
    table
        Of the type that came in. Identifiers, dates and free text are carried through, and a
        pandas result lists them in `attrs["left_out"]`.

    Examples
    --------
    >>> filled = mm.impute(mm.datasets.load("penguins"), random_seed=1)
    >>> int(filled.isna().sum().sum())
    0
    """
    rules, rng = Rules(non_negative, whole_numbers), np.random.default_rng(random_seed)
    options: Any = {"columns": columns, "categorical": categorical, "censored": censored}
    imputer, rows = fit_imputer(data, bounds, rules, rng, **options)
    filled = for_each_table(rows, imputer.impute)
    if isinstance(filled, pd.DataFrame) and (left_out := imputer.layout.left_out):
        filled.attrs["left_out"] = {str(label): reason for label, reason in left_out.items()}
    return filled


def impute_multiple(
    data: SameType | Records,
    *,
    m: int = 20,
    columns: Columns = None,
    categorical: Columns = None,
    censored: Censoring = None,
    bounds: Bounds | None = None,
    non_negative: bool = True,
    whole_numbers: bool = True,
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
        Treat these as categories, though they hold numbers.
    censored : mapping or list, optional
        From columns to (lower, upper), each a number, a column's name or None. A value at or past
        a limit is known only to lie past it. A list names columns of text such as "<0.5".
    bounds : mapping, optional
        From columns to (lower, upper), either of which may be None.
    non_negative, whole_numbers : bool
        Keep a column so, if all its observed cells are.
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
    options["m"] = check_count("m", m)
    return draw_imputations(*fit_imputer(data, bounds, rules, rng, **options), rng)
