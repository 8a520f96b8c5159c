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


def _peers(name: str, seeds: int, quick: bool) -> dict[str, float]:
    scores = {}
    for peer, method in list(PEERS.items())[: 2 if quick else None]:
        runs = [(method(table), truth, table) for truth, table in trials(name, seeds)]
        if gaps := [errors(filled, *rest) for filled, *rest in runs if filled is not None]:
            scores[f"RMSE: {peer}"] = np.mean([rmse(each) for each in gaps])
            if len(gaps[0]) > 1:
                scores[f"CRPS: {peer}"] = np.mean([crps(each) for each in gaps])
    return scores


def _ours(name: str, seeds: int) -> dict[str, float]:
    runs = []
    for seed, (truth, table) in enumerate(trials(name, seeds)):
        single = mm.impute(table, progressbar=False, random_seed=seed)
        several = np.array(mm.impute_multiple(table, m=M, progressbar=False, random_seed=seed))
        gaps = errors(several, truth, table)
        runs.append([rmse(errors(single, truth, table)), crps(gaps), *coverage(gaps)])
    names = "RMSE", "CRPS", "Range covers", "With ties ranked at random"
    return dict(zip(names, np.mean(runs, axis=0), strict=True))


def compare(quick: bool) -> None:
    """A peer that is not installed has no column."""
    names, seeds = (TABLES[1:2], 1) if quick else (TABLES, 3)
    ours = pd.DataFrame([_ours(name, seeds) for name in names], names)
    peers = pd.DataFrame([_peers(name, seeds, quick) for name in names], names)
    overall = ours.iloc[:, 2:].mean()
    for place, measure in ((2, "CRPS"), (1, "RMSE")):
        if not (own := peers.filter(like=measure)).empty:
            ratios, label = ours[measure] / own.min(axis=1), f"{measure} over the best peer's"
            ours.insert(place, label, ratios)
            overall[label] = np.exp(np.log(ratios).mean())
    ours.loc["Overall"] = overall
    for title, found in (("mm.impute and mm.impute_multiple", ours), ("The peers", peers)):
        show(title, found.round(3).reset_index(names="Table").to_dict("records"))


if __name__ == "__main__":
    compare(parse(__doc__).quick)
