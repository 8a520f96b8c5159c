"""The default imputer beside mice and missForest's method, with a fifth of each table hidden.

A whole run also redraws docs/field.png.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mixmodels as mm
from benchmarks.field.peers import forest, has_mice, mice
from benchmarks.field.picture import error_against_time
from benchmarks.field.scores import NAMES, score_draws, score_guesses, trial
from benchmarks.harness import parse, show


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def _trials(quick: bool) -> dict[str, tuple[pd.DataFrame, pd.DataFrame]]:
    if quick:
        return {"houses": tuple(table.iloc[:200, 4:8] for table in trial("houses", 0))}  # type: ignore[dict-item]
    return {name: trial(name, 0) for name in NAMES}


def _geometric(ratios: pd.Series) -> float:
    return float(np.exp(np.log(ratios).mean()))


def _report(title: str, found: pd.DataFrame, overall: dict[str, float]) -> None:
    table = found.round(3).set_axis([f"{measure}: {method}" for measure, method in found], axis=1)
    show(title, table.reset_index(names="Table").to_dict("records"))
    show("Overall", [{"Measure": name, "Value": f"{value:.3f}"} for name, value in overall.items()])


def _collect(rows: dict[str, dict[str, dict[str, float]]]) -> pd.DataFrame:
    """From scores by table, method and measure, to columns (measure, method)."""
    frames = {name: pd.DataFrame(methods).stack() for name, methods in rows.items()}
    return pd.DataFrame(frames).T.sort_index(axis=1)


def draws(quick: bool) -> pd.DataFrame | None:
    if not has_mice():
        print("R lacks mice, or the MASS, nnet or rpart that it uses.")
        return None
    rows = {}
    mm.impute_multiple(trial("houses", 0)[1], m=1, progressbar=False)  # loads the kernels
    for name, (truth, holed) in _trials(quick).items():
        runs = {
            "ours": _timed(
                partial(mm.impute_multiple, holed, m=5, progressbar=False, random_seed=0)
            ),
            "mice": mice([holed])[0],
            "trees": mice([holed], trees=True)[0],
        }
        rows[name] = {
            method: score_draws(truth, holed, tables) | {"seconds": seconds}
            for method, (tables, seconds) in runs.items()
        }
    found = _collect(rows)
    cell, energy = (
        found[each, "ours"] / found[each][["mice", "trees"]].min(axis=1)
        for each in ("cell", "energy")
    )
    overall = {
        "cell over the better mice's": _geometric(cell),
        "the same on the worst table": cell.max(),
        "energy over the better mice's": _geometric(energy),
        **{
            f"kept, {how}: {method}": value
            for how in ("mean", "median")
            for method, value in found["kept"].agg(how).items()
        },
        "times as fast as mice": _geometric(found["seconds", "mice"] / found["seconds", "ours"]),
    }
    _report("Five imputations", found, overall)
    return found


def guesses(quick: bool) -> pd.DataFrame:
    rows = {}
    mm.impute(trial("houses", 0)[1], progressbar=False)
    for name, (truth, holed) in _trials(quick).items():
        runs = {
            "ours": _timed(partial(mm.impute, holed, progressbar=False, random_seed=0)),
            "forest": min(
                (_timed(partial(forest, holed, jobs)) for jobs in (1, 2)), key=lambda run: run[1]
            ),
        }
        rows[name] = {
            method: score_guesses(truth, holed, filled) | {"seconds": seconds}
            for method, (filled, seconds) in runs.items()
        }
    found = _collect(rows)
    overall = {
        "rmse over the forest's": _geometric(found["rmse", "ours"] / found["rmse", "forest"]),
        "wrong over the forest's": found["wrong", "ours"].mean() / found["wrong", "forest"].mean(),
        "times as fast as the forest": _geometric(
            found["seconds", "forest"] / found["seconds", "ours"]
        ),
    }
    _report("Best guesses", found, overall)
    return found


if __name__ == "__main__":
    arguments = parse(__doc__, {"draws": draws, "guesses": guesses})
    found = [part(arguments.quick) for part in arguments.parts]
    if not arguments.quick and len(found) == 2 and all(each is not None for each in found):
        error_against_time(*found).savefig(Path(__file__).parents[2] / "docs" / "field.png")
