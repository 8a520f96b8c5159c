"""The default imputer against its peers on five public tables, with 20% of the cells hidden."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import mixmodels as mm
from benchmarks.harness import parse, run_r, show
from mixmodels.arrays import Array

TABLES = ("wine", "thyroid", "vehicle", "glass", "ais")
# The best of the six peers below on each table, with scikit-learn 1.10, mice 3.15 and Amelia 1.8.1.
BEST_RMSE = np.array([0.729, 0.747, 0.394, 0.620, 0.546])
BEST_CRPS = np.array([0.398, 0.314, 0.181, 0.291, 0.230])
M = 20

Method = Callable[[Array], Array | None]  # to one table, to several, or None if not installed


def trials(name: str, seeds: int) -> Iterator[tuple[Array, Array]]:
    truth = pd.read_csv(Path(__file__).with_name("data") / f"{name}.csv").to_numpy(float)
    for seed in range(seeds):
        hidden = np.random.default_rng(seed).random(truth.shape) < 0.2
        hidden[hidden.all(1), 0] = False
        yield truth, np.where(hidden, np.nan, truth)


def errors(filled: Array, truth: Array, table: Array) -> Array:
    """(tables, hidden cells), in units of each column's standard deviation."""
    return ((filled.reshape(-1, *truth.shape) - truth) / truth.std(0))[:, np.isnan(table)]


def rmse(gaps: Array) -> float:
    return float(np.sqrt((gaps.mean(0) ** 2).mean()))


def crps(gaps: Array) -> float:
    return float(
        (np.abs(gaps).mean(0) - np.abs(gaps[:, None] - gaps).sum((0, 1)) / (2 * M * (M - 1))).mean()
    )


def coverage(gaps: Array) -> tuple[float, float]:
    """How often the range holds the truth: ends included, and with ties ranked at random."""
    ties, below, above = (gaps == 0).sum(0), (gaps < 0).any(0), (gaps > 0).any(0)
    return float((below & above | (ties > 0)).mean()), float(
        (1 - (~below * 1.0 + ~above) / (ties + 1)).mean()
    )


def standardised(imputer: object) -> Callable[[Array], Array]:
    def fill(table: Array) -> Array:
        mean, sd = np.nanmean(table, 0), np.nanstd(table, 0)
        return mean + sd * imputer.fit_transform((table - mean) / sd)  # type: ignore[attr-defined]

    return fill


def forest_imputer(kind: type = RandomForestRegressor, jobs: int = 1) -> Callable[[Array], Array]:
    return standardised(
        IterativeImputer(kind(50, n_jobs=jobs, random_state=0), max_iter=5, random_state=0)
    )


_MICE = f"""fit <- mice(data.frame(x), m = {M}, maxit = 10, printFlag = FALSE)
    result <- sapply(complete(fit, "all"), t)"""
PEERS: dict[str, Method] = {
    "IterativeImputer": standardised(IterativeImputer(random_state=0)),
    "KNN": standardised(KNNImputer(n_neighbors=10, weights="distance")),
    "Random forest": forest_imputer(),
    "Extra trees": forest_imputer(ExtraTreesRegressor),
    "mice pmm": lambda table: run_r("mice", _MICE, table),
    "Amelia": lambda table: run_r(
        "Amelia", f"result <- sapply(amelia(x, m = {M}, p2s = 0)$imputations, t)", table
    ),
}


def peers(quick: bool) -> None:
    """Measure the peers again, which takes several minutes."""
    rows = []
    for name in TABLES[1:2] if quick else TABLES:
        row = {"Table": name}
        for peer, method in PEERS.items():
            runs = [
                (method(table), truth, table) for truth, table in trials(name, 1 if quick else 3)
            ]
            gaps = [
                errors(filled, truth, table) for filled, truth, table in runs if filled is not None
            ]
            row[f"RMSE, {peer}"] = (
                f"{np.mean([rmse(each) for each in gaps]):.3f}" if gaps else "skipped"
            )
            if gaps and len(gaps[0]) > 1:
                row[f"CRPS, {peer}"] = f"{np.mean([crps(each) for each in gaps]):.3f}"
        rows.append(row)
    show("The peers", rows)


def ours(quick: bool) -> None:
    scores = []
    for name in TABLES:
        runs = []
        for seed, (truth, table) in enumerate(trials(name, 1 if quick else 3)):
            single = errors(mm.impute(table, progressbar=False, random_seed=seed), truth, table)
            several = errors(
                np.array(mm.impute_multiple(table, m=M, progressbar=False, random_seed=seed)),
                truth,
                table,
            )
            runs.append([rmse(single), crps(several), *coverage(several)])
        scores.append(np.mean(runs, axis=0))
    ours_rmse, ours_crps, covered, ranked = np.transpose(scores)

    def with_overall(ratios: Array) -> list[str]:
        return [f"{each:.3f}" for each in (*ratios, np.exp(np.log(ratios).mean()))]

    columns = {
        "Table": [*TABLES, "Overall"],
        "RMSE": [*ours_rmse.round(3), ""],
        "Over best peer's": with_overall(ours_rmse / BEST_RMSE),
        "CRPS": [*ours_crps.round(3), ""],
        "Over best peer's CRPS": with_overall(ours_crps / BEST_CRPS),
        "Range covers": [f"{each:.1%}" for each in (*covered, covered.mean())],
        "With ties ranked at random": [f"{each:.1%}" for each in (*ranked, ranked.mean())],
    }
    show("mm.impute and mm.impute_multiple", pd.DataFrame(columns).to_dict("records"))


if __name__ == "__main__":
    arguments = parse(__doc__, {"ours": ours, "peers": peers})
    for part in arguments.parts:
        part(arguments.quick)
