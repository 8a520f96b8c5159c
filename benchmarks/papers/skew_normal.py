"""Tables 1 and 2 of Lin and Lin (2009)."""

from typing import Any

import pandas as pd

import mixmodels as mm
from benchmarks.harness import mean_and_error, show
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
SKEW = "skew_normal_mixture"


def _hide(truth: Array, rate: Any, seed: int) -> Array:
    """Under MAR the chance falls with the quartile of the last column, which stays."""
    if rate != "MAR":
        return mm.ampute(truth, rate, random_seed=seed)
    chances = 0.25 - 0.05 * pd.qcut(truth[:, -1], 4, labels=False)
    return mm.ampute(truth, chances, columns=range(truth.shape[1] - 1), random_seed=seed)


def _replicate(ais: pd.DataFrame, rate: Any, seed: int) -> dict[str, float]:
    scores = {}
    for width, columns in ((3, ["BMI", "Bfat", "LBM"]), (2, ["BMI", "LBM"])):
        truth = ais[columns].to_numpy()
        table = _hide(truth, rate, seed)
        models = {
            name: mm.specify(table, name, n_components=2) for name in ("gaussian_mixture", SKEW)
        }
        fits = {
            f"{name} from sex": mm.fit_em(each, init=ais["sex"], tol=1e-5)
            for name, each in models.items()
        }
        fits |= {
            f"{name} default": mm.fit_em(each, random_seed=seed) for name, each in models.items()
        }
        scores |= {
            f"{width} {name}": misclassified(fit.predict(), ais["sex"])
            for name, fit in fits.items()
        }
        if width == 3:
            single = mm.fit_em(mm.specify(table, SKEW, n_components=1), random_seed=seed)
            filled = {"mean": mean_imputed(table), "one": single.impute()}
            filled |= {name: fit.impute() for name, fit in fits.items() if name.startswith(SKEW)}
            for name, each in filled.items():
                scores |= {
                    f"{measure} {name}": value
                    for measure, value in imputation_errors(each, truth, table).items()
                }
    return scores


def tables(quick: bool) -> None:
    ais, errors, classes = mm.datasets.load("ais"), [], []
    for rate in list(ERRORS)[: 1 if quick else None]:
        count = 2 if quick else 100 if rate in (0.1, 0.4) else 15
        runs = pd.DataFrame([_replicate(ais, rate, seed) for seed in range(count)])
        label = rate if rate == "MAR" else f"{rate:.0%}"
        for measure, published in (("MAE", ERRORS[rate][:3]), ("MARE", ERRORS[rate][3:])):
            names = {"Mean": "mean", "One component": "one", "Two, from sex": f"{SKEW} from sex"}
            row = {
                title: f"{mean_and_error(runs[f'{measure} {key}'])} [{value:.3f}]"
                for (title, key), value in zip(names.items(), published, strict=True)
            }
            errors.append(
                {"Measure": measure, "Missing": label}
                | row
                | {"Two, default": mean_and_error(runs[f"{measure} {SKEW} default"])}
            )
        for width, published in ((3, MISCLASSIFIED[rate][:2]), (2, MISCLASSIFIED[rate][2:])):
            row = {"Columns": str(width), "Missing": label}
            for title, name, value in zip(
                ("Gaussian", "Skew"), ("gaussian_mixture", SKEW), published, strict=True
            ):
                row[f"{title}, from sex"] = (
                    f"{mean_and_error(runs[f'{width} {name} from sex'], 2)} [{value:.2f}]"
                )
                row[f"{title}, default"] = mean_and_error(runs[f"{width} {name} default"], 2)
            classes.append(row)
    show("Table 1: imputation errors on AIS", sorted(errors, key=lambda row: row["Measure"]))
    show(
        "Table 2: percent misclassified by sex",
        sorted(classes, key=lambda row: row["Columns"], reverse=True),
    )
