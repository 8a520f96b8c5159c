"""The search for the best sound optimum: many short runs of EM, and a few long ones."""

from collections.abc import Callable, Sequence
from operator import methodcaller
from typing import TypeVar

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.errors import NumericalError
from mixmodels.families.catalogue import stand_in
from mixmodels.inference.em import Climb
from mixmodels.inference.gibbs import Chain
from mixmodels.inference.growth import scattered, single_chain
from mixmodels.inference.sources import MemorySource, Source
from mixmodels.inference.specification import Specification
from mixmodels.inference.starts import Starts
from mixmodels.inference.threads import map_threads
from mixmodels.kernels.checks import checked_arithmetic
from mixmodels.mixtures.capabilities import LearnedPrior, NeighbouringModes
from mixmodels.mixtures.mixture import Mixture
from mixmodels.mixtures.parts import Objective

DEFAULT_STARTS = 30
# Each stage: the passes that a run has had by its end, and the share of runs that go on.
_STAGES = ((16, 0.4), (46, 0.4))
_FINALISTS = 3
_SINGLE_SWEEPS = 20  # with one component, which fill the gaps before the rows are scattered

Item = TypeVar("Item")
Result = TypeVar("Result")


def _survivors(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    failures: list[NumericalError],
    cores: int | None = 1,
) -> list[Result]:
    """The results for those items on which the arithmetic holds. The others' errors are added to
    `failures`, since one start's failure is not the search's."""

    def attempt(item: Item) -> Result | None:
        try:
            return function(item)
        except NumericalError as error:
            failures.append(error)
            return None

    return [result for result in map_threads(attempt, items, cores) if result is not None]


def _race(
    mixture: Mixture,
    source: Source,
    points: list[Parameters],
    objective: Objective,
    max_iter: int,
    tol: float,
    failures: list[NumericalError],
) -> Climb | None:
    """Successive halving. Runs that fail, or that collapse in the last stretch, give way to the
    next best. If all fail there is no winner."""
    # Threads only pay where a pass outweighs the M-step, which holds the GIL.
    cores = None if source.n_rows * mixture.family.row_cost(exact=True) > 3e6 else 1
    waiting = _survivors(lambda point: Climb(mixture, source, objective, point), points, failures)
    count = len(waiting)
    for passes, share in _STAGES:
        run_stage = methodcaller("run", min(passes, max_iter), tol)
        leaders = _survivors(run_stage, waiting[:count], failures, cores)
        waiting[:count] = sorted(leaders, key=lambda climb: climb.rank, reverse=True)
        count = max(round(count * share), _FINALISTS)
    finished: list[Climb] = []
    while waiting and all(climb.point.degenerate for climb in finished):
        batch, waiting = waiting[:_FINALISTS], waiting[_FINALISTS:]
        finished += _survivors(methodcaller("run", max_iter, tol), batch, failures, cores)
        if finished:
            waiting = [climb for climb in waiting if not climb.point.degenerate]
    return max(finished, key=lambda climb: climb.rank, default=None)


def _neighbours(mixture: Mixture, params: Parameters) -> list[Parameters]:
    """The family's nearby starts, if they can be computed."""
    if not isinstance(mixture.family, NeighbouringModes):
        return []
    try:
        with checked_arithmetic():
            return list(mixture.family.neighbours(params))
    except NumericalError:
        return []


def best_climb(
    starts: Starts,
    source: Source,
    objective: Objective,
    n_init: int,
    max_iter: int,
    tol: float,
    rng: np.random.Generator,
) -> Climb:
    """Race `n_init` starts, then the winner's neighbours for as long as one of them wins."""
    mixture = starts.mixture
    count = n_init if mixture.n_components > 1 else 1
    failures: list[NumericalError] = []
    points = _survivors(lambda number: starts.make(number, rng), range(count), failures)
    best = _race(mixture, source, points, objective, max_iter, tol, failures)
    if best is None:
        raise failures[0]
    while n_init > 1:
        points = _neighbours(mixture, best.point.params)
        rival = _race(mixture, source, points, objective, max_iter, tol, failures)
        if rival is None:
            break
        clearly_better = rival.rank > (best.rank[0], best.rank[1] + 0.1)
        best = max(best, rival, key=lambda climb: climb.rank)
        if not clearly_better:
            break
    return best


def search(
    specification: Specification,
    objective: Objective,
    n_init: int,
    max_iter: int,
    tol: float,
    rng: np.random.Generator,
) -> Climb:
    """The best run on the whole table. On a large one, the race is on a subsample."""
    mixture, dataset = specification.mixture, specification.dataset
    guide = stand_in(mixture)
    starts = Starts(guide, dataset.start_rows)
    source = MemorySource.of(dataset.start_rows) if mixture.layout.has_intervals else starts.source
    if guide is mixture and starts.source.n_rows == dataset.n_rows:
        return best_climb(starts, source, objective, n_init, max_iter, tol, rng)
    best = best_climb(starts, source, objective, n_init, min(max_iter, 200), max(tol, 1e-6), rng)
    start = starts.carry_over(best.point.params, mixture)
    return Climb(mixture, dataset.source, objective, start).run(max_iter, tol)


def _warms_up(specification: Specification, starts: Starts) -> bool:
    """Whether the number of components is found on the starting rows, where splits are cheap."""
    dataset = specification.dataset
    holds_all = dataset.is_in_memory and starts.source.n_rows == dataset.n_rows
    return specification.mixture.law.is_capped and not holds_all


def chain_start(
    specification: Specification, starts: Starts, rng: np.random.Generator
) -> Parameters:
    """Where one chain begins. Each searches alone, so that a real second mode can show."""
    mixture = specification.mixture
    if isinstance(mixture.family, LearnedPrior):
        chain = single_chain(mixture, starts.source, rng)
        chain.advance(np.full(_SINGLE_SWEEPS, -1))
        return scattered(chain, mixture).params
    if not mixture.law.is_capped:
        best = best_climb(starts, starts.source, Objective(use_prior=True), 12, 46, 1e-6, rng)
        return starts.carry_over(best.point.params, mixture)
    # Too many components merge far more readily than too few split.
    n_rows = starts.source.n_rows
    n_groups = min(mixture.n_components * 2 // 3, n_rows // 15) or 1
    start = starts.make(0, rng, n_groups)
    if not _warms_up(specification, starts):
        return start
    chain = Chain(mixture, starts.source, start, rng, draws=0)
    chain.advance(np.full(300, -1))
    return chain.params


def start_chains(
    specification: Specification,
    count: int,
    draws: int,
    rng: np.random.Generator,
    given: Parameters | None = None,
    traced_rows: Array | slice | None = None,
    cores: int | None = None,
) -> list[Chain]:
    """Chains with room for `draws`, each with its own random stream."""
    mixture, dataset = specification.mixture, specification.dataset
    starts, streams = Starts(stand_in(mixture), dataset.start_rows), rng.spawn(count)
    points = map_threads(
        lambda stream: given or chain_start(specification, starts, stream),
        streams,
        cores if _warms_up(specification, starts) else 1,
    )
    return [
        Chain(mixture, dataset.source, point, stream, draws, traced_rows, cores)
        for point, stream in zip(points, streams, strict=True)
    ]
