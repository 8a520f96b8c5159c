"""Twelve default runs of `mm.sample`, with a fifth of the cells hidden where a table has no gaps.

To compare with another release, run this file with that release first on PYTHONPATH.
"""

import time
import warnings
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.signal import lfilter

import mixmodels as mm
from benchmarks.designs import clustered_table
from benchmarks.harness import parse, show

RUNS = [
    ("gaussian_mixture", "airquality", 3),
    ("gaussian_mixture", "galaxies", 4),
    ("gaussian_mixture", "iris", 3),
    ("cluster_weighted", "iris", 20),
    ("cluster_weighted", "faithful", 20),
    ("cluster_weighted", "eight clusters", 20),
    ("class_conditional", "pima_train", 4),
    ("class_conditional", "iris", 3),
    ("class_conditional", "wine", 3),
    ("skew_normal_mixture", "faithful", 2),
    ("skew_normal_mixture", "airquality", 2),
    ("skew_normal_mixture", "ais", 2),
]
TARGETS = {"pima_train": "type", "iris": "species", "wine": "target"}


def table_of(name: str) -> pd.DataFrame:
    if name == "eight clusters":
        table = pd.DataFrame(
            clustered_table(400, 4, 8)[0] + 4 * np.eye(8, 4, -2)[clustered_table(400, 4, 8)[1]]
        )
    elif name == "wine":
        from sklearn.datasets import load_wine

        table = load_wine(as_frame=True).frame.astype({"target": str})
    elif name == "ais":
        table = pd.read_csv(Path(__file__).with_name("data") / "ais.csv").iloc[:, [5, 7, 8]]
    else:
        table = mm.datasets.load(name).iloc[:, : 4 if name == "airquality" else None]
    return (
        table
        if table.isna().any().any()
        else mm.ampute(table, 0.2, random_seed=np.random.default_rng(100))
    )


def specified(model: str, name: str, size: int) -> Any:
    target = TARGETS[name] if model == "class_conditional" else None
    return mm.specify(table_of(name), model, n_components=size, target=target)


def worst(idata: Any) -> tuple[float, float]:
    """R-hat and effective draws of the label-free quantities, by ArviZ."""
    stats, cells = idata["sample_stats"], idata["posterior"]["y_unobserved"]
    found = {
        name: stats[name]
        for name in ("loglik", "n_occupied")
        if name in stats and stats[name].std() > 0
    }
    watched = xr.Dataset(found | {"cells": cells[..., :: -(-cells.shape[-1] // 200)]})
    r_hat, sizes = (
        az.rhat(watched),
        [az.ess(watched), az.ess(watched, method="tail", prob=(0.05, 0.95))],
    )
    return max(float(each.max()) for each in r_hat.values()), min(
        float(each.min()) for own in sizes for each in own.values()
    )


def defaults(quick: bool) -> None:
    rows = []
    for run in RUNS[1:2] if quick else RUNS:
        model = specified(*run)
        mm.sample(model, draws=2, tune=2, chains=1, progressbar=False)  # loads the kernels
        with warnings.catch_warnings(record=True, action="always") as notes:
            began = time.perf_counter()
            posterior = mm.sample(
                model, draws=50 if quick else 1000, progressbar=False, random_seed=0
            )
            seconds = time.perf_counter() - began
        r_hat, effective = worst(posterior.idata)
        row = dict(zip(("Model", "Table", "Components"), run, strict=True))
        row |= {
            "Seconds": f"{seconds:.1f}",
            "R-hat": f"{r_hat:.3f}",
            "Effective draws": round(effective),
        }
        rows.append(
            row | {"Warns": "yes" * any("not converged" in str(note.message) for note in notes)}
        )
    show("Default runs", rows)


def efficiency(quick: bool) -> None:
    rows = []
    for run in RUNS[1:2] if quick else RUNS:
        model, options = specified(*run), {"progressbar": False, "random_seed": 0}
        mm.sample(model, draws=2, tune=2, chains=1, **options)  # type: ignore[arg-type]
        began = time.perf_counter()
        posterior = mm.sample(model, draws=50 if quick else 1000, thin=15, **options)  # type: ignore[arg-type]
        seconds = time.perf_counter() - began
        rows.append(
            {
                "Model": run[0],
                "Table": run[1],
                "Seconds": round(seconds, 2),
                "Rate": round(worst(posterior.idata)[1] / seconds, 1),
            }
        )
    rows.append(
        {
            "Model": "Geometric mean",
            "Rate": round(np.exp(np.log([row["Rate"] for row in rows]).mean()), 1),
        }
    )
    show("The worst label-free quantity's effective draws a second, at thin=15", rows)


def steps(quick: bool) -> None:
    rows = []
    for name, size in (("iris", 3), ("airquality", 3), ("faithful", 2))[: 1 if quick else 3]:
        options: Any = {
            "chains": 2,
            "cores": 2,
            "progressbar": False,
            "compute_convergence_checks": False,
        }
        with mm.gaussian_mixture(table_of(name), n_components=size):
            pm.sample(2, tune=2, **options | {"cores": 1})
            began = time.perf_counter()
            drawn = pm.sample(
                20 if quick else 3000,
                tune=20 if quick else 500,
                step=mm.gibbs_steps(),
                random_seed=0,
                **options,
            )
            seconds = time.perf_counter() - began
        sizes = az.ess(drawn, var_names="y_unobserved")["y_unobserved"] / seconds
        rows.append(
            {
                "Table": name,
                "Seconds": round(seconds, 1),
                "Median cell": round(float(sizes.median())),
                "Worst cell": round(float(sizes.min())),
            }
        )
    show("Effective draws a second under pm.sample", rows)


def false_alarms(quick: bool) -> None:
    from mixmodels.results.diagnostics import diagnose

    rows, rng, replicates = [], np.random.default_rng(0), 1 if quick else 100
    for rho in (0.0, 0.3, 0.5, 0.7):
        alarms = 0
        for _ in range(replicates):
            values = lfilter([1], [1, -rho], rng.normal(size=(4, 1100, 230)), axis=1)[:, 100:]
            free = {"occupied components": np.ones((4, 1000)), "imputed cells": values[..., 30:]}
            alarms += not diagnose({"mu": values[..., :30]}, free)
        rows.append(
            {
                "Effective draws": round(4000 * (1 - rho) / (1 + rho)),
                "Fails": f"{alarms / replicates:.0%}",
            }
        )
    show("diagnose on stationary chains of 30 parameters and 200 cells", rows)


if __name__ == "__main__":
    arguments = parse(
        __doc__,
        {
            "defaults": defaults,
            "efficiency": efficiency,
            "steps": steps,
            "false_alarms": false_alarms,
        },
    )
    for part in arguments.parts:
        part(arguments.quick)
