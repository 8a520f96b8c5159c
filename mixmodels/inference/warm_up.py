"""Compiling the kernels of a chain under `AdaptivePrior`, and those of its filter, on two cores.

Numba compiles one function at a time in a process. So a second process, which runs this module,
puts some of the kernels in the disk cache while this one compiles the row kernel.
"""

import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from mixmodels.families.catalogue import DEFAULT_MODEL, build_mixture
from mixmodels.inference.filtering import Filter
from mixmodels.inference.gibbs import Chain
from mixmodels.inference.growth import single_chain
from mixmodels.inference.progress import on_compiling
from mixmodels.inference.sources import MemorySource
from mixmodels.inference.threads import available_cores
from mixmodels.kernels.intervals.readout import Question
from mixmodels.kernels.trace import record
from mixmodels.mixtures.priors import AdaptivePrior
from mixmodels.tables.kinds import Cells, Numeric
from mixmodels.tables.layout import Layout


def _example(has_intervals: bool) -> Chain:
    """A chain on two rows and two columns."""
    layout = Layout.of([Numeric(position=j, label=j) for j in range(2)], 0.0)
    limits = np.zeros((2, 2, 2))
    limits[0, 0, 1] = 1.0 if has_intervals else 0.0
    mixture = build_mixture(DEFAULT_MODEL, layout, 1, AdaptivePrior())
    return single_chain(mixture, MemorySource.of(Cells.within(limits)), np.random.default_rng(0))


def _compile_others(draws: bool) -> None:
    """All but the row kernel."""
    chain = _example(has_intervals=False)
    params = chain.params
    latents = chain.rows.latents
    latents.labels[:] = 0
    stats = chain.mixture.family.statistics(params, latents, chain.rng)
    for block in chain.mixture.blocks:
        block.update(chain.sweep_of(params, stats))
    record(chain.trace, np.int64(-1), chain.flat, stats, latents)  # type: ignore[arg-type]
    question = Question(np.zeros((2, 2, 2)), np.zeros((2, 2), bool), np.zeros((2, 0)))
    if draws:
        Filter(chain.mixture).draw(params, question, 1, chain.rng)
    else:
        Filter(chain.mixture).expectations([params], [question])


def _start_helper(draws: bool) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-P", "-m", __name__, "draws" if draws else "guesses"]
    path = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, sys.path)])
    quiet = subprocess.DEVNULL
    environment = os.environ | {"PYTHONPATH": path}
    return subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, env=environment)


@cache
def warm_up(has_intervals: bool, draws: bool) -> None:
    """Have the kernels ready: those for `draws`, or else those for best guesses."""
    helpers: list[subprocess.Popen[bytes]] = []

    def start_helper() -> None:
        if available_cores() > 1 and sys.executable and not getattr(sys, "frozen", False):
            with suppress(OSError):  # whatever it leaves undone is compiled here
                helpers.append(_start_helper(draws))

    try:
        with on_compiling(start_helper):
            chain = _example(has_intervals)
            chain.rows.draw(chain.params, chain.rng)
        for helper in helpers:
            helper.wait()
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()
    _compile_others(draws)


if __name__ == "__main__":
    _compile_others(draws=sys.argv[1] == "draws")
