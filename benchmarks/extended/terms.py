"""Two models with a user's terms, timed under `pm.sample`.

This file also runs as a script under an earlier release, so it imports nothing else of ours.
"""

import json
import logging
import sys
import warnings
from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import mixmodels as mm

N_COLUMNS = 5
SLOPES = np.array([0.8, -0.6, 0.4, 0.0, 0.3])


def simulate(n_rows: int) -> tuple[Any, Any, Any]:
    """A table of two clusters with a quarter of its cells hidden, its labels, and the whole."""
    rng = np.random.default_rng(0)
    labels = (rng.random(n_rows) < 0.4).astype(int)
    cov = 0.6 * np.eye(N_COLUMNS) + 0.4
    whole = rng.multivariate_normal(np.zeros(N_COLUMNS), cov, n_rows)
    whole += np.outer(labels - 0.4, [2.5, -2.0, 1.5, 0.0, 1.0])
    return np.where(rng.random(whole.shape) < 0.25, np.nan, whole), labels, whole


def logistic_model(n_rows: int) -> pm.Model:
    table, _, whole = simulate(n_rows)
    events = np.random.default_rng(1).logistic(size=n_rows) < whole @ SLOPES
    with mm.gaussian_mixture(table, n_components=2) as model:
        slopes = pm.Normal("slopes", 0, 2.5, dims="column")
        log_odds = pm.Normal("intercept", 0, 2.5) + model["y_completed"] @ slopes
        pm.Bernoulli("event", logit_p=log_odds, observed=events)
    return model


def label_model(n_rows: int) -> pm.Model:
    table, labels, _ = simulate(n_rows)
    events = np.random.default_rng(1).random(n_rows) < 0.2 + 0.5 * labels
    with mm.gaussian_mixture(table, n_components=2) as model:
        theta = pm.Beta("theta", 1, 1, dims="component")
        pm.Bernoulli("event", theta[model["z"]], observed=events)
    return model


def run(model: pm.Model, draws: int) -> Any:
    """One chain, with a sixth as many draws for tuning. PyMC's own clock leaves out the set-up."""
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    return pm.sample(draws, tune=draws // 6, model=model, random_seed=1, **options)["posterior"]


def measure(n_rows: int, logistic_draws: int, label_draws: int) -> dict[str, float]:
    """Each model first makes a few draws, so that its kernels and graphs are compiled."""
    model = logistic_model(n_rows)
    run(model, 2)
    drawn = run(model, logistic_draws)
    slopes = np.moveaxis(drawn["slopes"].to_numpy(), 2, 0)
    worst = min(float(az.ess(slope)) for slope in slopes)
    figures = {
        "effective": worst / drawn.attrs["sampling_time"],
        "largest error": np.abs(slopes.mean((1, 2)) - SLOPES).max(),
    }
    model = label_model(n_rows)
    run(model, 1)
    seconds = run(model, label_draws).attrs["sampling_time"]
    figures["seconds"] = seconds / (label_draws + label_draws // 6)
    return figures


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    print(json.dumps(measure(*map(int, sys.argv[1:]))))
