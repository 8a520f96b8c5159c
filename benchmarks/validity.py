"""Bias and coverage of pooled estimates, when gaps depend on other columns and on the outcome."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import mixmodels as mm
from benchmarks.field.peers import has_mice, mice
from benchmarks.harness import parse, replicated, show
from mixmodels.arrays import Array
from mixmodels.results.pooling import pool_results

ROWS, M = 500, 5
Simulated = tuple[pd.DataFrame, dict[str, Array]]  # a table, and each gap's log odds by column


class Design(NamedTuple):
    simulate: Callable[[np.random.Generator], Simulated]
    analyse: Callable[[pd.DataFrame], Any]
    truth: dict[str, float]


def _flags(x: Array, count: int, rng: np.random.Generator) -> Array:
    return 1.0 * (rng.random((count, ROWS)) < expit(0.8 * x + np.linspace(0, -1, count)[:, None]))


def _linear(rng: np.random.Generator) -> Simulated:
    x, noise = rng.standard_normal((2, ROWS))
    a, b, c = _flags(x, 3, rng)
    y = 0.5 * x + 0.8 * a - 0.8 * b + 0.8 * c + noise
    odds = {"a": -1.5 + 0.6 * y, "b": -1.2 - 0.6 * y, "c": -1.2 + 0.7 * x}
    return pd.DataFrame({"x": x, "a": a, "b": b, "c": c, "y": y}), odds


def _logistic(rng: np.random.Generator) -> Simulated:
    x = rng.standard_normal(ROWS)
    a, b = _flags(x, 2, rng)
    job = (np.outer(x, [0, 0.5, -0.5]) + rng.gumbel(size=(ROWS, 3))).argmax(1)
    y = 1.0 * (rng.random(ROWS) < expit(0.5 * x + a - b + np.array([0, 1, -1])[job]))
    odds = {"a": -1.8 + y + 0.4 * x, "b": -0.8 - y, "job": -1.8 + y - 0.4 * x}
    return pd.DataFrame({"x": x, "a": a, "b": b, "job": np.array([*"pqr"])[job], "y": y}), odds


def _count(rng: np.random.Generator) -> Simulated:
    x, w = rng.standard_normal((2, ROWS))
    visits = rng.poisson(np.exp(0.5 + 0.6 * x + 0.3 * w) * rng.gamma(2, 0.5, ROWS))
    return pd.DataFrame({"x": x, "w": w, "visits": 1.0 * visits}), {"visits": -1 + 0.8 * x}


def _interaction(rng: np.random.Generator) -> Simulated:
    x, w, noise = rng.standard_normal((3, ROWS))
    (a,) = _flags(w, 1, rng)
    y = 0.5 * x + 0.5 * a + 0.8 * a * x + 0.5 * w + noise
    odds = {"x": -1.5 + 0.5 * y, "a": -1.5 - 0.5 * w}
    return pd.DataFrame({"x": x, "w": w, "a": a, "y": y}), odds


def _regression(kind: Any, table: pd.DataFrame, **terms: Any) -> Any:
    inputs = pd.get_dummies(table.assign(**terms), drop_first=True).astype(float).assign(one=1.0)
    model = kind(inputs.pop("y"), inputs)
    return model.fit(disp=False)


DESIGNS = {
    "Linear on flags": Design(
        _linear, partial(_regression, sm.OLS), {"a": 0.8, "b": -0.8, "c": 0.8}
    ),
    "Logistic on flags and a category": Design(
        _logistic, partial(_regression, sm.Logit), {"a": 1, "b": -1, "job_q": 1, "job_r": -1}
    ),
    "Mean of a skewed count": Design(
        _count,
        lambda table: (table.mean(), table.sem() ** 2),
        {"visits": np.exp(0.5 + (0.6**2 + 0.3**2) / 2)},
    ),
    "Interaction": Design(
        _interaction, partial(_regression, sm.OLS, ax=lambda t: t["a"] * t["x"]), {"ax": 0.8}
    ),
}


def holed_table(design: Design, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    table, odds = design.simulate(rng)
    hidden = {name: table[name].mask(rng.random(ROWS) < expit(own)) for name, own in odds.items()}
    return table, table.assign(**hidden)


def summarise(design: Design, imputations: list[Any], method: str) -> dict[str, list[str]]:
    terms, truth = list(design.truth), np.array(list(design.truth.values()))
    pooled = (
        pool_results([design.analyse(each) for each in own], ROWS, None, 0.95)
        for own in imputations
    )
    columns = ["estimate", "ci_low", "ci_high"]
    estimate, low, high = np.array([each.loc[terms, columns] for each in pooled]).transpose(2, 0, 1)
    errors = estimate / truth - 1
    bias = zip(errors.mean(0), errors.std(0) / np.sqrt(len(errors)), strict=True)
    return {
        f"Bias, {method}": [f"{mean:+.1%} ({error:.1%})" for mean, error in bias],
        f"Covers, {method}": [f"{each:.1%}" for each in ((low < truth) & (truth < high)).mean(0)],
    }


def _impute(seeded: tuple[int, pd.DataFrame]) -> list[pd.DataFrame]:
    return list(mm.impute_multiple(seeded[1], m=M, progressbar=False, random_seed=seeded[0]))


def study(replicates: int, method: str) -> None:
    rows = []
    for name, design in DESIGNS.items():
        tables = [holed_table(design, np.random.default_rng(seed))[1] for seed in range(replicates)]
        if method == "mice":
            found: list[Any] = [draws for draws, _ in mice(tables, m=M)]
        else:
            found = replicated(_impute, list(enumerate(tables, 1000)))
        columns = {"Design": name, "Term": list(design.truth)} | summarise(design, found, method)
        rows += pd.DataFrame(columns).to_dict("records")
    show(f"{replicates} replicates of {ROWS} rows, with {M} imputations", rows)


if __name__ == "__main__":
    arguments = parse(__doc__, {"ours": "ours", "mice": "mice"})
    for method in arguments.parts:
        if method == "ours" or has_mice():
            study(2 if arguments.quick else 300, method)
