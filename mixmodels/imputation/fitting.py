"""Fitting the default imputer to a table."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mixmodels.arrays import Array
from mixmodels.imputation.agreement import Agreements
from mixmodels.imputation.chain import Chain, Draw, new_state, run_chain
from mixmodels.imputation.coding import Coding
from mixmodels.imputation.codings import Codings
from mixmodels.imputation.ensemble import Ensemble, Member
from mixmodels.imputation.fitted import Imputer
from mixmodels.imputation.grouped import GroupedChain, sampled_groups
from mixmodels.imputation.plan import Plan
from mixmodels.imputation.reading import modelled
from mixmodels.imputation.structure.finding import find_structure
from mixmodels.imputation.structure.groups import constant_within
from mixmodels.imputation.structure.thin import Widening
from mixmodels.imputation.structure.whole import Structure
from mixmodels.imputation.task import Task
from mixmodels.imputation.warm_up import warm_up
from mixmodels.inference.progress import announcing_compilation, progress_bar
from mixmodels.inference.threads import map_threads, single_threaded_blas, take_turns
from mixmodels.kernels.lanes import WIDTH


def _floor(coding: Coding) -> Array:
    return coding.spread(np.array([column.floor for column in coding.columns]))


def _plain_chain(
    coding: Coding, cells: Array, plan: Plan, kept: list[Draw], rng: np.random.Generator
) -> Iterator[None]:
    floor = _floor(coding)
    chain = Chain(
        coding.encode(plan.some_rows(cells, rng)), floor, new_state(WIDTH, len(floor)), rng
    )
    yield from run_chain(chain, plan, lambda: kept.append(chain.snapshot()))


def _grouped_chain(
    coding: Coding,
    cells: Array,
    groups: Array,
    is_shared: Array,
    plan: Plan,
    kept: list[Draw],
    rng: np.random.Generator,
) -> Iterator[None]:
    is_whole = len(cells) <= plan.rows
    some = np.arange(len(cells)) if is_whole else sampled_groups(groups, plan.rows, rng)
    numbers = np.unique(groups[some], return_inverse=True)[1]
    chain = GroupedChain(
        coding.encode(cells[some]), numbers, coding.spread(is_shared), _floor(coding), rng
    )
    yield from run_chain(
        chain,
        plan,
        lambda: kept.append(
            chain.snapshot() if is_whole else chain.settled(coding.encode(cells), groups)
        ),
    )


def _sample(
    codings: Codings,
    cells: Array,
    groups: Array | None,
    plan: Plan,
    rng: np.random.Generator,
    progressbar: bool,
) -> list[Member]:
    found: list[tuple[Coding, list[Draw]]] = [(codings.make(i), []) for i in range(plan.chains)]
    tasks = zip(found, rng.spawn(plan.chains), strict=True)
    if groups is None:
        chains = [_plain_chain(coding, cells, plan, kept, own) for (coding, kept), own in tasks]
    else:
        is_shared = constant_within(cells, groups)
        is_shared[0] &= not is_shared.all()  # the rows' mixture needs a column
        chains = [
            _grouped_chain(coding, cells, groups, is_shared, plan, kept, own)
            for (coding, kept), own in tasks
        ]
    with progress_bar("Fitting", plan.chains * plan.sweeps, "sweep", progressbar) as bar:
        take_turns(chains, bar.update)
    return [Member(*each) for each in found]


def fit_default(
    task: Task,
    rng: np.random.Generator,
    m: int | None = None,
    most_components: int | None = None,
    progressbar: bool = False,
) -> Imputer:
    """For `m` drawn tables, or else for best guesses."""
    dataset, layout, wishes = task
    if not modelled(layout):
        empty = Imputer(
            Structure(layout, [], formulas=wishes.formulas), Ensemble([], Agreements(), [])
        )
        return replace(empty, drawers=[empty] * (m or 0))
    frame = dataset.excerpt if wishes.groups is None else dataset.table.frame
    with announcing_compilation(progressbar), single_threaded_blas():
        structure, batch, scales = find_structure(layout, frame, wishes, rng)
        agreements = Agreements.of(scales, batch.seen)
        # Groups that all have one row, or one group of all rows, tell nothing.
        groups = batch.groups if 0 < batch.groups.max() < len(frame) - 1 else None
        cells = agreements.narrowed(
            batch.seen[: len(dataset.sample) if wishes.groups is None else None]
        )
        codings = Codings(scales, cells, rng)
        plan = Plan.of(dataset.n_rows, codings.width, m, most_components, groups is not None)
        warm_up(draws=m is not None)
        members = _sample(codings, cells, groups, plan, rng, progressbar)
        ensemble = Ensemble(scales, agreements, members, plan.candidates)

        def drawer(task: tuple[int, np.random.Generator]) -> Imputer:
            (turn, chain), own = divmod(task[0], plan.chains), task[1]
            single = replace(
                ensemble, members=[members[chain]._replace(draws=[members[chain].draws[-1 - turn]])]
            )
            single = single.tilted(plan.some_rows(cells, own), own) if groups is None else single
            thin = {j: structure.scales[j] for j in structure.thin}
            return Imputer(structure, single, widenings=Widening.for_each(thin, own))

        return Imputer(structure, ensemble, map_threads(drawer, list(enumerate(rng.spawn(m or 0)))))
