"""How far the default imputer's draws stray, and whether they still reach a tail that is missing.

Every column with gaps in these designs is about normal, so a value 6.5 standard deviations from
its mean would occur once in ten billion cells.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import mixmodels as mm
from benchmarks.harness import mean_and_error, parse, replicated, show

WILD = 6.5  # in standard deviations of the complete column
M = 9  # so that each drawn table has a chain of its own

Tables = tuple[pd.DataFrame, pd.DataFrame]  # the complete table, and the one with gaps


class Design(NamedTuple):
    simulate: Callable[[np.random.Generator], Tables]
    options: dict[str, Any]


def survival(rng: np.random.Generator, n_rows: int = 2000) -> Tables:
    """A cohort whose follow-up ends at time 8, so that `time` has a point mass there."""
    z = rng.standard_normal(n_rows)
    smoker = 1.0 * (rng.random(n_rows) < expit(z))
    marker = 0.5 * z + rng.standard_normal(n_rows)
    death = rng.exponential(1 / (0.1 * np.exp(smoker + marker)))
    censoring = np.minimum(rng.exponential(20, n_rows), 8.0)
    truth = pd.DataFrame(
        {
            "time": np.minimum(death, censoring),
            "event": 1 * (death < censoring),
            "smoker": smoker,
            "marker": marker,
            "z": z,
        }
    )
    table = truth.copy()
    for name in ("smoker", "marker"):
        table.loc[rng.random(n_rows) < expit(-0.5 + 0.5 * z), name] = np.nan
    return truth, table


def two_level(rng: np.random.Generator, n_groups: int = 30, size: int = 20) -> Tables:
    """Pupils in schools. `funding` belongs to the school, so each of its values repeats."""
    school = np.arange(n_groups).repeat(size)
    funding, intake, effect = rng.standard_normal((3, n_groups))[:, school]
    ability, effort, noise = rng.standard_normal((3, len(school)))
    ability = 0.5 * intake + 0.85 * ability
    score = 0.5 * (ability + funding + effort) + 0.55 * effect + 0.85 * noise
    truth = pd.DataFrame(
        {"school": school, "funding": funding, "ability": ability, "effort": effort, "score": score}
    )
    table = truth.copy()
    for name in ("ability", "score"):
        table.loc[rng.random(len(school)) < expit(-1 + effort), name] = np.nan
    table.loc[(rng.random(n_groups) < 0.1)[school], "funding"] = np.nan
    return truth, table


def missing_tail(rng: np.random.Generator, n_rows: int = 1000) -> Tables:
    """`y` follows `x` closely, and is missing in 97% of the rows with the top sixth of `x`."""
    x, noise = rng.standard_normal((2, n_rows))
    truth = pd.DataFrame({"x": x, "y": 0.9 * x + 0.44 * noise})
    table = truth.copy()
    table.loc[rng.random(n_rows) < np.where(x > 1, 0.97, 0.05), "y"] = np.nan
    return truth, table


DESIGNS = {
    "Survival": Design(survival, {}),
    "Survival, 300 rows": Design(partial(survival, n_rows=300), {}),
    "Two levels": Design(two_level, {}),
    "Two levels, with groups=": Design(two_level, {"groups": "school"}),
}


def furthest_draws(design: Design, seed: int) -> list[float]:
    """For each drawn table, its furthest fill in standard deviations of the complete column."""
    truth, table = design.simulate(np.random.default_rng(seed))
    tables = mm.impute_multiple(table, m=M, progressbar=False, random_seed=seed, **design.options)
    distances = [(drawn - truth.mean()).abs() / truth.std() for drawn in tables]
    return [float(distance[table.isna()].max(axis=None)) for distance in distances]


def tail_recovery(seed: int) -> dict[str, float]:
    """Each measure in the drawn tables, less the same in the complete table."""
    truth, table = missing_tail(np.random.default_rng(seed))
    tables = mm.impute_multiple(table, m=M, progressbar=False, random_seed=seed)
    measures: dict[str, Callable[[pd.DataFrame], float]] = {
        "Mean": lambda t: t["y"].mean(),
        "Mean in the tail": lambda t: t.loc[t["x"] > 1, "y"].mean(),
        "99th percentile": lambda t: t["y"].quantile(0.99),
        "Maximum": lambda t: t["y"].max(),
    }
    errors = {}
    for name, measure in measures.items():
        errors[f"{name}, imputed"] = np.mean([measure(drawn) for drawn in tables]) - measure(truth)
        errors[f"{name}, observed"] = measure(table) - measure(truth)
    return errors


def wild(replicates: int) -> None:
    rows = []
    for name, design in DESIGNS.items():
        furthest = np.ravel(replicated(partial(furthest_draws, design), range(replicates)))
        rows.append(
            {
                "Design": name,
                "Drawn tables": len(furthest),
                f"With a fill past {WILD}": int((furthest > WILD).sum()),
                "Furthest fill of the median table": f"{np.median(furthest):.1f}",
                "Furthest of all": f"{furthest.max():.1f}",
            }
        )
    show("Fills, in standard deviations of the complete column", rows)


def tail(replicates: int) -> None:
    errors = pd.DataFrame(replicated(tail_recovery, range(replicates)))
    rows = [{"Measure": name, "Error": mean_and_error(errors[name], 2)} for name in errors]
    show("A tail that is nearly all missing: errors against the complete table", rows)


if __name__ == "__main__":
    arguments = parse(__doc__, {"wild": wild, "tail": tail})
    for part in arguments.parts:
        part(2 if arguments.quick else 30)
