"""Tables 2, 4 and 6 of Masmela-Caita, Paiva Galletti and Prates."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import mixmodels as mm
from benchmarks.designs import cluster_weighted_design
from benchmarks.harness import mean_and_error, run_r, show

INPUTS = {"X1": ["x1"], "X2": ["x2"], "X1 and X2": ["x1", "x2"]}
SIMULATION = {
    "complete": 0.0081, "observed": 0.0358, "mean": 0.3140,
    "cwm, X1": 0.0342, "cwm, X2": 0.0149, "cwm, X1 and X2": 0.0112,
    "pmm, X1": 0.3092, "pmm, X2": 0.0181, "pmm, X1 and X2": 0.0247,
    "norm, X1": 0.3114, "norm, X2": 0.0620, "norm, X1 and X2": 0.0505,
}  # fmt: skip
IRIS = {
    "MAR": {"observed": 0.0431, "mean": 0.1280, "cwm": 0.0252, "pmm": 0.0396, "norm": 0.0429},
    "MNAR": {"observed": 0.1405, "mean": 0.2061, "cwm": 0.0762, "pmm": 0.1410, "norm": 0.2186},
}


def _cwm(
    table: pd.DataFrame, inputs: list[str], rng: np.random.Generator, count: int = 10
) -> pd.DataFrame:
    model = mm.specify(table, "cluster_weighted", n_components=count, inputs=inputs)
    posterior = mm.sample(model, draws=100, tune=500, chains=1, progressbar=False, random_seed=rng)
    return posterior.impute_multiple(m=1, random_seed=rng)[0]


def _mice(tables: list[pd.DataFrame], method: str) -> list[pd.DataFrame]:
    """One imputation of each table, in one R process. Empty if mice is not installed."""
    code = f"""parts <- split(data.frame(x), rep(1:{len(tables)}, each = {len(tables[0])}))
        fill <- function(part) t(complete(mice(part, 1, "{method}", printFlag = FALSE)))
        result <- sapply(parts, fill)"""
    found = run_r("mice", code, np.concatenate(tables))
    filled = [] if found is None else found.reshape(-1, *tables[0].shape)
    return [pd.DataFrame(each, columns=tables[0].columns) for each in filled]


def _completions(
    tables: list[pd.DataFrame], inputs: list[str], rng: np.random.Generator
) -> dict[str, list[pd.DataFrame]]:
    return {"cwm": [_cwm(each, inputs, rng) for each in tables]} | {
        name: _mice(tables, name) for name in ("pmm", "norm")
    }


def _divergences(
    truth: mm.Estimate, tables: list[pd.DataFrame], outputs: list[str], method: str
) -> str:
    """KL from the truth to a mixture fitted to each table's outputs, started from the truth."""
    models = [
        mm.specify(each[outputs].dropna(), n_components=truth.n_components) for each in tables
    ]
    fits = [mm.fit_em(each, method=method, init=truth, tol=1e-8) for each in models]
    found = [
        mm.kl_divergence(truth, fit, random_seed=seed).estimate for seed, fit in enumerate(fits)
    ]
    return mean_and_error(found, 4) if found else "skipped"


def _simulation(count: int, rng: np.random.Generator) -> None:
    outputs = ["y1", "y2"]
    completes, tables, seconds = map(
        list, zip(*(cluster_weighted_design(rng) for _ in range(count)), strict=True)
    )
    population = pd.concat([cluster_weighted_design(rng)[0] for _ in range(300)])[outputs]
    truth = mm.fit_em(mm.specify(population, n_components=2), random_seed=rng)
    found = {
        "complete": completes,
        "observed": tables,
        "mean": [_cwm(each[outputs], [], rng) for each in tables],
    }
    for label, inputs in INPUTS.items():
        narrow = [each[inputs + outputs] for each in tables]
        found |= {
            f"{name}, {label}": filled for name, filled in _completions(narrow, inputs, rng).items()
        }
    found["one normal, X2"] = [_cwm(each[["x2", *outputs]], ["x2"], rng, 1) for each in tables]
    hidden, second = (
        [each["y1"].isna().to_numpy() for each in tables],
        int(truth.params["mu"][:, 0].to_numpy().argmax()),
    )
    rows = []
    for name, filled in found.items():
        row = {
            "Table": name,
            "KL": _divergences(truth, filled, outputs, "ml"),
            "Published": SIMULATION.get(name, ""),
        }
        if name != "observed" and filled:
            shares = [
                100 * truth.predict_proba(each[gap])[second].mean()
                for each, gap in zip(filled, hidden, strict=True)
            ]
            row["Hidden rows in cluster 2, %"] = mean_and_error(shares, 1)
        rows.append(row)
    share = np.mean([100 * each[gap].mean() for each, gap in zip(seconds, hidden, strict=True)])
    show(
        f"Table 2: the simulation, in which {share:.1f}% of the hidden rows are from cluster 2",
        rows,
    )


def _iris(count: int, rng: np.random.Generator) -> None:
    iris, outputs, inputs = (
        mm.datasets.load("iris"),
        ["sepal_length", "petal_width"],
        ["sepal_width", "petal_length"],
    )
    truth = mm.fit_em(mm.specify(iris[outputs], n_components=3), method="map", init=iris["species"])
    rules: dict[str, Any] = {
        "MAR": np.repeat([0.3, 0.2, 0.1], 50),
        "MNAR": expit(-20.4 + 3 * iris["sepal_length"]),
    }
    columns = {}
    for rule, chances in rules.items():
        tables = [
            mm.ampute(iris.iloc[:, :4], chances, columns=outputs, together=True, random_seed=rng)
            for _ in range(count)
        ]
        found = {
            "observed": tables,
            "mean": [_cwm(each[outputs], [], rng) for each in tables],
        } | _completions(tables, inputs, rng)
        columns[rule] = {
            name: f"{_divergences(truth, each, outputs, 'map')} [{IRIS[rule][name]:.4f}]"
            for name, each in found.items()
        }
    show(
        "Tables 4 and 6: KL on iris",
        pd.DataFrame(columns).rename_axis("Table").reset_index().to_dict("records"),
    )


def tables(quick: bool) -> None:
    rng = np.random.default_rng(0)
    _simulation(2 if quick else 30, rng)
    _iris(2 if quick else 50, rng)
