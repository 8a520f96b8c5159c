"""The random numbers with which rows' gaps are drawn.

Some best guesses are averages of draws. If rows took turns at one stream of random numbers, such a
guess would depend on the row's place in its table. So each row then starts the same stream afresh.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class SameForEachRow(NamedTuple):
    seed: int


RowNoise = np.random.Generator | SameForEachRow


def streams(noise: RowNoise, n_rows: int) -> Iterator[tuple[slice, np.random.Generator]]:
    """Spans of rows, each with the generator that it is to use."""
    if not isinstance(noise, SameForEachRow):
        yield slice(None), noise
        return
    rng = np.random.default_rng(noise.seed)
    start = rng.bit_generator.state
    for row in range(n_rows):
        rng.bit_generator.state = start
        yield slice(row, row + 1), rng
