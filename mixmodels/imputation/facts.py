"""The facts about a fitted imputer that `Imputations.describe` reports."""

from collections.abc import Hashable

from mixmodels.families.catalogue import LOW_RANK_MODEL
from mixmodels.imputation.fitting import ImputerFit
from mixmodels.imputation.members import Member
from mixmodels.imputation.shifts import Amounts, Shift
from mixmodels.results.description import ChainFacts, ImputerFacts


def _chain_facts(member: Member) -> ChainFacts:
    return ChainFacts(
        n_components=member.mixture.n_components,
        has_factors=member.mixture.name == LOW_RANK_MODEL,
        prior=type(member.mixture.prior).__name__,
        n_sweeps=member.sweeps,
        n_rows=len(member.rows),
    )


def _modelled_groups(fit: ImputerFit) -> tuple[Hashable, int] | None:
    """The column that names the groups, and their number, if the chains have group effects."""
    structure = fit.findings.structure
    if structure.groups is None or not any(member.mixture.effects for member in fit.members):
        return None
    return structure.layout.in_order[structure.groups.position].label, len(structure.groups.common)


def facts_of(fit: ImputerFit, shift: Amounts) -> ImputerFacts:
    """The facts about `fit`, and about the `shift` with which it has drawn some tables."""
    structure = fit.findings.structure
    diagnosis = fit.diagnose()
    return ImputerFacts(
        chains=[_chain_facts(member) for member in fit.members],
        n_rows=fit.reading.dataset.n_rows if fit.reading else 0,
        groups=_modelled_groups(fit),
        verdict=diagnosis.verdict,
        largest_r_hat=float(diagnosis.table["r_hat"].max()) if fit.traces else None,
        seed=fit.seed,
        in_log_odds=[
            label
            for label, amount in shift.items()
            if Shift.of(structure, label, amount).in_log_odds
        ],
    )
