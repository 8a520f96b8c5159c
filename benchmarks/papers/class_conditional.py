"""Table 1 of Zhang and Everson (2004), and their two classification problems."""

from typing import Any

import numpy as np

import mixmodels as mm
from benchmarks.designs import five_component_design, three_centre_design
from benchmarks.harness import mean_and_error, show
from benchmarks.papers.scores import imputation_errors, mean_imputed

# Mean imputation, one centre and three.
PUBLISHED = {
    0.1: (4.352, 4.582, 3.60),
    0.2: (4.279, 4.387, 3.78),
    0.3: (4.310, 4.360, 3.69),
    0.4: (4.300, 4.425, 3.80),
    0.5: (4.379, 4.440, 4.00),
}
PRIOR = mm.NormalInverseWishartPrior()  # the paper's, and not the classifier's default
CHAIN: dict[str, Any] = {"tune": 500, "chains": 1, "progressbar": False}


def _squared_errors(rate: float, oracle: mm.Estimate, rng: np.random.Generator) -> list[float]:
    truth = three_centre_design(rng)
    table = mm.ampute(truth, rate, random_seed=rng)
    fits = [
        mm.sample(mm.specify(table, n_components=k, prior=PRIOR), random_seed=rng, **CHAIN)
        for k in (1, 3)
    ]
    return [
        imputation_errors(each, truth, table)["RMSE"] ** 2
        for each in (mean_imputed(table), *(fit.impute() for fit in fits), oracle.impute(table))
    ]


def _test_errors(
    train: Any, test: Any, target: str, count: int, prior: Any, rng: np.random.Generator
) -> list[float]:
    """Percent wrong when trained on the rows as they are, and on mean-imputed rows."""
    tables = train, train.fillna(train.mean(numeric_only=True))
    models = [
        mm.specify(each, "class_conditional", target=target, n_components=count, prior=prior)
        for each in tables
    ]
    return [
        100 * (mm.sample(each, random_seed=rng, **CHAIN).predict(test) != test[target]).mean()
        for each in models
    ]


def tables(quick: bool) -> None:
    rng, rows, count = np.random.default_rng(0), [], 2 if quick else 50
    population = np.concatenate([three_centre_design(rng) for _ in range(1000)])
    oracle = mm.fit_em(mm.specify(population, n_components=3), random_seed=rng)
    for rate, published in PUBLISHED.items():
        runs = np.array([_squared_errors(rate, oracle, rng) for _ in range(count)])
        row = {"Missing": f"{rate:.0%}"}
        for j, name in enumerate(("Mean", "One centre", "Three centres")):
            row[name] = f"{mean_and_error(runs[:, j], 2)} [{published[j]:.2f}]"
        ratio = runs[:, 2].mean() / runs[:, 0].mean()
        best = runs[:, 3].mean() / runs[:, 0].mean()
        row["True parameters over mean"] = f"{best:.2f}"
        rows.append(row | {"Three over mean": f"{ratio:.2f} [{published[2] / published[0]:.2f}]"})
    show("Table 1: squared error for each missing cell", rows)

    pima = mm.datasets.load("pima_train"), mm.datasets.load("pima_test")
    problems = {
        "Five components": lambda: (
            five_component_design(250, rng, 0.5),
            five_component_design(1000, rng, 0),
            "label",
            5,
        ),
        "Pima": lambda: (*pima, "type", 3),
    }
    rows = []
    for label, prior in {"The paper's": PRIOR, "Our default": None}.items():
        for name, problem in problems.items():
            own, other = np.array([_test_errors(*problem(), prior, rng) for _ in range(count)]).T
            rows.append(
                {
                    "Problem": name,
                    "Prior": label,
                    "Incomplete rows": mean_and_error(own, 2),
                    "Mean-imputed rows": mean_and_error(other, 2),
                }
            )
    show("Percent of test rows misclassified, by what the classifier was trained on", rows)
