"""The third stage: the engine runs each planned chain, and we note its imputed cells."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mixmodels.arrays import Array
from mixmodels.errors import FitWarning, warn
from mixmodels.imputation.budget import n_candidates
from mixmodels.imputation.member_tables import member_source
from mixmodels.imputation.members import Member, MemberPredictor, decode
from mixmodels.imputation.planning import ChainPlan, Plan, groups_in, plan
from mixmodels.imputation.reading import Findings, Reading, read
from mixmodels.imputation.structure.whole import RowBatch
from mixmodels.imputation.task import Task
from mixmodels.imputation.traces import (
    TRACED_DRAWS,
    ColumnTrace,
    column_traces,
    diagnose,
    measures,
)
from mixmodels.inference.gibbs import Chain, collect
from mixmodels.inference.growth import late_slots, short_chain
from mixmodels.inference.progress import announcing_compilation, progress_bar
from mixmodels.inference.sources import MemorySource
from mixmodels.inference.threads import single_threaded_blas, take_turns
from mixmodels.kernels.checks import checked_arithmetic
from mixmodels.mixtures.effects import LATENTS
from mixmodels.results.verdict import Verdict
from mixmodels.tables.kinds import is_known


@dataclass(frozen=True, eq=False)
class ImputerFit:
    """What stands behind an `Imputer`."""

    findings: Findings
    members: list[Member]
    traces: list[ColumnTrace]
    measures: Array  # (traces, 2) of the chains' agreement
    n_candidates: int  # among which a row's completion is chosen
    seed: int | None
    reading: Reading | None  # None if it has let go of the table

    def diagnose(self) -> Verdict:
        return diagnose(self.findings.structure, self.traces, self.measures)


def without_rows(fit: ImputerFit) -> ImputerFit:
    """With only what best guesses for new rows need. Its size does not grow with the table's."""
    members = [member._replace(rows=member.rows[:0].copy()) for member in fit.members]
    return replace(fit, members=members, reading=None)


