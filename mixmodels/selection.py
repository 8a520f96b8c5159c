"""Choosing the number of components, the covariance family and the model."""

import html
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from mixmodels.arrays import Array, Data, Seed
from mixmodels.errors import DataError, FitWarning, NumericalError, check_count, warn
from mixmodels.families.catalogue import DEFAULT_MODEL, recipe_of
from mixmodels.fitting import objective_for
from mixmodels.inference.dataset import Dataset
from mixmodels.inference.em import Optimum
from mixmodels.inference.progress import progress_bar
from mixmodels.inference.search import DEFAULT_STARTS, search
from mixmodels.inference.specification import Specification, specification_of
from mixmodels.inference.threads import available_cores, single_threaded_blas
from mixmodels.mixtures.capabilities import ConstrainedCovariances
from mixmodels.mixtures.covariance_families import CODES, canonical_code
from mixmodels.mixtures.parts import Objective
from mixmodels.results.estimate import Estimate
from mixmodels.results.fitted import Fitted
from mixmodels.tables.detection import decoded
from mixmodels.tables.kinds import Cells
from mixmodels.tables.options import Columns, as_labels
from mixmodels.tables.table import Table

_CRITERIA = ("bic", "aic", "icl")
_MAX_ITER, _MOST_RANK = 1000, 8
# Starting worker processes costs about as much as this many small fits.
_FITS_FOR_PROCESSES = 24


@dataclass(frozen=True, repr=False)
class Selection:
    """What `select` found. `table` lists every fit, best first, and `fits` holds them in step."""

    table: pd.DataFrame
    fits: tuple[Estimate | None, ...]
    criterion: str

    @property
    def best(self) -> Estimate:
        assert self.fits[0] is not None
        return self.fits[0]

    def _title(self) -> str:
        row = self.table.iloc[0]
        rank = row.get("n_factors", np.nan)
        shape = f"covariance {row['covariance']}" if np.isnan(rank) else f"{rank:.0f} factors"
        return (
            f"Best of {len(self.table)} by {self.criterion.upper()}: {row['model']}, "
            f"{shape}, {row['n_components']} components"
        )

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.table.head(8).round(2).to_string()}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._title())}</p>{self.table.head(8).round(2).to_html()}"


@dataclass(frozen=True)
class BootstrapTest:
    """The likelihood ratio test of `n_components` against one more."""

    n_components: int
    statistic: float
    p_value: float
    null_statistics: Array = field(repr=False)


def _fit(
    model: Specification, objective: Objective, n_init: int, rng: np.random.Generator
) -> Optimum:
    tol = max(model.mixture.family.default_tol, 1e-9)
    with single_threaded_blas():
        climb = search(model, objective, n_init, _MAX_ITER, tol, rng)
    return climb.optimum(model.dataset.log_jacobian)


def _fit_candidate(
    model: Specification, objective: Objective, n_init: int, rng: np.random.Generator
) -> Optimum | None:
    """None if the arithmetic fails from every start, which need not stop the other candidates."""
    try:
        return _fit(model, objective, n_init, rng)
    except NumericalError:
        return None


def _in_parallel(
    tasks: Sequence[Any], dataset: Dataset, cores: int | None, progressbar: bool
) -> Iterator[Any]:
    """On processes, since a small table's M-steps hold the GIL. A large one has threads instead."""
    cores = available_cores() if cores is None else check_count("cores", cores)
    worthwhile = len(tasks) >= _FITS_FOR_PROCESSES and dataset.source.is_small
    results = Parallel(cores if worthwhile else 1, return_as="generator", max_nbytes=None)(tasks)
    with progress_bar("Fitting", len(tasks), "fit", progressbar) as bar:
        for result in results:
            bar.update()
            yield result


def _row(name: str, code: str, count: int, fit: Estimate | None, n_rows: int) -> dict[str, Any]:
    status = "too few rows" if count > n_rows else "failed"
    row = {"model": name, "covariance": code, "n_components": count, "status": status}
    if fit is not None:
        finished = "ok" if fit.converged else "not converged"
        row["status"] = "degenerate" if fit.degenerate else finished
    row |= {each: getattr(fit, each, np.nan) for each in ("loglik", "n_parameters", *_CRITERIA)}
    return row | {"degenerate": fit is None or fit.degenerate}


