"""The speed of a user's terms beside the last release, and of `MvNormalMixture` beside PyTensor."""

from pathlib import Path

import pytensor

from benchmarks.extended import density, terms
from benchmarks.harness import in_release, parse, show

RELEASE = "1770945"
N_ROWS = 2000


def added_terms(quick: bool) -> None:
    if quick:
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            runs = {"now": terms.measure(50, 10, 5)}
    else:
        runs = {
            "now": terms.measure(N_ROWS, 3000, 3000),
            RELEASE: in_release(RELEASE, Path(terms.__file__), str(N_ROWS), "3000", "18"),
        }
    last = list(runs.values())[-1]
    rows = [
        {
            "version": name,
            "logistic: effective draws a second": f"{run['effective']:.1f}",
            "times as many": f"{run['effective'] / last['effective']:.1f}",
            "largest error of a slope": f"{run['largest error']:.2f}",
            "labels: ms a draw": f"{1000 * run['seconds']:.1f}",
            "times as fast": f"{last['seconds'] / run['seconds']:.0f}",
        }
        for name, run in runs.items()
    ]
    show("A user's terms on a table with a quarter of its cells missing", rows)


def marginal_density(quick: bool) -> None:
    sizes = [(60, 3)] if quick else [(2000, 8), (100_000, 10)]
    mode = "FAST_COMPILE" if quick else None
    rows = [
        density.compare(n_rows, p, gaps, mode)
        for n_rows, p in sizes
        for gaps in ("at random", "dropout")
    ]
    show("The logp and its gradient, with three components", rows)


if __name__ == "__main__":
    arguments = parse(__doc__, {"terms": added_terms, "density": marginal_density})
    for part in arguments.parts:
        part(arguments.quick)