class _RunningChain:
    """One planned chain. Once `run` is exhausted, it has a `member` and `values`."""

    member: Member
    values: Array  # (draws, gaps), of the rows on which the chains are compared

    def __init__(self, plan: Plan, chain: ChainPlan, traced: RowBatch) -> None:
        self.reading = plan.reading
        self.plan = chain
        self.traced = traced
        self.traced_at = chain.rows.searchsorted(plan.traced_rows)  # among the chain's rows
        self.groups = groups_in(plan.reading, chain.rows)

    def _gaps_of(self, values: Array) -> Array:
        """Turn the traced rows' values (n, draws, the model's columns) into (draws, gaps)."""
        values = self.reading.findings.structure.values_of(values, self.traced)
        return values.swapaxes(0, 1)[:, ~is_known(self.traced.cells)]

    def fresh_values(self, rng: np.random.Generator) -> Array:
        """As `values`, but drawn as a table's are, under each of the member's draws in turn."""
        cells = self.reading.cells[self.traced.rows]
        groups = np.zeros(len(cells), int) if self.groups is None else self.groups[self.traced_at]
        draws = self.member.draws.pick()
        count = -(-TRACED_DRAWS // len(draws))
        values = []
        for params in draws:
            drawn = MemberPredictor.of(self.member.mixture, [params]).draw(
                cells, groups, count, rng
            )
            values.append(drawn[:, rng.permutation(count)])  # they come in the components' order
        return self._gaps_of(np.hstack(values))

    def _traced_values(self, chain: Chain, latents: list[Array], of_groups: list[Array]) -> Array:
        """(draws, gaps): the traced rows' gaps, in the table's own columns and units."""
        completed = np.stack(latents, axis=1)
        group_latents = None
        if of_groups:
            group_latents = np.stack(of_groups, axis=1)
            completed += group_latents[..., : completed.shape[2]]
        cells = self.reading.cells[self.traced.rows]
        return self._gaps_of(decode(chain.mixture, completed, group_latents, cells))

    def run(self, source: MemorySource | None, rng: np.random.Generator) -> Iterator[int]:
        """Yields the count of new sweeps as it goes, and leaves its `member` and `values`."""
        mixture, start, rows, budget = self.plan
        source = source or member_source(mixture.layout, self.reading.cells[rows], self.groups)
        places = source.latent_places(self.traced_at)[0]
        is_traced = late_slots(budget.sweeps, min(TRACED_DRAWS, budget.sweeps // 2)) >= 0
        latents = []
        of_groups = []
        slots = late_slots(budget.sweeps, budget.draws)
        n_reported = 0
        for chain, sweep in short_chain(mixture, source, start, slots, is_traced, rng):
            if sweep >= 0 and is_traced[sweep]:
                latents.append(chain.rows.latents.completed[places])
                if self.groups is not None:
                    of_groups.append(chain.params[LATENTS][self.groups[self.traced_at]])
            yield sweep + 1 - n_reported
            n_reported = sweep + 1
        draws = collect([chain], budget.draws)
        self.member = Member(chain.mixture, draws, rows, budget.sweeps, budget.guessing_draws)
        self.values = self._traced_values(chain, latents, of_groups)


def _shared_source(plan: Plan) -> MemorySource | None:
    """Chains with factors have one coding, so those that see all rows can share a wide table."""
    for chain in plan.chains:
        if chain.start is not None and len(chain.rows) == plan.reading.n_learned:
            return member_source(chain.mixture.layout, plan.reading.cells, None)
    return None


def _run(
    plan: Plan, traced: RowBatch, rng: np.random.Generator, progressbar: bool
) -> list[_RunningChain]:
    running = [_RunningChain(plan, chain, traced) for chain in plan.chains]
    shared = _shared_source(plan)
    jobs = [
        chain.run(None if chain.plan.start is None else shared, stream)
        for chain, stream in zip(running, rng.spawn(len(running)), strict=True)
    ]
    sweeps = sum(chain.budget.sweeps for chain in plan.chains)
    with progress_bar("Fitting", sweeps, "sweep", progressbar) as bar:
        take_turns(jobs, bar.update)
    return running


def fit(plan: Plan, rng: np.random.Generator, seed: int | None, progressbar: bool) -> ImputerFit:
    reading = plan.reading
    findings = reading.findings
    candidates = n_candidates(reading.dataset.n_rows)
    if not plan.chains:
        return ImputerFit(findings, [], [], np.zeros((0, 2)), candidates, seed, reading)
    traced = reading.batch(plan.traced_rows)
    positions = reading.positions[plan.traced_rows]
    running = _run(plan, traced, rng, progressbar)
    traces = column_traces(traced, positions, [chain.values for chain in running])
    measured = measures(findings.structure, traces)
    if not diagnose(findings.structure, traces, measured):
        fresh = column_traces(traced, positions, [chain.fresh_values(rng) for chain in running])
        measured = np.minimum(measured, measures(findings.structure, fresh))
    members = [chain.member for chain in running]
    return ImputerFit(findings, members, traces, measured, candidates, seed, reading)


def _warn_of_disagreement(fitted: ImputerFit) -> None:
    """A thin column has had a warning of its own, which says more."""
    structure = fitted.findings.structure
    judged = [at for at, trace in enumerate(fitted.traces) if trace.column not in structure.thin]
    verdict = diagnose(structure, [fitted.traces[at] for at in judged], fitted.measures[judged])
    if not verdict:
        warn(verdict.verdict, FitWarning)


@checked_arithmetic()
def fit_task(
    task: Task,
    rng: np.random.Generator,
    *,
    seed: int | None = None,
    m: int | None = None,
    most_components: int | None = None,
    progressbar: bool = False,
) -> ImputerFit:
    """The first three stages. `seed` is what gave `rng`, and `m` the number of tables to come."""
    with announcing_compilation(progressbar), single_threaded_blas():
        reading = read(task, rng)
        planned = plan(reading, m, most_components, rng, progressbar)
        fitted = fit(planned, rng, seed, progressbar)
    _warn_of_disagreement(fitted)
    return fitted
