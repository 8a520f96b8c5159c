"""How much sampling a table gets. The budget counts work, so that a seed repeats on any machine."""

from typing import NamedTuple, Self

import numpy as np

from mixmodels.arrays import Array
from mixmodels.kernels.lanes import WIDTH

_MOST_ROWS, _MOST_COMPONENTS, ROWS_IN_COMPONENT = 25_000, 32, 15
_FEWEST_CHAINS, _MOST_CHAINS, _MOST_DRAWS = 3, 9, 27
_FEWEST_SWEEPS, _ENOUGH_SWEEPS, _MOST_SWEEPS, _ALL_SWEEPS = 20, 100, 150, 960
# Roughly in nanoseconds of one core.
_SAMPLING_BUDGET, _GUESSING_BUDGET = 3e10, 1e10


class Plan(NamedTuple):
    chains: int
    rows: int  # that each chain sees
    components: int
    sweeps: int
    draws: int  # that each chain keeps
    candidates: int  # among which a row's completion is chosen

    @classmethod
    def of(
        cls,
        n_rows: int,
        d: int,
        m: int | None,
        most_components: int | None,
        is_grouped: bool = False,
    ) -> Self:
        """For `d` latents, and `m` drawn tables or else best guesses."""
        rows, chains = min(n_rows, _MOST_ROWS), min(m or _MOST_CHAINS, _MOST_CHAINS)
        components = most_components or min(_MOST_COMPONENTS, max(rows // ROWS_IN_COMPONENT, 4))
        # The budget buys this many sweeps of one block of components. It gives up components
        # first, then chains, and sweeps last.
        affordable = _SAMPLING_BUDGET / (
            rows * d * (40 + 0.3 * d + is_grouped * 0.1 * d**2) + 3 * d**3
        )
        blocks = max(int(affordable / chains / _ENOUGH_SWEEPS), 2 if d < 100 else 1)
        blocks = min(blocks, -(-components // WIDTH))
        chains = min(chains, max(int(affordable / blocks / _ENOUGH_SWEEPS), _FEWEST_CHAINS))
        sweeps = max(int(affordable / blocks / chains), _FEWEST_SWEEPS)
        sweeps = min(sweeps, _MOST_SWEEPS, _ALL_SWEEPS // chains)
        guesses = _GUESSING_BUDGET / (n_rows * blocks * d * (150 + 0.15 * d**2))
        guesses = 0 if is_grouped and rows < n_rows else guesses  # each needs sweeps of all rows
        draws = -(-m // chains) if m else max(int(min(guesses, _MOST_DRAWS) / chains), 1)
        components, sweeps = min(components, blocks * WIDTH), max(sweeps, 4 * draws)
        return cls(chains, rows, components, sweeps, draws, 16 if n_rows < 10_000 else 8)

    def some_rows(self, cells: Array, rng: np.random.Generator) -> Array:
        return cells[rng.choice(len(cells), self.rows, False)] if len(cells) > self.rows else cells
