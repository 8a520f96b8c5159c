"""The fitted default model: a few draws from each of several chains, and what they say of gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.agreement import Agreements
from mixmodels.imputation.coding import Coding, Levels, Scale, is_known
from mixmodels.imputation.kernels.filtering import add_answers, draw_gaps
from mixmodels.imputation.tilt import Tilt
from mixmodels.inference.threads import map_threads
from mixmodels.kernels.intervals.paths import Normals

_SIMULATED_FOR_EACH_ROW = 6


class Member(NamedTuple):
    """What one chain found."""

    coding: Coding
    draws: Sequence[Normals]

    def _question(self, cells: Array) -> tuple[Array, Array, int]:
        limits, wanted = self.coding.encode(cells), self.coding.spread(~is_known(cells))
        lines = wanted.sum(1) + (np.isfinite(limits[..., 0]) | np.isfinite(limits[..., 1])).sum(1)
        return limits, np.ascontiguousarray(wanted), int(lines.max(initial=0))

    def answers(self, cells: Array) -> Array:
        """(n, answers): for each gap, a number's standardised mean or each level's chance."""
        question, readout = self._question(cells), self.coding.readout
        total = np.zeros((len(cells), readout.slots[-1]))
        for normals in self.draws:
            add_answers(*question, normals, readout, total)
        return total / len(self.draws)

    def draw(self, cells: Array, count: int, rng: np.random.Generator) -> Array:
        """Values (n, count, columns), under the last draw."""
        latents = np.zeros((len(cells), count, self.coding.firsts[-1]))
        draw_gaps(*self._question(cells), self.draws[-1], latents, rng)
        return self.coding.decode(latents, cells)


def _robust_mean(means: Array) -> Array:
    """Over the first axis, with its outer quarters drawn in. A steep warp can throw a chain far."""
    ordered, trim = np.sort(means, axis=0), len(means) // 4
    return ordered.clip(ordered[trim], ordered[-1 - trim]).mean(0)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """From cells (n, columns, 2) to values (n, columns). No row affects another."""

    scales: Sequence[Scale]
    agreements: Agreements
    members: Sequence[Member]
    n_candidates: int = 1
    tilt: Tilt | None = None

    def guess(self, cells: Array) -> Array:
        """Conditional means, and the most probable levels."""
        cells = self.agreements.narrowed(cells)
        answers = np.array(map_threads(lambda member: member.answers(cells), self.members))
        by_column = np.split(answers, self.members[0].coding.readout.slots[1:-1], axis=2)
        values, chances = cells[..., 0].copy(), {}
        for j, (scale, own) in enumerate(zip(self.scales, by_column, strict=True)):
            gaps = ~is_known(cells[:, j])
            if isinstance(scale, Levels):
                chances[j] = own.mean(0)
                values[gaps, j] = chances[j][gaps].argmax(1)
            else:
                values[gaps, j] = scale.guess(_robust_mean(own[:, gaps, 0])).clip(*cells[gaps, j].T)
        self.agreements.mend(values, cells, chances)
        return values

    def _candidates(
        self, cells: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The first member's completions, with log weights that exclude any against a rule."""
        values, logs = (
            self.members[0].draw(cells, count, rng),
            np.zeros((len(cells), count), np.float32),
        )
        logs.flat[self.agreements.broken(values, cells)] = -200.0
        return values, logs

    def tilted(self, cells: Array, rng: np.random.Generator) -> "Ensemble":
        """With the first member's tilt, for these rows."""
        if not (
            tilt := Tilt.choose(
                self.scales, self.members[0].draw(cells, 1, rng)[:, 0], is_known(cells)
            )
        ):
            return self
        unknown = np.tile([-np.inf, np.inf], (1, len(self.scales), 1))
        simulated = self._candidates(unknown, _SIMULATED_FOR_EACH_ROW * len(cells), rng)
        return replace(
            self, tilt=tilt.fit(self._candidates(cells, self.n_candidates, rng), simulated, rng)
        )

    def draw(self, cells: Array, rng: np.random.Generator) -> Array:
        """One completion, by importance resampling."""
        cells, count = (
            self.agreements.narrowed(cells),
            self.n_candidates if self.tilt or self.agreements.classes else 1,
        )
        values, logs = self._candidates(cells, count, rng)
        logs = (
            logs
            + rng.gumbel(size=logs.shape)
            + (self.tilt.log_weights(values) if self.tilt else 0.0)
        )
        values = values[np.arange(len(values)), logs.argmax(1)]
        self.agreements.mend(values, cells, {})
        return values
