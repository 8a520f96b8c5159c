"""Choosing between full covariances and factors, by short chains with more cells hidden."""

from collections.abc import Generator, Iterator, Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.imputation.chain import Draw, plain_chain
from mixmodels.imputation.coding import Coding, Levels, is_known
from mixmodels.imputation.codings import Codings
from mixmodels.imputation.ensemble import Member
from mixmodels.imputation.factors import FactorChain, FactorMember, FactorRows
from mixmodels.imputation.plan import Plan
from mixmodels.inference.progress import progress_bar
from mixmodels.inference.threads import take_turns

_HIDDEN_SHARE, _JUDGED_CELLS, _DRAWS = 0.1, 100_000, 4
_COMPONENTS, _FEWEST_ROWS = (2, 3, 4, 6, 8, 12), 30
# In log squared errors: the gain that a more complex choice must bring, and the leads over full
# covariances between which factors take over. Averaging chains helps full covariances more.
_WORTHWHILE, _LEADS = 0.01, (0.05, 0.25)


class Choice(NamedTuple):
    share: float  # of the chains, that have factors
    coding: Coding
    start: Parameters


class _Trial:
    def __init__(self, codings: Codings, cells: Array, rng: np.random.Generator) -> None:
        self.scales, judged = codings.scales, max(_JUDGED_CELLS // cells.shape[1], 200)
        self.truth = cells[:judged, :, 0].copy()
        self.hidden = is_known(cells[:judged]) & (rng.random(self.truth.shape) < _HIDDEN_SHARE)
        self.cells, self.full_loss, self.factor_loss = cells, np.inf, np.inf
        cells[:judged][self.hidden] = -np.inf, np.inf

    def loss(self, member: Member | FactorMember) -> float:
        """Half way between the log of the mean squared error and the mean of the columns' logs."""
        answers, errors = member.answers(self.cells[: len(self.truth)], None), []
        by_column = np.split(answers, member.coding.readout.slots[1:-1], axis=1)
        for scale, own, truth, hidden in zip(
            self.scales, by_column, self.truth.T, self.hidden.T, strict=True
        ):
            if not hidden.any():
                continue
            if isinstance(scale, Levels):
                misses = own[hidden] - (truth[hidden, None] == np.arange(own.shape[1]))
                errors.append(2 * (misses**2).sum(1).mean() + 0.01)
            else:
                misses = own[hidden, 0] - scale.column.standardise(truth[hidden]).clip(-1e3, 1e3)
                errors.append(
                    np.minimum(misses**2, 25).mean() + (0.01 if scale.is_heavy.any() else 1e-10)
                )
        return (np.log(np.mean(errors)) + np.log(errors).mean()) / 2 if errors else 0.0

    def try_full(self, coding: Coding, plan: Plan, rng: np.random.Generator) -> Iterator[None]:
        draws: list[Draw] = []
        yield from plain_chain(coding, self.cells, plan, draws, rng)
        self.full_loss = self.loss(Member(coding, draws))

    def _is_better(self, chain: FactorChain, coding: Coding) -> Generator[None, None, bool]:
        yield from chain.grow()
        draws = []
        for _ in range(_DRAWS):
            chain.sweep()
            draws.append(deepcopy(chain.params))
            yield
        loss = self.loss(FactorMember(coding, draws))
        if loss > self.factor_loss - _WORTHWHILE:
            return False
        self.factor_loss, self.coding, self.start = loss, coding, chain.params
        return True

    def try_factors(self, codings: Sequence[Coding], rng: np.random.Generator) -> Iterator[None]:
        """First the warps, and then ever more components, until two counts in a row fail."""
        for coding in codings:
            chain = FactorChain(FactorRows.of(coding, self.cells), rng)
            if (yield from self._is_better(chain, coding)):
                single = chain
        failures = 0
        for count in _COMPONENTS:
            if failures == 2 or len(self.cells) < count * _FEWEST_ROWS:
                break
            is_better = yield from self._is_better(single.split(count), self.coding)
            failures = 0 if is_better else failures + 1


def choose(
    codings: Codings, cells: Array, plan: Plan, rng: np.random.Generator, progressbar: bool
) -> Choice:
    """`plan` is the pilot's own. If it has no chains, full covariances are out of the question."""
    trial = _Trial(codings, cells[rng.permutation(len(cells))[: plan.rows]], rng)
    styles, (one, two) = [codings.make(each) for each in range(len(codings.warps))], rng.spawn(2)
    jobs = [trial.try_factors(styles, one), trial.try_full(styles[1], plan, two)]
    with progress_bar("Choosing a model", None, "sweep", progressbar) as bar:
        take_turns(jobs[: 1 + plan.chains], bar.update)
    share = np.interp(trial.full_loss - trial.factor_loss, _LEADS, (0, 1))
    return Choice(float(share), trial.coding, trial.start)
