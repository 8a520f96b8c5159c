"""The two verbs: `fit_em` and `sample`."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Parameters, Seed
from mixmodels.errors import DataError, FitWarning
from mixmodels.inference.em import Climb
from mixmodels.inference.gibbs import run_chains
from mixmodels.inference.search import DEFAULT_STARTS, search, start_chains
from mixmodels.inference.specification import Specification, specification_of
from mixmodels.inference.starts import Starts
from mixmodels.mixtures.catalogue import check_count
from mixmodels.mixtures.covariance_families import canonical_code
from mixmodels.mixtures.parts import Objective
from mixmodels.results.estimate import Estimate
from mixmodels.results.posterior import STORED_VALUES, Posterior

_THINNING_BUDGET = 6e7  # for each draw, in units of `Specification.sweep_cost`


def _start_from_estimate(specification: Specification, estimate: Estimate) -> Parameters:
    """The estimate's parameters, carried through the data's units, since its scaling may differ."""
    mixture, other = specification.mixture, estimate._mixture
    theirs = {name: value for name, (_, value) in other.export(estimate._params).items()}
    if other.n_components != mixture.n_components or other.layout.names != mixture.layout.names:
        raise DataError(
            f"init= has {other.n_components} components on columns {other.layout.names}, and the "
            f"model {mixture.n_components} on {mixture.layout.names}. They must agree."
        )
    template = Starts(mixture, *specification.dataset.start_rows).make(2, np.random.default_rng(0))
    ours = {name: value for name, (_, value) in mixture.export(template).items()}
    if mixture.family.matrix not in theirs or any(
        theirs[name].shape != ours[name].shape for name in ours.keys() & theirs.keys()
    ):
        raise DataError("init= is an estimate of another kind of model. Pass its labels instead.")
    start = mixture.absorb(ours | theirs)
    mixture.family.raise_to_floor(start)
    return start | {"shared_scale": mixture.family.modal_scale(start[mixture.family.matrix])}


def _given_start(specification: Specification, init: Any) -> Parameters:
    if isinstance(init, Estimate):
        return _start_from_estimate(specification, init)
    dataset, n_components = specification.dataset, specification.mixture.n_components
    if np.ndim(init) != 1 or len(init) != dataset.n_rows or not dataset.is_in_memory:
        raise DataError(
            f"init= must be an Estimate, or one label for each of the {dataset.n_rows} rows of a "
            "table in memory."
        )
    labels, names = pd.factorize(pd.Series(np.asarray(init)), sort=True)
    too_few = len(names) < n_components and not specification.mixture.is_truncated
    if too_few or len(names) > n_components or (labels < 0).any():
        raise DataError(
            f"init= has {len(names)} distinct labels and {(labels < 0).sum()} missing ones. "
            f"It needs {n_components}, one for each component, and none missing."
        )
    return Starts(specification.mixture, *dataset.layout.encode(dataset.table.frame)).from_labels(
        labels
    )


def objective_for(specification: Specification, method: str, covariance: str | None) -> Objective:
    mixture, p = specification.mixture, len(specification.mixture.layout.numeric)
    if method not in ("ml", "map"):
        raise ValueError(f"method must be 'ml' or 'map', not {method!r}.")
    if not mixture.has_exact_density:
        raise DataError(
            f"EM for {mixture.name} needs exact normal integrals, and is limited to "
            f"{mixture.family.max_exact_columns} numeric columns; there are {p}. "
            "Use mm.sample, which needs none."
        )
    code = canonical_code(covariance, p)
    if code not in mixture.family.covariance_codes:
        raise ValueError(
            f"{mixture.name} takes no covariance={covariance!r}: only Gaussian EM does."
        )
    return Objective(method == "map", code)


def _warn_about(estimate: Estimate) -> None:
    messages = [estimate._mixture.family.caveat(estimate._params)]
    if estimate.degenerate:
        messages.append(
            "The fit is degenerate: a component has too few rows, or has collapsed onto tied or "
            "collinear values and is held at the variance floor. Its log likelihood means little. "
            "Try method='map', fewer components or a simpler covariance=."
        )
    for message in filter(None, messages):
        warnings.warn(message, FitWarning, stacklevel=3)


def fit_em(
    model: Any,
    *,
    method: str = "ml",
    covariance: str | None = None,
    n_init: int = DEFAULT_STARTS,
    init: Any = None,
    max_iter: int = 2000,
    tol: float | None = None,
    random_seed: Seed = None,
) -> Estimate:
    """Fit a factory's model, or an `mm.specify` one, by EM.

    method: "ml" for maximum likelihood, or "map" to use the model's prior.
    covariance: a constraint, as one of mclust's codes or scikit-learn's names.
    n_init: how many starts to screen. The best sound optimum wins.
    init: a single start in their place: one label for each row, or an `Estimate`.
    max_iter: the most passes over the data, for any one start.
    tol: the relative change of the objective at which to stop; 0 runs all `max_iter` passes.
        Default: 1e-10, or 1e-7 for the skew normal.
    """
    specification, link = specification_of(model)
    if link is not None and link.is_extended(model):
        raise ValueError(
            "EM cannot fit a model that has been extended. Use mm.sample or pm.sample."
        )
    mixture, objective = specification.mixture, objective_for(specification, method, covariance)
    n_init, max_iter = check_count("n_init", n_init), check_count("max_iter", max_iter)
    tol = mixture.family.default_tol if tol is None else tol
    if not tol >= 0:
        raise ValueError(f"tol must not be negative, and is {tol}.")
    if init is None:
        climb = search(
            specification, objective, n_init, max_iter, tol, np.random.default_rng(random_seed)
        )
    else:
        start = _given_start(specification, init)
        climb = Climb(mixture, specification.dataset.source, objective, start).run(max_iter, tol)
    estimate = Estimate._from_climb(specification, climb)
    _warn_about(estimate)
    if tol and not estimate.converged:
        message = f"EM has not converged after {estimate.n_iter} passes. Raise max_iter or tol."
        warnings.warn(message, FitWarning, stacklevel=2)
    return estimate


def sample(
    model: Any,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    thin: int | None = None,
    cores: int | None = None,
    init: Any = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Posterior:
    """Draw from the posterior of a factory's model, or of an `mm.specify` one, by Gibbs sampling.

    tune: the sweeps that each chain discards first.
    thin: the sweeps made for each draw. Raising it buys mixing at no cost in memory. Default: 1,
        or for the skew normal up to 15, and fewer on a large table.
    init: where all chains start: one label for each row, or an `Estimate`. By default each chain
        makes its own short search.
    cores: how many threads to use. The draws do not depend on it.

    Ctrl-C keeps the draws made so far. A model that has been extended goes through `pm.sample`.
    """
    specification, link = specification_of(model)
    mixture, dataset = specification.mixture, specification.dataset
    draws, chains, tune = (
        check_count("draws", draws),
        check_count("chains", chains),
        check_count("tune", tune, 0),
    )
    cores = cores if cores is None else check_count("cores", cores)
    thin = thin if thin is None else check_count("thin", thin)
    given = None if init is None else _given_start(specification, init)
    rng = np.random.default_rng(random_seed)
    if link is not None and link.has_additions(model):
        every = thin or 1
        options = {"draws": draws * every, "tune": tune, "chains": chains, "cores": cores}
        idata = link.sample(model, given, rng, progressbar=progressbar, **options)
        return Posterior.from_idata(
            model, idata.isel(draw=slice(every - 1, None, every)) if every > 1 else idata
        )

    latent_cells = len(mixture.layout.numeric) * (
        mixture.layout.missing_share + mixture.family.has_half_normals
    )
    keep = dataset.n_rows * (1 + latent_cells) * draws * chains <= STORED_VALUES
    running = start_chains(specification, chains, draws, rng, given, keep, cores)
    if thin is None:
        affordable = _THINNING_BUDGET // specification.sweep_cost
        thin = int(np.clip(affordable, 1, mixture.family.most_sweeps_per_draw))
    posterior = Posterior(specification, run_chains(running, tune, thin, cores, progressbar))
    posterior._warn_if_truncated()
    return posterior
