"""The time for one effective draw of the missing cells: iris, three components, 30% hidden."""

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


class Run(NamedTuple):
    seconds_per_draw: float
    error: float  # the mean absolute error of the cells' posterior means


def summed_out_model(table: Array) -> pm.Model:
    """The mixture as a PyMC user would write it for NUTS, on standardised columns."""
    missing, mean, sd = np.isnan(table), np.nanmean(table, 0), np.nanstd(table, 0)
    with pm.Model() as model:
        cells = pm.Flat("cells", shape=int(missing.sum()))
        pm.Deterministic(
            "y_unobserved", mean[missing.nonzero()[1]] + sd[missing.nonzero()[1]] * cells
        )
        rows = pt.set_subtensor(
            pt.as_tensor(np.nan_to_num((table - mean) / sd))[missing.nonzero()], cells
        )
        weights, scores = pm.Dirichlet("weights", np.ones(3)), []
        for k in range(3):
            root = pm.LKJCholeskyCov(
                f"root{k}", n=4, eta=1, sd_dist=pm.HalfNormal.dist(1), store_in_trace=False
            )[0]
            centre = pm.Normal(f"mu{k}", 0, 3, shape=4, initval=np.full(4, k - 1.0))
            scores.append(pt.log(weights[k]) + pm.logp(pm.MvNormal.dist(centre, chol=root), rows))
        pm.Potential("rows", pt.logsumexp(pt.stack(scores), axis=0).sum())
    return model


def compare(quick: bool) -> dict[str, Run]:
    """Two chains each, with tuning counted. Only the peer's compilation is left out."""
    truth = mm.datasets.load("iris").iloc[:, :4].to_numpy()
    table = mm.ampute(truth, 0.3, random_seed=0)
    model, runs = mm.gaussian_mixture(table, n_components=3), {}
    options: dict[str, Any] = {"chains": 2, "cores": 2, "random_seed": 0, "progressbar": False}
    draws, nuts_draws = (100, 10) if quick else (5000, 300)

    def measure(name: str, sample: Callable[[], Any], own_clock: bool = False) -> None:
        began = time.perf_counter()
        posterior = sample()["posterior"]
        seconds = posterior.attrs["sampling_time"] if own_clock else time.perf_counter() - began
        cells = posterior["y_unobserved"].to_numpy()
        effective = np.median([az.ess(cells[..., i]) for i in range(cells.shape[-1])])
        runs[name] = Run(
            seconds / effective, np.abs(cells.mean((0, 1)) - truth[np.isnan(table)]).mean()
        )

    mm.sample(model, draws=2, tune=2, **options).idata  # noqa: B018  (loads the kernels)
    measure(
        "mm.sample", lambda: mm.sample(model, draws=draws, **options).to_idata(log_likelihood=False)
    )
    options["compute_convergence_checks"] = False
    with model:
        pm.sample(2, tune=2, **options)
        measure("pm.sample", lambda: pm.sample(draws, step=mm.gibbs_steps(), **options))
    with summed_out_model(table):
        # nutpie is the faster NUTS, so PyMC's own runs only in its absence.
        sampler = "nutpie" if find_spec("nutpie") else "pymc"
        measure(
            f"NUTS by {sampler}",
            lambda: pm.sample(nuts_draws, tune=nuts_draws, nuts_sampler=sampler, **options),
            True,
        )
    return runs
