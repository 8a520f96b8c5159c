"""Imputing by a model that the user names, with as much sampling as its table can afford."""

import numpy as np

from mixmodels.imputation.task import Task
from mixmodels.inference.gibbs import run_chains
from mixmodels.inference.search import start_chains
from mixmodels.inference.specification import Specification
from mixmodels.results.predictor import Predictor

_CHAINS, _MOST_SWEEPS, _FEWEST_SWEEPS = 4, 900, 20
_SWEEP_BUDGET = 1e10  # in units of `Specification.sweep_cost`, for each chain
_MOST_DRAWS = 100  # for each chain


def fit_named(
    task: Task,
    rng: np.random.Generator,
    m: int | None,
    model: str,
    n_components: int,
    progressbar: bool,
) -> Predictor:
    dataset, _, wishes = task
    specification = Specification.build(model, dataset, n_components, None)
    layout = dataset.layout.limited(
        dataset.table.frame, wishes.bounds, wishes.rules._replace(fenced=True)
    )
    # A large table pins the parameters down, so it needs fewer sweeps and fewer draws.
    sweeps = int(np.clip(_SWEEP_BUDGET / specification.sweep_cost, _FEWEST_SWEEPS, _MOST_SWEEPS))
    n_chains = _CHAINS if sweeps > _FEWEST_SWEEPS else 2
    draws = max(min(sweeps // 4, _MOST_DRAWS), -(-(m or 1) // n_chains))
    chains = start_chains(specification, n_chains, draws, rng)
    kept = run_chains(
        chains, tune=sweeps // 3, thin=max(sweeps * 2 // 3 // draws, 1), progressbar=progressbar
    )
    mixture, m = specification.mixture, m or (40 if layout.has_intervals else None)
    picked = kept.pick(kept.spaced(m) if m else None)
    return Predictor(mixture, picked, layout, mixture.has_cheap_density)
