"""Time and peak memory as the rows grow, on 10 columns with 20% missing. Each run is a process."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

import mixmodels as mm
from benchmarks.designs import clustered_table
from benchmarks.harness import parse, show


def measure(work: str, n: int) -> dict[str, str]:
    def em(table: np.ndarray) -> object:
        return mm.fit_em(mm.specify(table, n_components=5), tol=0, max_iter=30, random_seed=0)

    run = partial(mm.impute, progressbar=False, random_seed=0) if work == "mm.impute" else em
    table, _ = clustered_table(n, 10)
    rng = np.random.default_rng(0)
    for column in table.T:
        column[rng.random(n) < 0.2] = np.nan
    run(table[:200])  # loads the kernels
    em(table[:100_000])  # and those that only large tables use
    began = time.perf_counter()
    run(table)
    seconds, peak = (
        time.perf_counter() - began,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
    )
    return {"Work": work, "Rows": f"{n:,}", "Seconds": f"{seconds:.1f}", "Peak MB": f"{peak:.0f}"}


if __name__ == "__main__":
    sizes = [10_000] if parse(__doc__).quick else [100_000, 1_000_000, 10_000_000]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = [
            pool.submit(measure, work, n).result()
            for work in ("EM, 30 passes", "mm.impute")
            for n in sizes
        ]
    show("The peak is the whole process's, the table included.", rows)
