"""Choosing the number of components, the covariance family and the model."""

import html
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from mixmodels.arrays import Array, Seed
from mixmodels.errors import DataError, FitWarning
from mixmodels.fitting import objective_for
from mixmodels.inference.search import DEFAULT_STARTS, search
from mixmodels.inference.specification import Dataset, Specification, specification_of
from mixmodels.inference.threads import available_cores
from mixmodels.kernels.records import PER_CLASS
from mixmodels.mixtures.catalogue import check_count, recipe_of
from mixmodels.mixtures.covariance_families import canonical_code
from mixmodels.mixtures.parts import Objective
from mixmodels.results.estimate import Estimate
from mixmodels.tables.survey import Columns, as_labels
from mixmodels.tables.table import Table

_CRITERIA = ("bic", "aic", "icl")
_MAX_ITER = 1000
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
        return (
            f"Best of {len(self.table)} by {self.criterion.upper()}: {row['model']}, "
            f"covariance {row['covariance']}, {row['n_components']} components"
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
    specification: Specification, objective: Objective, n_init: int, rng: np.random.Generator
) -> Estimate:
    tol = max(specification.mixture.family.default_tol, 1e-9)
    return Estimate._from_climb(
        specification, search(specification, objective, n_init, _MAX_ITER, tol, rng)
    )


def _candidate(specification: Specification, *settings: Any) -> Estimate:
    """The estimate without its table, which the caller has and need not be sent back."""
    return replace(_fit(specification, *settings), _specification=None)  # type: ignore[arg-type]


def _in_parallel(
    tasks: Sequence[Any], dataset: Dataset, cores: int | None, progressbar: bool
) -> Iterator[Any]:
    """On processes, since a small table's M-steps hold the GIL. A large one has threads instead."""
    cores = available_cores() if cores is None else check_count("cores", cores)
    worthwhile = len(tasks) >= _FITS_FOR_PROCESSES and dataset.source.is_small
    results = Parallel(cores if worthwhile else 1, return_as="generator", max_nbytes=None)(tasks)
    yield from tqdm(results, total=len(tasks), desc="Fitting", unit="fit", disable=not progressbar)


def _row(name: str, code: str, count: int, fit: Estimate | None) -> dict[str, Any]:
    row = {"model": name, "covariance": code, "n_components": count, "status": "too few rows"}
    if fit is not None:
        row["status"] = (
            "degenerate" if fit.degenerate else "ok" if fit.converged else "not converged"
        )
    measures = ("loglik", "n_parameters", *_CRITERIA)
    return (
        row
        | {each: getattr(fit, each, np.nan) for each in measures}
        | {"degenerate": fit is None or fit.degenerate}
    )


def select(
    data: Any,
    *,
    n_components: int | Iterable[int] = range(1, 10),
    covariance: str | Iterable[str] | None = None,
    models: str | Iterable[str] = "gaussian_mixture",
    criterion: str = "bic",
    columns: Columns = None,
    categorical: Columns = None,
    target: Hashable | None = None,
    n_init: int = DEFAULT_STARTS,
    cores: int | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Selection:
    """Fit every combination by maximum likelihood, and rank them. Smaller criteria are better.

    covariance: the families to try for normal components. Default: all of them.
    models: names of factories. `class_conditional` needs `target`, which the other models then
        take as a categorical column, so that all likelihoods are of the same cells.

    A degenerate fit is listed as such, after all sound ones.
    """
    if criterion not in _CRITERIA:
        raise ValueError(f"criterion must be one of {_CRITERIA}, not {criterion!r}.")
    counts = [check_count("n_components", each) for each in as_labels(n_components)]
    dataset = Dataset.of(data, columns=columns, categorical=categorical, target=target)
    p = len(dataset.layout.numeric)
    plans: dict[tuple[str, str, int], Specification | None] = {}
    for name in map(str, as_labels(models)):
        recipe = recipe_of(name)
        if recipe.law == PER_CLASS and target is None:
            raise ValueError(f"{name} needs a target=.")
        own = recipe.family.covariance_codes
        wanted = own if covariance is None or len(own) == 1 else as_labels(covariance)
        for count in counts:
            fits_in = count <= dataset.n_rows
            plan = Specification.build(name, dataset, count) if fits_in else None
            plans |= {(name, canonical_code(str(code), p), count): plan for code in wanted}
    streams = np.random.default_rng(random_seed).spawn(len(plans))
    tasks = [
        delayed(_candidate)(
            plan, objective_for(plan, "ml", code), check_count("n_init", n_init), stream
        )
        for ((_, code, _), plan), stream in zip(plans.items(), streams, strict=True)
        if plan is not None
    ]
    found = iter(list(_in_parallel(tasks, dataset, cores, progressbar)))
    fits = [replace(next(found), _specification=plan) if plan else None for plan in plans.values()]
    rows = [
        _row(name, code if p > 1 else code[0], count, fit)
        for (name, code, count), fit in zip(plans, fits, strict=True)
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
) -> tuple[float, Estimate, bool]:
    """The statistic, the smaller fit, and whether either fit was degenerate."""
    larger = specification.with_components(specification.mixture.n_components + 1)
    null, other = (_fit(each, objective, n_init, rng) for each in (specification, larger))
    return max(2 * (other.loglik - null.loglik), 0.0), null, null.degenerate or other.degenerate


def _null_statistic(null: Estimate, n_init: int, rng: np.random.Generator) -> float:
    """The statistic on a table simulated from `null`, with the real table's gaps."""
    mixture, dataset = null._mixture, null._specification.dataset
    layout = dataset.layout
    values, codes = layout.encode(dataset.table.frame)
    rows = mixture.simulate(null._params, dataset.n_rows, rng)
    frame = dataset.table.frame.reset_index(drop=True)
    for j, position in enumerate(layout.numeric):
        frame.isetitem(
            position,
            np.where(np.isnan(values[:, j]), np.nan, layout.restore(rows.completed[:, j], j)),
        )
    for j, position in enumerate(layout.categorical):
        levels = pd.Series(layout.levels[j].take(rows.codes[:, j] - layout.level_starts[j]))
        frame.isetitem(position, levels.where(codes[:, j] >= 0))
    simulated = Specification(mixture, Dataset.in_memory(Table.of(frame), layout))
    return _likelihood_ratio(simulated, null._objective, n_init, rng)[0]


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
    """
    specification, link = specification_of(model)
    if (link is not None and link.is_extended(model)) or not specification.dataset.is_in_memory:
        raise ValueError("The bootstrap test needs an unextended model of a table in memory.")
    objective, rng = (
        objective_for(specification, "ml", covariance),
        np.random.default_rng(random_seed),
    )
    statistic, null, degenerate = _likelihood_ratio(
        specification, objective, check_count("n_init", n_init), rng
    )
    if degenerate:
        warnings.warn(
            "A fit to the real table is degenerate, so the test means little.",
            FitWarning,
            stacklevel=2,
        )
    streams = rng.spawn(check_count("n_bootstrap", n_bootstrap))
    tasks = [delayed(_null_statistic)(null, n_init, stream) for stream in streams]
    simulated = np.array(list(_in_parallel(tasks, specification.dataset, cores, progressbar)))
    p_value = (1 + (simulated >= statistic).sum()) / (1 + n_bootstrap)
    return BootstrapTest(null.n_components, statistic, float(p_value), simulated)
