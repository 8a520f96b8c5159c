"""The fitted default model: a few draws from each of several chains, and what they say of gaps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from mixmodels.arrays import Array
from mixmodels.imputation.agreement import Agreements
from mixmodels.imputation.chain import Draw
from mixmodels.imputation.coding import Coding, Levels, Scale, is_known
from mixmodels.imputation.factors import FactorMember
from mixmodels.imputation.fences import REDRAWS, latent_fences
from mixmodels.imputation.kernels.filtering import add_answers, draw_gaps
from mixmodels.imputation.row_noise import RowNoise, SameForEachRow, streams
from mixmodels.imputation.tilt import Tilt
from mixmodels.inference.threads import map_threads
from mixmodels.kernels.checks import check_finite

_SIMULATED_FOR_EACH_ROW = 6
Weigh = Callable[[Array], Array]  # from completions (n, draws, columns) to their log weights


class Member(NamedTuple):
    """What one chain found."""

    coding: Coding
    draws: Sequence[Draw]

    def _question(self, cells: Array) -> tuple[Array, Array, int]:
        limits, wanted = self.coding.encode(cells), self.coding.spread(~is_known(cells))
        if (is_shared := self.draws[0].is_shared) is not None:
            limits[:, is_shared] = -np.inf, np.inf  # the effects hold all that these say
        lines = wanted.sum(1) + (np.isfinite(limits[..., 0]) | np.isfinite(limits[..., 1])).sum(1)
        return limits, np.ascontiguousarray(wanted), int(lines.max(initial=0))

    def answers(self, cells: Array, groups: Array | None) -> Array:
        """(n, answers): for each gap, a number's standardised mean or each level's chance."""
        question, readout = self._question(cells), self.coding.readout
        total = np.zeros((len(cells), readout.slots[-1]))
        for draw in self.draws:
            add_answers(*question, draw.normals, _offsets(draw, groups, len(cells)), readout, total)
        check_finite(total)
        return total / len(self.draws)

    def _draw_latents(self, cells: Array, groups: Array | None, count: int, rng: RowNoise) -> Array:
        """(n, count, d), with zeros for those that `cells` fix."""
        latents = np.zeros((len(cells), count, self.coding.firsts[-1]))
        limits, wanted, most_lines = self._question(cells)
        last = self.draws[-1]
        offsets = _offsets(last, groups, len(cells))
        for rows, stream in streams(rng, len(cells)):
            question = (limits[rows], wanted[rows], most_lines)
            draw_gaps(*question, last.normals, offsets[rows], latents[rows], stream)
        check_finite(latents)
        return latents

    def draw(self, cells: Array, groups: Array | None, count: int, rng: RowNoise) -> Array:
        """Values (n, count, columns), under the last draw."""
        latents = self._draw_latents(cells, groups, count, rng)
        lower, upper = latent_fences(self.coding, self.draws[-1].normals, self.draws[-1].effects)
        for _ in range(REDRAWS):
            rows, slots = np.nonzero(((latents < lower) | (latents > upper)).any(2))
            if not len(rows):
                break
            their_groups = None if groups is None else groups[rows]
            latents[rows, slots] = self._draw_latents(cells[rows], their_groups, 1, rng)[:, 0]
        return self.coding.decode(latents, cells)


def _offsets(draw: Draw, groups: Array | None, n_rows: int) -> Array:
    return np.zeros((n_rows, 0)) if draw.effects is None else draw.effects[groups]


def _robust_mean(means: Array) -> Array:
    """Over the first axis, with its outer quarters drawn in. A steep warp can throw a chain far."""
    ordered, trim = np.sort(means, axis=0), len(means) // 4
    return ordered.clip(ordered[trim], ordered[-1 - trim]).mean(0)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """From cells (n, columns, 2) to values (n, columns). No row affects another."""

    scales: Sequence[Scale]
    agreements: Agreements
    members: Sequence[Member | FactorMember]
    n_candidates: int = 1
    tilt: Tilt | None = None

    def guess(self, cells: Array, groups: Array) -> Array:
        """Conditional means, and the most probable levels."""
        cells = self.agreements.narrowed(cells)
        answers = np.array(map_threads(lambda member: member.answers(cells, groups), self.members))
        return self._best(
            np.split(answers, self.members[0].coding.readout.slots[1:-1], axis=2), cells
        )

    def _best(self, by_column: Sequence[Array], cells: Array) -> Array:
        """From each column's answers (members, n, its own)."""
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
        self, cells: Array, groups: Array | None, count: int, rng: np.random.Generator | None
    ) -> tuple[Array, Array]:
        """`count` completions from each member, with log weights that exclude the forbidden.

        With no `rng`, a row's completions depend on its own cells alone.
        """
        values = np.hstack(
            [
                member.draw(cells, groups, count, rng or SameForEachRow(number))
                for number, member in enumerate(self.members)
            ]
        )
        logs = np.zeros(values.shape[:2], np.float32)
        logs.flat[self.agreements.broken(values, cells)] = -200.0
        return values, logs

    def weighted_guess(self, cells: Array, groups: Array, weigh: Weigh) -> Array:
        """As `guess`, by importance sampling, for rows of which `weigh` knows more."""
        cells, count = (
            self.agreements.narrowed(cells),
            -(-2 * self.n_candidates**2 // len(self.members)),
        )
        values, logs = self._candidates(cells, groups, count, None)
        shares, answers = softmax(logs + weigh(values), axis=1), []
        for scale, own in zip(self.scales, np.moveaxis(values, 2, 0), strict=True):
            if isinstance(scale, Levels):
                places = own.astype(int) + len(scale.counts) * np.arange(len(own))[:, None]
                found = np.bincount(places.ravel(), shares.ravel(), len(own) * len(scale.counts))
            else:
                found = (shares * scale.column.standardise(own).clip(-1e3, 1e3)).sum(1)
            answers.append(found.reshape(1, len(own), -1))
        return self._best(answers, cells)

    def tilted(self, cells: Array, rng: np.random.Generator) -> "Ensemble":
        """With the first member's tilt, for these rows."""
        if not (
            tilt := Tilt.choose(
                self.scales, self.members[0].draw(cells, None, 1, rng)[:, 0], is_known(cells)
            )
        ):
            return self
        unknown = np.tile([-np.inf, np.inf], (1, len(self.scales), 1))
        simulated = self._candidates(unknown, None, _SIMULATED_FOR_EACH_ROW * len(cells), rng)
        return replace(
            self,
            tilt=tilt.fit(self._candidates(cells, None, self.n_candidates, rng), simulated, rng),
        )

    def weighted_draws(
        self,
        cells: Array,
        groups: Array,
        count: int,
        rng: np.random.Generator | None,
        weigh: Weigh | None,
    ) -> tuple[Array, Array]:
        """`count` completions of narrowed `cells` from each member, and their log weights."""
        values, logs = self._candidates(cells, groups, count, rng)
        logs = logs + (self.tilt.log_weights(values) if self.tilt else 0.0)
        return values, logs + (weigh(values) if weigh else 0.0)

    def draw(
        self, cells: Array, groups: Array, rng: np.random.Generator, weigh: Weigh | None = None
    ) -> Array:
        """One completion, by importance resampling."""
        cells = self.agreements.narrowed(cells)
        count = self.n_candidates ** (2 if weigh else bool(self.tilt or self.agreements.classes))
        values, logs = self.weighted_draws(cells, groups, count, rng, weigh)
        values = values[np.arange(len(values)), (logs + rng.gumbel(size=logs.shape)).argmax(1)]
        self.agreements.mend(values, cells, {})
        return values
