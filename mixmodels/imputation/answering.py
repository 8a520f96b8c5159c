"""The fourth stage: from a fitted imputer to best guesses, or to drawn tables."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mixmodels.arrays import Parameters
from mixmodels.errors import DataError
from mixmodels.imputation.budget import rows_of_a_chain, sample_rows
from mixmodels.imputation.completer import Completer
from mixmodels.imputation.ensemble import Ensemble
from mixmodels.imputation.fitting import ImputerFit
from mixmodels.imputation.members import Member, MemberPredictor
from mixmodels.imputation.new_rows import TableGroups, groups_of, with_table_groups
from mixmodels.imputation.reading import Reading
from mixmodels.imputation.shifts import Amounts, Shift
from mixmodels.imputation.structure.whole import Structure
from mixmodels.inference.threads import map_threads, single_threaded_blas
from mixmodels.kernels.checks import checked_arithmetic
from mixmodels.results.predictor import for_each_table
from mixmodels.tables.table import Table


def reading_of(fit: ImputerFit) -> Reading:
    if fit.reading is None:
        raise DataError(
            "This imputer belongs to a MixtureImputer, which keeps none of the rows that it saw. "
            "It gives best guesses for new rows. For anything else, use mm.fit_imputer."
        )
    return fit.reading


def _check_functions(structure: Structure) -> None:
    lacking: dict[str, list[str]] = {}
    for formula in structure.formulas:
        if formula.function is None:
            lacking.setdefault(formula.option, []).append(f"{formula.label!r}: ...")
    if lacking:
        arguments = ", ".join(f"{option}={{{', '.join(keys)}}}" for option, keys in lacking.items())
        raise DataError(
            "This imputer was fitted with functions, which a saved file never holds, and which a "
            "pickle holds only if they are defined by `def` in a module. Give them again, as in "
            f"mm.load(path, {arguments}) after imputer.save(path)."
        )


class _Answerer:
    """A fit, made ready for one `Table` or Dask collection."""

    def __init__(self, fit: ImputerFit, rows: Any) -> None:
        _check_functions(fit.findings.structure)
        self.fit = fit
        self.structure = fit.findings.structure
        self.groups: TableGroups | None = None
        if self.structure.groups:
            if not isinstance(rows, Table):
                raise DataError(
                    "This imputer has groups=, which needs a table in memory: a group may span "
                    "partitions. Compute it first."
                )
            self.groups = groups_of(reading_of(fit), rows)
            self.structure = self.groups.structure

    def predictor(
        self,
        member: Member,
        draws: Sequence[Parameters],
        rng: np.random.Generator,
        *,
        guesses: bool = False,
    ) -> MemberPredictor:
        if self.groups and member.mixture.effects:
            reading = reading_of(self.fit)
            draws = with_table_groups(member, draws, reading, self.groups, rng, guesses)
        return MemberPredictor.of(member.mixture, draws)

    def ensemble(self, members: list[MemberPredictor]) -> Ensemble:
        findings = self.fit.findings
        return Ensemble(findings.scales, findings.agreements, members, self.fit.n_candidates)


@checked_arithmetic()
def guesser(fit: ImputerFit, rows: Any) -> Completer:
    """What gives the best guesses for `rows`, a `Table` or a Dask collection."""
    answerer = _Answerer(fit, rows)

    def predictor(number: int) -> MemberPredictor:
        member = fit.members[number]
        draws = member.spaced_draws(member.guessing_draws)
        # A best guess takes no seed, so the effects of new groups come from a fixed one.
        return answerer.predictor(member, draws, np.random.default_rng(number), guesses=True)

    with single_threaded_blas():
        members = map_threads(predictor, range(len(fit.members)))
    return Completer(answerer.structure, answerer.ensemble(members))


def best_guesses(fit: ImputerFit, rows: Any, progressbar: bool) -> Any:
    shows_bar = progressbar and isinstance(rows, Table)
    return for_each_table(rows, partial(guesser(fit, rows).impute, progressbar=shows_bar))


@checked_arithmetic()
def drawers(fit: ImputerFit, rows: Any, m: int, rng: np.random.Generator) -> list[Completer]:
    """What draws each of `m` tables. The members take turns, each time with another draw."""
    answerer = _Answerer(fit, rows)
    if not fit.members:
        return [Completer(answerer.structure, answerer.ensemble([]))] * m
    reading = reading_of(fit)
    cells = reading.cells
    n_members = len(fit.members)
    draws = [member.spaced_draws(-(-m // n_members)) for member in fit.members]
    streams = rng.spawn(m)

    def drawer(number: int) -> Completer:
        turn, chain = divmod(number, n_members)
        stream = streams[number]
        member = answerer.predictor(fit.members[chain], [draws[chain][turn]], stream)
        ensemble = answerer.ensemble([member])
        if reading.groups is None:
            sample = sample_rows(len(cells), rows_of_a_chain(len(cells)), stream)
            ensemble = ensemble.reweighted(cells[sample], stream)
        return Completer(answerer.structure, ensemble, answerer.structure.draw_widenings(stream))

    with single_threaded_blas():
        return map_threads(drawer, range(m))


def shifted(completers: list[Completer], amounts: Amounts) -> list[Completer]:
    shifts = [Shift.of(completers[0].structure, label, amount) for label, amount in amounts.items()]
    shifts = sorted((shift for shift in shifts if shift.amount), key=lambda shift: shift.column)
    return [replace(completer, shifts=shifts) for completer in completers]
