"""Fitting the default imputer to a table."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.errors import DataError
from mixmodels.families.catalogue import MAX_FULL_COLUMNS
from mixmodels.imputation.agreement import Agreements
from mixmodels.imputation.chain import Draw, floor_of, plain_chain, run_chain
from mixmodels.imputation.coding import Coding
from mixmodels.imputation.codings import Codings
from mixmodels.imputation.ensemble import Ensemble, Member
from mixmodels.imputation.factors import FactorChain, FactorMember, FactorRows
from mixmodels.imputation.fitted import Imputer
from mixmodels.imputation.grouped import GroupedChain, sampled_groups
from mixmodels.imputation.pilot import Choice, choose
from mixmodels.imputation.plan import Plan
from mixmodels.imputation.reading import modelled
from mixmodels.imputation.structure.finding import find_structure
from mixmodels.imputation.structure.groups import constant_within
from mixmodels.imputation.structure.whole import Structure
from mixmodels.imputation.task import Task
from mixmodels.imputation.warm_up import warm_up
from mixmodels.inference.progress import announcing_compilation, progress_bar
from mixmodels.inference.threads import map_threads, single_threaded_blas, take_turns
from mixmodels.kernels.checks import checked_arithmetic


def _factor_chain(
    table: Callable[[np.random.Generator], FactorRows],
    start: Parameters,
    plan: Plan,
    kept: list[Any],
    rng: np.random.Generator,
) -> Iterator[None]:
    chain = FactorChain(table(rng), rng, start)
    yield from chain.grow()  # more rows than the pilot had may show more factors
    for left in range(plan.sweeps)[::-1]:
        chain.sweep()
        yield
        if left % 3 == 0 and left < 3 * plan.draws:
            kept.append(deepcopy(chain.params))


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
        coding.encode(cells[some]), numbers, coding.spread(is_shared), floor_of(coding), rng
    )
    yield from run_chain(
        chain,
        plan,
        lambda: kept.append(
            chain.snapshot() if is_whole else chain.settled(coding.encode(cells), groups)
        ),
    )


def _full_chains(
    codings: Codings, cells: Array, groups: Array | None, plan: Plan, rng: np.random.Generator
) -> Iterator[tuple[Member, Iterator[None]]]:
    if groups is not None:
        is_shared = constant_within(cells, groups)
        is_shared[0] &= not is_shared.all()  # the rows' mixture needs a column
    for number, own in enumerate(rng.spawn(plan.chains)):
        coding, kept = codings.make(number), list[Draw]()
        yield (
            Member(coding, kept),
            (
                plain_chain(coding, cells, plan, kept, own)
                if groups is None
                else _grouped_chain(coding, cells, groups, is_shared, plan, kept, own)
            ),
        )


def _factor_chains(
    choice: Choice, cells: Array, plan: Plan, rng: np.random.Generator
) -> Iterator[tuple[FactorMember, Iterator[None]]]:
    whole = FactorRows.of(choice.coding, cells) if len(cells) <= plan.rows else None

    def table(own: np.random.Generator) -> FactorRows:
        return whole or FactorRows.of(choice.coding, plan.some_rows(cells, own))

    for own in rng.spawn(plan.chains):
        kept: list[Parameters] = []
        yield FactorMember(choice.coding, kept), _factor_chain(table, choice.start, plan, kept, own)


def _sample(
    codings: Codings,
    cells: Array,
    groups: Array | None,
    plan: Plan,
    n_rows: int,
    m: int | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> list[Any]:
    """Chains of each kind, in the shares that a pilot gives them."""
    found: list[tuple[Any, Iterator[None]]] = []
    sweeps = 0
    if groups is None and (pilot := plan.pilot(codings.width)):
        choice = choose(codings, cells, pilot, rng.spawn(1)[0], progressbar)
        own, n_full = (
            plan.with_factors(n_rows, choice.start, m),
            round(plan.chains * (1 - choice.share)),
        )
        if n_full < plan.chains:
            own = own._replace(chains=plan.chains - n_full, draws=plan.draws) if n_full else own
            own = own._replace(sweeps=max(own.sweeps, 3 * own.draws))
            found += _factor_chains(choice, cells, own, rng)
            plan, sweeps = plan._replace(chains=n_full), own.chains * (own.sweeps + 3)
    found[:0] = _full_chains(codings, cells, groups, plan, rng)
    with progress_bar("Fitting", sweeps + plan.chains * plan.sweeps, "sweep", progressbar) as bar:
        take_turns([chain for _, chain in found], bar.update)
    return [member for member, _ in found]


@checked_arithmetic()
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
    frame = task.frame
    with announcing_compilation(progressbar), single_threaded_blas():
        structure, batch, scales = find_structure(layout, frame, wishes, rng)
        agreements = Agreements.of(scales, batch.seen)
        # Groups that all have one row, or one group of all rows, tell nothing.
        groups = batch.groups if 0 < batch.groups.max() < len(frame) - 1 else None
        cells = agreements.narrowed(
            batch.seen[: len(dataset.sample) if wishes.groups is None else None]
        )
        codings = Codings(scales, cells, rng)
        if groups is not None and codings.width > MAX_FULL_COLUMNS:
            raise DataError(
                f"groups= needs full covariances, whose limit is {MAX_FULL_COLUMNS} columns, and "
                f"the table needs {codings.width}. Choose fewer with columns=."
            )
        plan = Plan.of(dataset.n_rows, codings.width, m, most_components, groups is not None)
        warm_up(draws=m is not None)
        members = _sample(codings, cells, groups, plan, dataset.n_rows, m, rng, progressbar)
        ensemble = Ensemble(scales, agreements, members, plan.candidates)

        def drawer(task: tuple[int, np.random.Generator]) -> Imputer:
            (turn, chain), own = divmod(task[0], len(members)), task[1]
            single = replace(
                ensemble, members=[members[chain]._replace(draws=[members[chain].draws[-1 - turn]])]
            )
            single = single.tilted(plan.some_rows(cells, own), own) if groups is None else single
            return Imputer(structure, single, widenings=structure.draw_widenings(own))

        return Imputer(structure, ensemble, map_threads(drawer, list(enumerate(rng.spawn(m or 0)))))
