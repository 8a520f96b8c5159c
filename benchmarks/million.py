"""The default imputer on a million rows of five numbers and five categories, and on a sample."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

import mixmodels as mm
from benchmarks.designs import clustered_table
from benchmarks.field.scores import score_guesses
from benchmarks.harness import parse, show


def mixed_table(n: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The truth, and the same with a fifth of its cells hidden."""
    (rows, _), rng = clustered_table(n, 10), np.random.default_rng(1)
    table = pd.DataFrame(rows[:, :5], columns=[*"abcde"]).assign(e=np.exp(rows[:, 4] / 2))
    for j, size in enumerate((2, 3, 4, 6, 10)):
        codes = (rows[:, 5 + j] + 100) // (4 / size) % size
        table[f"of_{size}"] = pd.Categorical.from_codes(codes.astype(int), [*"kqzmwrnxps"[:size]])
    return table, table.mask(rng.random(table.shape) < 0.2)


def measure(n: int, n_fitted: int, n_scored: int) -> dict[str, str]:
    truth, holed = (table[:n_fitted] for table in mixed_table(n))
    mm.impute(holed[:200], progressbar=False)  # loads the kernels
    began = time.perf_counter()
    filled = mm.impute(holed, progressbar=False, random_seed=0)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    scores = score_guesses(truth[:n_scored], holed[:n_scored], filled[:n_scored])
    row = {"Rows": f"{n_fitted:,}", "Seconds": f"{seconds:.1f}", "Peak MB": f"{peak / 1e3:.0f}"}
    return row | {name: f"{value:.4f}" for name, value in scores.items()}


if __name__ == "__main__":
    sizes = [300, 600] if parse(__doc__).quick else [20_000, 1_000_000]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = [pool.submit(measure, sizes[-1], n, sizes[0]).result() for n in sizes]
    show(f"Scored on the first {sizes[0]:,} rows. Each process holds the whole table.", rows)
