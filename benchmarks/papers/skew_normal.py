"""Tables 1 and 2 of Lin and Lin (2009)."""

from functools import partial
from typing import Any

import pandas as pd

import mixmodels as mm
from benchmarks.harness import mean_and_error, replicated, show
from benchmarks.papers.scores import imputation_errors, mean_imputed, misclassified
from mixmodels.arrays import Array

# Mean imputation, one component and two, for MAE and then for MARE.
ERRORS: dict[Any, tuple[float, ...]] = {
    0.1: (6.114, 3.476, 3.326, 0.243, 0.154, 0.141),
    0.2: (6.124, 3.777, 3.637, 0.246, 0.166, 0.155),
    0.3: (6.115, 4.096, 3.967, 0.244, 0.177, 0.167),
    0.4: (6.115, 4.382, 4.275, 0.245, 0.190, 0.182),
    "MAR": (3.845, 2.572, 2.436, 0.270, 0.191, 0.178),
}
# Gaussian and skew normal, on three columns and then on (BMI, LBM).
MISCLASSIFIED: dict[Any, tuple[float, ...]] = {
    0.1: (5.35, 4.77, 27.36, 10.93),
    0.2: (6.99, 6.24, 31.71, 14.60),
    0.3: (9.84, 8.61, 34.75, 18.68),
    0.4: (13.11, 11.63, 36.20, 20.52),
    "MAR": (5.33, 4.85, 20.55, 7.91),
}
GAUSSIAN, SKEW = "gaussian_mixture", "skew_normal_mixture"
COLUMNS = {3: ["BMI", "Bfat", "LBM"], 2: ["BMI", "LBM"]}
# Each fit: its number of columns, its model and its number of components.
FITS = [(3, SKEW, 1), *((width, name, 2) for width in COLUMNS for name in (GAUSSIAN, SKEW))]


def _hide(truth: Array, rate: Any, seed: int) -> Array:
    """Under MAR the chance falls with the quartile of the last column, which stays."""
    if rate != "MAR":
        return mm.ampute(truth, rate, random_seed=seed)
    chances = 0.25 - 0.05 * pd.qcut(truth[:, -1], 4, labels=False)
    return mm.ampute(truth, chances, columns=range(truth.shape[1] - 1), random_seed=seed)


def _replicate(
    ais: pd.DataFrame, rate: Any, starts: dict[Any, mm.Estimate], seed: int
) -> dict[Any, float]:
    scores: dict[Any, float] = {}
    for key in FITS:
        width, name, count = key
        truth = ais[COLUMNS[width]].to_numpy()
        table = _hide(truth, rate, seed)
        options = {"init": starts[key], "tol": 1e-5} if starts else {"random_seed": seed}
        fit = mm.fit_em(mm.specify(table, name, n_components=count), **options)
        scores["wrong", *key] = misclassified(fit.predict(), ais["sex"])
        if (width, name) == (3, SKEW):
            for components, filled in ((0, mean_imputed(table)), (count, fit.impute())):
                errors = imputation_errors(filled, truth, table)
                scores |= {(measure, components): value for measure, value in errors.items()}
    return scores


def _tables(quick: bool, starts: dict[Any, mm.Estimate], title: str) -> None:
    ais, errors, classes = mm.datasets.load("ais"), [], []
    for rate in list(ERRORS)[: 1 if quick else None]:
        count = 2 if quick else 100 if starts or rate in (0.1, 0.4) else 15
        runs = replicated(partial(_replicate, ais, rate, starts), range(count))
        label = rate if rate == "MAR" else f"{rate:.0%}"
        for measure, published in (("MAE", ERRORS[rate][:3]), ("MARE", ERRORS[rate][3:])):
            row = {"Measure": measure, "Missing": label}
            for k, name in enumerate(("Mean", "One component", "Two")):
                row[name] = (
                    f"{mean_and_error([run[measure, k] for run in runs])} [{published[k]:.3f}]"
                )
            errors.append(row)
        row = {"Missing": label}
        for key, value in zip(FITS[1:], MISCLASSIFIED[rate], strict=True):
            name = f"{'Skew' if key[1] == SKEW else 'Gaussian'}, {key[0]} columns"
            row[name] = f"{mean_and_error([run['wrong', *key] for run in runs], 2)} [{value:.2f}]"
        classes.append(row)
    show(f"Table 1: imputation errors, {title}", sorted(errors, key=lambda row: row["Measure"]))
    show(f"Table 2: percent misclassified by sex, {title}", classes)


def from_complete_fits(quick: bool) -> None:
    ais, starts = mm.datasets.load("ais"), {}
    for width, name, count in FITS:
        model = mm.specify(ais[COLUMNS[width]].to_numpy(), name, n_components=count)
        init = ais["sex"] if count == 2 else None
        starts[width, name, count] = mm.fit_em(model, init=init, n_init=1, tol=1e-5, random_seed=0)
    _tables(quick, starts, "from the complete table's fit")


def with_defaults(quick: bool) -> None:
    _tables(quick, {}, "with default starts")