def select(
    data: Data,
    *,
    n_components: int | Iterable[int] = range(1, 10),
    covariance: str | Iterable[str] | None = None,
    models: str | Iterable[str] = DEFAULT_MODEL,
    n_factors: int | Iterable[int] | None = None,
    criterion: str = "bic",
    columns: Columns = None,
    categorical: Columns = None,
    target: Hashable | None = None,
    n_init: int = DEFAULT_STARTS,
    cores: int | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Selection:
    """Fit every combination by maximum likelihood, and rank them.

    Parameters
    ----------
    data : table
    n_components : int or iterable
    covariance : str or iterable, optional
        The families to try for normal components. Default: all of them.
    models : str or iterable
        Names of factories.
    n_factors : int or iterable, optional
        The ranks to try for `factor_mixture`. Default: from 1 to half the columns, up to 8.
    criterion : {"bic", "aic", "icl"}
        Smaller is better.
    columns, categorical : optional
        As in the factories.
    target : label, optional
        `class_conditional` needs it. The other models then take it as a categorical column, so
        that all likelihoods are of the same cells.
    n_init : int
        How many starts each fit screens.
    cores : int, optional
    progressbar : bool
    random_seed : int or Generator, optional

    Returns
    -------
    Selection
        With the `table` of all fits, the `fits` and the `best`. Degenerate ones come last.

    Examples
    --------
    >>> data = mm.datasets.load("faithful")
    >>> mm.select(data, n_components=[1, 2], covariance="VVV", progressbar=False).best.n_components
    2
    """
    if criterion not in _CRITERIA:
        raise ValueError(f"criterion must be one of {_CRITERIA}, not {criterion!r}.")
    counts = [check_count("n_components", each) for each in as_labels(n_components)]
    dataset = Dataset.of(data, columns=columns, categorical=categorical, target=target)
    p = dataset.layout.size
    given = range(1, min(max(p // 2, 1), _MOST_RANK) + 1) if n_factors is None else n_factors
    ranks: list[Any] = [check_count("n_factors", each) for each in as_labels(given)]
    plans: dict[tuple[str, str, int, int | None], Specification | None] = {}
    for name in map(str, as_labels(models)):
        recipe = recipe_of(name)
        if recipe.takes == "target" and target is None:
            raise ValueError(f"{name} needs a target=.")
        wanted: Sequence[Any] = [Objective().covariance]
        if issubclass(recipe.family, ConstrainedCovariances):
            wanted = CODES if covariance is None else as_labels(covariance)
        for count, rank in product(
            counts, ranks if "n_factors" in recipe.family.settings else [None]
        ):
            fits_in = count <= dataset.n_rows
            plan = Specification.build(name, dataset, count, n_factors=rank) if fits_in else None
            plans |= {(name, canonical_code(str(code), p), count, rank): plan for code in wanted}
    if n_factors is not None and not any(rank for *_, rank in plans):
        raise ValueError("n_factors= is for models='factor_mixture'.")
    streams = np.random.default_rng(random_seed).spawn(len(plans))
    tasks = [
        delayed(_fit_candidate)(
            plan, objective_for(plan, "ml", code), check_count("n_init", n_init), stream
        )
        for ((_, code, *_), plan), stream in zip(plans.items(), streams, strict=True)
        if plan is not None
    ]
    found = iter(list(_in_parallel(tasks, dataset, cores, progressbar)))
    fits: list[Estimate | None] = []
    for plan in plans.values():
        optimum = next(found) if plan else None
        fits.append(Estimate(Fitted.of(plan, optimum)) if plan and optimum else None)
    rows = [
        _row(name, code if p > 1 else code[0], count, fit, dataset.n_rows)
        | ({"n_factors": rank} if rank else {})
        for (name, code, count, rank), fit in zip(plans, fits, strict=True)
    ]
    if all(row["degenerate"] for row in rows):
        raise DataError(
            "No candidate gave a sound fit. Include fewer components or simpler covariance "
            "families, or drop columns that duplicate others."
        )
    table = pd.DataFrame(rows).sort_values(["degenerate", criterion], kind="stable")
    return Selection(table.reset_index(drop=True), tuple(fits[i] for i in table.index), criterion)


def _likelihood_ratio(
    specification: Specification, objective: Objective, n_init: int, rng: np.random.Generator
) -> tuple[float, Optimum, bool]:
    """The statistic, the smaller fit, and whether either fit was degenerate."""
    larger = specification.with_components(specification.mixture.n_components + 1)
    null, other = (_fit(each, objective, n_init, rng) for each in (specification, larger))
    return max(2 * (other.loglik - null.loglik), 0.0), null, null.degenerate or other.degenerate


def _null_statistic(
    model: Specification, null: Optimum, n_init: int, rng: np.random.Generator
) -> float:
    """The statistic on a table simulated from `null`, with the real table's gaps."""
    layout, frame = model.dataset.layout, model.dataset.table.frame.reset_index(drop=True)
    rows = model.mixture.simulate(null.params, len(frame), rng)
    for column in layout.modelled:
        drawn = pd.Series(column.decode(Cells.plain(rows.completed, rows.codes)))
        frame.isetitem(column.position, drawn.mask(decoded(frame.iloc[:, column.position]).isna()))
    simulated = Specification(model.mixture, Dataset.in_memory(Table.of(frame), layout))
    return _likelihood_ratio(simulated, null.objective, n_init, rng)[0]


def bootstrap_test(
    model: Any,
    *,
    covariance: str | None = None,
    n_bootstrap: int = 99,
    n_init: int = 12,
    cores: int | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> BootstrapTest:
    """Test a model's number of components against one more, by parametric bootstrap.

    The chi-squared reference does not hold for mixtures (McLachlan 1987). Simulated tables keep
    the real one's missing cells, and are fitted with the same effort.

    Parameters
    ----------
    model : pm.Model or Specification
        From a factory, or from `mm.specify`.
    covariance : str, optional
        As in `fit_em`.
    n_bootstrap : int
        How many tables to simulate.
    n_init : int
        How many starts each fit screens.
    cores : int, optional
    progressbar : bool
    random_seed : int or Generator, optional

    Returns
    -------
    BootstrapTest
        With the `statistic`, its `p_value` and the `null_statistics`.

    Examples
    --------
    >>> model = mm.specify(mm.datasets.load("faithful"), n_components=1)
    >>> mm.bootstrap_test(model, n_bootstrap=9, n_init=2, progressbar=False).p_value
    0.1
    """
    model, rng = specification_of(model), np.random.default_rng(random_seed)
    if model.is_extended or not model.dataset.is_in_memory:
        raise ValueError("The bootstrap test needs an unextended model of a table in memory.")
    if any(
        getattr(column, "grouping", None) is not None for column in model.dataset.layout.numeric
    ):
        raise DataError(
            "The bootstrap test needs every row's limits, which text gives for the censored rows "
            "alone. Pass them as censored={column: (lower, upper)}."
        )
    objective, n_init = objective_for(model, "ml", covariance), check_count("n_init", n_init)
    statistic, null, degenerate = _likelihood_ratio(model, objective, n_init, rng)
    if degenerate:
        message = "A fit to the real table is degenerate, so the test means little."
        warn(message, FitWarning)
    streams = rng.spawn(check_count("n_bootstrap", n_bootstrap))
    tasks = [delayed(_null_statistic)(model, null, n_init, stream) for stream in streams]
    simulated = np.array(list(_in_parallel(tasks, model.dataset, cores, progressbar)))
    p_value = (1 + (simulated >= statistic).sum()) / (1 + n_bootstrap)
    return BootstrapTest(model.mixture.n_components, statistic, float(p_value), simulated)
