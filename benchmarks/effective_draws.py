"""The time for one effective draw of the missing cells: iris, three components, 30% hidden.

Every sampler gets the same model and prior, and a run counts only if its cells have converged.
"""

import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import mixmodels as mm
from mixmodels.arrays import Array

DF, VARIANCE, SHRINKAGE = 6.0, 0.2, 0.05  # on standardised columns
SEEDS = 3


class Run(NamedTuple):
    seconds_per_draw: float
    error: float  # the mean absolute error of the cells' posterior means
    converged: int


def summed_out_model(table: Array) -> pm.Model:
    """The mixture as NUTS needs it: labels summed out, and precisions by Bartlett's factors."""
    missing, p = np.isnan(table), table.shape[1]
    with pm.Model() as model:
        cells = pm.Flat("y_unobserved", shape=int(missing.sum()))
        rows = pt.set_subtensor(pt.as_tensor(np.nan_to_num(table))[missing.nonzero()], cells)
        weights, scores = pm.Dirichlet("weights", np.ones(3)), []
        for k in range(3):
            diagonal = pt.sqrt(pm.ChiSquared(f"diagonal{k}", DF - np.arange(p)))
            below = pm.Normal(f"below{k}", shape=p * (p - 1) // 2)
            root = pt.set_subtensor(pt.diag(diagonal)[np.tril_indices(p, -1)], below)
            root, half_logdet = root / np.sqrt(DF * VARIANCE), pt.log(diagonal).sum()
            centre = pm.Flat(f"mu{k}", shape=p, initval=np.full(p, k - 1.0))
            pm.Potential(f"prior{k}", half_logdet - SHRINKAGE * ((centre @ root) ** 2).sum() / 2)
            distances = (((rows - centre) @ root) ** 2).sum(1)
            scores.append(pt.log(weights[k]) + half_logdet - distances / 2)
        pm.Potential("rows", pt.logsumexp(pt.stack(scores), axis=0).sum())
    return model


def compare(quick: bool) -> dict[str, Run]:
    """Two chains each, with tuning counted. Only the peer's compilation is left out."""
    truth = mm.datasets.load("iris").iloc[:, :4].to_numpy()
    truth = (truth - truth.mean(0)) / truth.std(0)
    table, runs = mm.ampute(truth, 0.3, random_seed=0), {}
    prior = mm.NormalInverseWishartPrior(
        mean=0.0, variance=VARIANCE, df=DF, shrinkage=SHRINKAGE, min_variance=1e-8
    )
    model = mm.gaussian_mixture(table, n_components=3, prior=prior)
    options: dict[str, Any] = {"chains": 2, "cores": 2, "progressbar": False}
    draws, nuts_draws = (100, 10) if quick else (20_000, 4000)

    def measure(name: str, sample: Callable[[int], Any], own_clock: bool = False) -> None:
        found = []
        for seed in range(1 if quick else SEEDS):
            began = time.perf_counter()
            posterior = sample(seed)["posterior"]
            seconds = posterior.attrs["sampling_time"] if own_clock else time.perf_counter() - began
            cells = np.moveaxis(posterior["y_unobserved"].to_numpy(), 2, 0)
            sizes, r_hat = [az.ess(each) for each in cells], max(az.rhat(each) for each in cells)
            if quick or (r_hat <= 1.01 and min(sizes) >= 400):
                error = np.abs(cells.mean((1, 2)) - truth[np.isnan(table)]).mean()
                found.append((seconds / np.median(sizes), error))
        runs[name] = Run(*np.mean(found or [(np.nan, np.nan)], axis=0), len(found))

    mm.sample(model, draws=2, tune=2, **options).idata  # noqa: B018  (loads the kernels)
    measure(
        "mm.sample",
        lambda seed: mm.sample(model, draws=draws, thin=1, random_seed=seed, **options).to_idata(
            log_likelihood=False
        ),
    )
    options["compute_convergence_checks"] = False
    with model:
        pm.sample(2, tune=2, **options)
        measure(
            "pm.sample",
            lambda seed: pm.sample(draws, step=mm.gibbs_steps(), random_seed=seed, **options),
        )
    with summed_out_model(table):
        # nutpie is the faster NUTS, so PyMC's own runs only in its absence.
        options |= {"nuts_sampler": "nutpie" if find_spec("nutpie") else "pymc"}
        options |= {"tune": min(nuts_draws, 500)}
        measure(
            f"NUTS by {options['nuts_sampler']}",
            lambda seed: pm.sample(nuts_draws, random_seed=seed, **options),
            True,
        )
    return runs
