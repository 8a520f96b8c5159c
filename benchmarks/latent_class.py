"""Latent class models: the coverage of their intervals, and EM's speed beside StepMix."""

import importlib.util
import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import mixmodels as mm
from benchmarks.harness import best_time, parse, replicated, show
from mixmodels.arrays import Array

# Three classes: high on all ten items, high on the first half, and low on all.
HIGH = np.array([[1] * 10, [1] * 5 + [0] * 5, [0] * 10])
CHANCES = np.where(HIGH, 0.8, 0.2)
COEFFICIENTS = np.array([[0.0, 0.0, 0.0], [-0.2, 0.6, 0.5], [0.1, -0.5, -0.6]])
OUTCOME_MEANS = np.array([1.0, 0.0, -0.5])
ITEMS = list(range(10))


def survey(n_rows: int, rng: np.random.Generator) -> tuple[pd.DataFrame, Array]:
    """Items with a fifth of their cells missing, two covariates, and an outcome."""
    terms = np.column_stack([np.ones(n_rows), rng.normal(size=n_rows), rng.random(n_rows) < 0.5])
    labels = (terms @ COEFFICIENTS.T + rng.gumbel(size=(n_rows, 3))).argmax(1)
    answers = (rng.random((n_rows, len(ITEMS))) < CHANCES[labels]).astype(float)
    table = pd.DataFrame(answers).mask(rng.random(answers.shape) < 0.2)
    return table.assign(x=terms[:, 1], group=terms[:, 2]), rng.normal(OUTCOME_MEANS[labels])


def true_classes(fit: Any) -> Array:
    """The true class that each of the fit's components is nearest to."""
    chances = fit.item_probabilities().xs(1.0, level="level").to_numpy().T
    return np.abs(chances[:, None] - CHANCES).sum(2).argmin(1)


def errors_over_std_errors(sampled: bool, seed: int) -> tuple[Array, Array, float]:
    """Of the coefficients, and of the outcome's means under a model with no covariates."""
    rng = np.random.default_rng(seed)
    table, outcome = survey(1000, rng)

    def fitted(**options: Any) -> Any:
        model = mm.specify(table, "latent_class", n_components=3, columns=ITEMS, **options)
        estimate = mm.fit_em(model, n_init=5, random_seed=rng)
        if not sampled:
            return estimate
        quiet = {"progressbar": False, "random_seed": rng}
        return mm.sample(model, draws=1000, tune=100, chains=1, init=estimate, **quiet)

    fit = fitted(covariates=["x", "group"])
    truth = COEFFICIENTS[true_classes(fit)]
    membership = fit.membership()
    of_membership = (membership["estimate"] - (truth[1:] - truth[0]).ravel()) / membership[
        "std_error"
    ]
    fit = fitted()
    means = fit.outcome_means(outcome)
    of_means = (means["mean"] - OUTCOME_MEANS[true_classes(fit)]) / means["std_error"]
    return of_membership.to_numpy(), of_means.to_numpy()[true_classes(fit).argsort()], fit.entropy


def coverage(quick: bool) -> None:
    rows = []
    for method, count in (("EM", 300), ("Gibbs", 200)):
        study = partial(errors_over_std_errors, method == "Gibbs")
        runs = replicated(study, range(1 if quick else count))
        of_membership, of_means, entropies = map(np.array, zip(*runs, strict=True))
        for name, scores in (("membership", of_membership), ("outcome_means", of_means)):
            covered = (np.abs(scores) < 1.96).mean(0)
            rows.append(
                {
                    "Method": method,
                    "Tables": len(runs),
                    "Entropy": f"{entropies.mean():.2f}",
                    "Intervals of": name,
                    "Cover": f"{covered.mean():.1%}",
                    "Lowest and highest entry": f"{covered.min():.1%} and {covered.max():.1%}",
                }
            )
    show("95% intervals, on 1,000 rows of ten items with a fifth of their cells missing", rows)


def speed(quick: bool) -> None:
    """StepMix gets its model for yes/no items, its better thread count, and a loose tolerance."""
    rng = np.random.default_rng(0)
    n_rows = 300 if quick else 10_000
    chances = rng.uniform(0.15, 0.85, (4, 20))
    table = (rng.random((n_rows, 20)) < chances[rng.integers(4, size=n_rows)]).astype(float)
    table[rng.random(table.shape) < 0.2] = np.nan
    rows = []
    for n_init in (1,) if quick else (1, 10):

        def ours(n_init: int = n_init) -> Any:
            model = mm.specify(table, "latent_class", n_components=4)
            return mm.fit_em(model, n_init=n_init, random_seed=0)

        loglik = ours().loglik
        seconds = best_time(ours)
        row = {"Starts": n_init, "Ours": f"{seconds:.3f} s", "Log likelihood": f"{loglik:.2f}"}
        if importlib.util.find_spec("stepmix"):
            from stepmix.stepmix import StepMix

            options = {"measurement": "binary_nan", "abs_tol": 1e-7, "progress_bar": 0}
            times = []
            for threads in (1, 2, 1, 2):
                with threadpool_limits(threads):
                    began = time.perf_counter()
                    peer = StepMix(4, n_init=n_init, random_state=0, **options).fit(table)
                    times.append(time.perf_counter() - began)
            row["StepMix"] = f"{min(times):.3f} s"
            row["Its log likelihood"] = f"{peer.score(table) * n_rows:.2f}"
            row["Ratio"] = f"{min(times) / seconds:.1f}"
        rows.append(row)
    show("EM for four classes, on 10,000 rows of 20 items with a fifth missing", rows)


if __name__ == "__main__":
    arguments = parse(__doc__, {"coverage": coverage, "speed": speed})
    for part in arguments.parts:
        part(arguments.quick)
