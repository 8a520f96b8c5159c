"""How much sampling a table gets. The budget counts work, so that a seed repeats on any machine."""

from typing import NamedTuple, Self

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.kernels.lanes import WIDTH

_MOST_ROWS, _MOST_COMPONENTS, ROWS_IN_COMPONENT = 25_000, 32, 15
_FEWEST_CHAINS, _MOST_CHAINS, _MOST_DRAWS = 3, 9, 27
_FEWEST_SWEEPS, _ENOUGH_SWEEPS, _MOST_SWEEPS, _ALL_SWEEPS = 20, 100, 150, 960
# Roughly in nanoseconds of one core.
_SAMPLING_BUDGET, _GUESSING_BUDGET = 3e10, 1e10
_PILOT_BUDGET, _PILOT_SWEEPS, _PILOT_CELLS, _FACTOR_CELLS = 1.3e10, 24, 1_500_000, 10_000_000
_FEWEST_FOR_FACTORS, _ROWS_FOR_A_LATENT = 20, 25


def _sweep_cost(rows: int, d: int) -> float:
    return rows * d * (40 + 0.3 * d) + 3 * d**3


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
        affordable = _SAMPLING_BUDGET / (_sweep_cost(rows, d) + is_grouped * 0.1 * rows * d**3)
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

    def pilot(self, d: int) -> Self | None:
        """That of a trial against factors, unless the table has rows and sweeps enough for full
        covariances. It has no chain where those are out of the question."""
        is_ample = self.rows >= _ROWS_FOR_A_LATENT * d and (self.sweeps >= 60 or d < 60)
        if d < _FEWEST_FOR_FACTORS or is_ample:
            return None
        rows = min(self.rows, max(_PILOT_CELLS // d, 500), max(2000, 10 * d))
        # Wide matrices leave the cache, and then cost more than the plain count says.
        has_chain = (
            rows > 2 * d - 100
            and _PILOT_SWEEPS * _sweep_cost(rows, d) * (1 + d / 200) < _PILOT_BUDGET
        )
        return self._replace(
            chains=int(has_chain),
            rows=rows,
            components=min(self.components, WIDTH),
            sweeps=_PILOT_SWEEPS,
            draws=int(np.clip(300 // d, 1, 4)),
        )

    def with_factors(self, n_rows: int, start: Parameters, m: int | None) -> Self:
        """For chains that go on from this `start`."""
        components, d, rank = start["loadings"].shape
        rows, row_cost = (
            min(self.rows, _FACTOR_CELLS // d),
            components * d * (10 + rank**2 / 40) + 10 * d,
        )
        chains = min(
            m or _MOST_CHAINS,
            int(np.clip(_SAMPLING_BUDGET / (60 * rows * row_cost), _FEWEST_CHAINS, _MOST_CHAINS)),
        )
        guesses = _GUESSING_BUDGET / (n_rows * (row_cost + d * (20 + rank**2 / 4)))
        draws = -(-m // chains) if m else max(int(min(guesses, _MOST_DRAWS) / chains), 2)
        return self._replace(
            chains=chains, rows=rows, sweeps=_FEWEST_SWEEPS + 3 * draws, draws=draws
        )

    def some_rows(self, cells: Array, rng: np.random.Generator) -> Array:
        return cells[rng.choice(len(cells), self.rows, False)] if len(cells) > self.rows else cells
