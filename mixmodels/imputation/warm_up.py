"""Compiling the default imputer's kernels on two cores.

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

from mixmodels.imputation.boxes import Boxes
from mixmodels.imputation.chain import Chain
from mixmodels.imputation.coding import Coding
from mixmodels.imputation.ensemble import Member
from mixmodels.imputation.kernels.shared import new_state
from mixmodels.inference.progress import on_compiling
from mixmodels.inference.threads import available_cores
from mixmodels.kernels.lanes import WIDTH

_CODING, _CELLS = Coding([Boxes.ordered(np.ones(2))] * 2), np.zeros((2, 2, 2))


def _example() -> Chain:
    return Chain(_CODING.encode(_CELLS), np.ones(2), new_state(WIDTH, 2), np.random.default_rng(0))


def _compile_others(draws: bool) -> None:
    chain = _example()
    chain.labels[:] = 0
    chain.draw_parameters()
    member = Member(_CODING, [chain.snapshot()])
    _ = member.draw(_CELLS, None, 1, chain.rng) if draws else member.answers(_CELLS, None)


@cache
def warm_up(draws: bool) -> None:
    """Have the kernels ready: those for `draws`, or else for best guesses."""
    helpers: list[subprocess.Popen[bytes]] = []

    def start_helper() -> None:
        if available_cores() > 1 and sys.executable and not getattr(sys, "frozen", False):
            command = [sys.executable, "-P", "-m", __name__, *["draws"] * draws]
            path = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, sys.path)])
            with suppress(OSError):  # whatever it leaves undone is compiled here
                quiet = subprocess.DEVNULL
                helpers.append(
                    subprocess.Popen(
                        command,
                        stdin=quiet,
                        stdout=quiet,
                        stderr=quiet,
                        env=os.environ | {"PYTHONPATH": path},
                    )
                )

    try:
        with on_compiling(start_helper):
            _example().draw_rows()
        for helper in helpers:
            helper.wait()
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()
    _compile_others(draws)


if __name__ == "__main__":
    _compile_others(draws=len(sys.argv) > 1)
