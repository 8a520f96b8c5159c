"""One call to fill a table: a stick-breaking mixture with settings that suit any table."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array, Parameters, Seed
from mixmodels.errors import DataWarning
from mixmodels.inference.gibbs import run_chains
from mixmodels.inference.search import start_chains
from mixmodels.inference.specification import Dataset, Specification
from mixmodels.mixtures.catalogue import check_count
from mixmodels.mixtures.mixture import Mixture
from mixmodels.mixtures.priors import StickBreakingPrior
from mixmodels.results.answers import Answers, for_each_table
from mixmodels.results.imputations import Imputations, draw_imputations
from mixmodels.tables.limits import Bounds, Limits, limits_of
from mixmodels.tables.survey import Columns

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
    for j, column in enumerate(dataset.start_rows[0].T):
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


@dataclass(frozen=True, eq=False)
class Imputer:
    """Parameter draws and limits, from which any rows can be filled. It holds none itself."""

    mixture: Mixture
    draws: Sequence[Parameters]
    limits: Limits

    @classmethod
    def fit(
        cls,
        dataset: Dataset,
        limits: Limits,
        rng: np.random.Generator,
        *,
        model: str | None = None,
        n_components: int | None = None,
        m: int = 1,
    ) -> "Imputer":
        """Sample the default mixture, or a named `model`, keeping at least `m` draws."""
        prior = _default_prior(dataset) if model is None else None
        name, count = model or "cluster_weighted", n_components or _COMPONENTS
        specification = Specification.build(name, dataset, count, prior)
        # A large table pins the parameters down, so it needs fewer sweeps and fewer draws.
        sweeps = int(
            np.clip(_SWEEP_BUDGET / specification.sweep_cost, _FEWEST_SWEEPS, _MOST_SWEEPS)
        )
        n_chains = _CHAINS if sweeps > _FEWEST_SWEEPS else 2
        draws = max(min(sweeps // 4, _MOST_DRAWS), -(-m // n_chains))
        chains = start_chains(specification, n_chains, draws, rng)
        kept = run_chains(chains, tune=sweeps // 3, thin=max(sweeps * 2 // 3 // draws, 1))
        return cls(specification.mixture, kept.pick(), limits)

    def impute(self, rows: Any) -> Any:
        """Fill a `Table` or a Dask collection with conditional means."""
        answers = Answers(self.mixture, self.draws, exact=self.mixture.has_cheap_density)
        return for_each_table(rows, partial(answers.impute, limits=self.limits))

    def impute_multiple(self, rows: Any, m: int, rng: np.random.Generator) -> Imputations:
        picks = ((np.arange(m) + 0.5) * len(self.draws) / m).astype(int)
        return draw_imputations(
            self.mixture, [self.draws[i] for i in picks], rows, self.limits, rng
        )


def prepare(
    data: Any,
    *,
    columns: Columns = None,
    categorical: Columns = None,
    target: Hashable | None = None,
    bounds: Bounds | None = None,
    non_negative: bool = True,
    whole_numbers: bool = True,
) -> tuple[Dataset, Limits]:
    """Survey a table as the imputer sees it."""
    options = {"columns": columns, "categorical": categorical, "target": target}
    dataset = Dataset.of(data, copy=False, detect=True, **options)
    layout, frame = dataset.layout, dataset.table.frame
    for position, reason in layout.reasons.items():
        if columns is None and position not in layout.constants and frame.iloc[:, position].hasnans:
            message = (
                f"Column {layout.labels[position]!r} keeps its gaps, being left out: {reason}."
            )
            warnings.warn(message, DataWarning, stacklevel=3)
    return dataset, limits_of(
        layout, frame, bounds, non_negative=non_negative, whole_numbers=whole_numbers, fenced=True
    )


def impute(
    data: Any,
    *,
    columns: Columns = None,
    categorical: Columns = None,
    bounds: Bounds | None = None,
    non_negative: bool = True,
    whole_numbers: bool = True,
    random_seed: Seed = None,
) -> Any:
    """The table, in the type it came in, with its best guess in each missing cell.

    Numbers, categories and booleans are modelled together. Identifiers, dates and free text are
    carried through, and a pandas result lists them in `attrs["left_out"]`.

    columns: model only these. categorical: treat these as categories, though they hold numbers.
    bounds: maps columns to (lower, upper), either of which may be None.
    non_negative, whole_numbers: keep a column so, if all its observed cells are.

    Best guesses understate the spread. For inference, use `impute_multiple`.
    """
    dataset, limits = prepare(
        data,
        columns=columns,
        categorical=categorical,
        bounds=bounds,
        non_negative=non_negative,
        whole_numbers=whole_numbers,
    )
    filled = Imputer.fit(dataset, limits, np.random.default_rng(random_seed)).impute(dataset.data)
    if isinstance(filled, pd.DataFrame) and (left_out := dataset.layout.left_out):
        filled.attrs["left_out"] = {str(label): reason for label, reason in left_out.items()}
    return filled


def impute_multiple(
    data: Any,
    *,
    m: int = 20,
    columns: Columns = None,
    categorical: Columns = None,
    bounds: Bounds | None = None,
    non_negative: bool = True,
    whole_numbers: bool = True,
    random_seed: Seed = None,
) -> Imputations:
    """`m` completed tables, drawn from the posterior of the model that `impute` uses."""
    m, rng = check_count("m", m), np.random.default_rng(random_seed)
    rules = {"non_negative": non_negative, "whole_numbers": whole_numbers}
    dataset, limits = prepare(
        data, columns=columns, categorical=categorical, bounds=bounds, target=None, **rules
    )
    return Imputer.fit(dataset, limits, rng, m=m).impute_multiple(dataset.data, m, rng)
