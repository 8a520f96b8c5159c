"""The time for one effective draw of the missing cells: iris, three components, 30% hidden.

Every sampler gets the same model and prior, and a run counts only if its cells have converged.
"""

import time
from collections.abc import Callable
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
    """The mixture as NUTS does best on it: no labels or cells, and Bartlett's factors.

    With the missing cells as parameters, it does not converge in 4,000 draws.
    """
    seen, p = ~np.isnan(table), table.shape[1]
    with pm.Model() as model:
        weights, roots = pm.Dirichlet("weights", np.ones(3)), []
        mu = pm.Flat("mu", shape=(3, p), initval=np.outer([-1.0, 0.0, 1.0], [1, -0.5, 1, 1]))
        for k in range(3):
            diagonal = pt.sqrt(pm.ChiSquared(f"diagonal{k}", DF - np.arange(p)))
            below = pm.Normal(f"below{k}", shape=p * (p - 1) // 2)
            root = pt.set_subtensor(pt.diag(diagonal)[np.tril_indices(p, -1)], below)
            roots.append(root / np.sqrt(DF * VARIANCE))
            distance = ((mu[k] @ roots[k]) ** 2).sum()
            pm.Potential(f"prior{k}", pt.log(diagonal).sum() - SHRINKAGE * distance / 2)
        cov = pm.Deterministic("cov", pt.stack([pt.linalg.inv(each @ each.T) for each in roots]))
        # Each observed cell in turn conditions the later ones. All arrays are (row, component).
        gaps = [np.nan_to_num(table[:, [j]]) - mu[:, j] for j in range(p)]
        rest, scores = {pair: cov[:, *pair] for pair in np.ndindex(p, p)}, pt.log(weights)
        for j in range(p):
            scores -= seen[:, [j]] * (pt.log(rest[j, j]) + gaps[j] ** 2 / rest[j, j]) / 2
            for i in range(j + 1, p):
                slope = seen[:, [j]] * rest[i, j] / rest[j, j]
                gaps[i] -= slope * gaps[j]
                rest |= {(i, h): rest[i, h] - slope * rest[h, j] for h in range(j + 1, i + 1)}
        pm.Potential("rows", pt.logsumexp(scores, axis=1).sum())
    return model


def drawn_cells(posterior: Any, table: Array) -> Array:
    """(cell, chain, draw): an exact draw of the missing cells given each draw of the parameters."""
    weights, mu, cov = (posterior[name].to_numpy() for name in ("weights", "mu", "cov"))
    rng, cells = np.random.default_rng(0), []
    for row in table[np.isnan(table).any(1)]:
        seen = ~np.isnan(row)
        corner, gap = cov[..., seen, :][..., seen], (row - mu)[..., seen, None]
        scores = -(gap * np.linalg.solve(corner, gap)).sum((-2, -1)) - np.linalg.slogdet(corner)[1]
        labels = (np.log(weights) + scores / 2 + rng.gumbel(size=weights.shape)).argmax(-1)
        # A free draw, moved to agree with the observed cells, is a conditional one.
        noise = np.linalg.cholesky(cov) @ rng.standard_normal((*mu.shape, 1))
        noise += cov[..., seen] @ np.linalg.solve(corner, gap - noise[..., seen, :])
        own = np.take_along_axis(mu + noise[..., 0], labels[..., None, None], axis=2)[:, :, 0]
        cells += list(np.moveaxis(own, 2, 0)[~seen])
    return np.array(cells)


def compare(quick: bool) -> dict[str, Run]:
    """Two chains each, with tuning counted. The peer's compilation and its cells are not timed."""
    truth = mm.datasets.load("iris").iloc[:, :4].to_numpy()
    truth = (truth - truth.mean(0)) / truth.std(0)
    table, runs = mm.ampute(truth, 0.3, random_seed=0), {}
    prior = mm.NormalInverseWishartPrior(
        mean=0.0, variance=VARIANCE, df=DF, shrinkage=SHRINKAGE, min_variance=1e-8
    )
    model = mm.gaussian_mixture(table, n_components=3, prior=prior)
    options: dict[str, Any] = {"chains": 2, "cores": 2, "progressbar": False}
    draws, nuts_draws = (100, 10) if quick else (10_000, 2000)

    def measure(name: str, sample: Callable[[int], Any], is_peer: bool = False) -> None:
        found = []
        for seed in range(1 if quick else SEEDS):
            began = time.perf_counter()
            posterior = sample(seed)["posterior"]
            seconds = time.perf_counter() - began
            if is_peer:
                cells = drawn_cells(posterior, table)
            else:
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
    import nutpie  # the faster NUTS, which only this part needs

    compiled = nutpie.compile_pymc_model(summed_out_model(table))
    options = {"tune": min(nuts_draws, 500), "chains": 2, "progress_bar": False}
    measure(
        "NUTS by nutpie",
        lambda seed: nutpie.sample(compiled, draws=nuts_draws, seed=seed, **options),
        is_peer=True,
    )
    return runs
