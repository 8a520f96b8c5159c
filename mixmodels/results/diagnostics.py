"""A verdict on whether chains have converged."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2

from mixmodels.arrays import Array
from mixmodels.results.convergence import (
    ADVICE,
    EFFECTIVE_DRAWS,
    R_HAT,
    label_free,
    measures,
    relabelled,
    watched,
)
from mixmodels.results.fitted import Fitted
from mixmodels.results.mpsrf import factor_and_rank
from mixmodels.results.verdict import Verdict

# The parameters' limits are set so that chains with these effective draws fail once in a hundred.
_ENOUGH_DRAWS, _FALSE_ALARM, _FEWEST_DRAWS = 300, 0.01, 50

# By name: values (chain, draw, quantity).
Quantities = dict[str, Array]


@dataclass(frozen=True, repr=False)
class Diagnosis(Verdict):
    """What `Posterior.diagnose` found. `table` has the worst of each variable's entries."""

    mpsrf: float
    mpsrf_limit: float

    def _limits(self) -> str:
        return (
            f"R-hat limit {R_HAT} if label-free, and {self.r_hat_limit:.3f} for parameters. "
            f"MPSRF {self.mpsrf:.3f} (limit {self.mpsrf_limit:.3f})."
        )


def monitored_quantities(fitted: Fitted, drawn: Mapping[str, Any]) -> tuple[Quantities, Quantities]:
    """The relabelled parameters, with any of the user's own that are among those `drawn`, and the
    quantities that no relabelling can alter."""
    mixture, parameters = fitted.mixture, dict(relabelled(fitted))
    ours = {*mixture.export(fitted.some_draws(1)[0]), *mixture.latent_names}
    for name, variable in drawn.items():
        if name not in ours and variable.dtype.kind == "f":
            parameters[name] = variable.to_numpy()
    return parameters, dict(label_free(fitted))


def _verdict(table: pd.DataFrame, free: list[str], limit: float, jointly_apart: bool) -> str:
    is_free, effective = table.index.isin(free), table[["ess_bulk", "ess_tail"]].min(axis=1)
    apart = list(table.index[~(table["r_hat"] <= limit)])
    is_enough = effective >= np.where(is_free, EFFECTIVE_DRAWS, _FEWEST_DRAWS)
    slow = list(table.index[~is_enough | (is_free & (table["r_hat"] > R_HAT))])
    if apart or jointly_apart:
        subject = ", ".join(apart) or "the parameters jointly"
        return (
            f"Not converged: the chains disagree on {subject}, even with labels aligned. {ADVICE}"
        )
    if slow:
        return (
            f"Not converged: there are too few effective draws of {', '.join(slow)}. "
            "Sample again with more draws, or a larger thin=."
        )
    return "Converged: the chains agree, and have enough effective draws."


def diagnose(parameters: Quantities, free: Quantities) -> Diagnosis:
    quantities = {name: watched(values) for name, values in (parameters | free).items()}
    n_chains, n_draws = free["occupied components"].shape
    if n_chains < 2 or n_draws < 8:
        raise ValueError(
            "A diagnosis compares chains. Sample two or more, of at least 8 draws each."
        )
    rows = {}
    for name, values in quantities.items():
        if values.shape[-1]:
            r_hat, bulk, tail = measures(values)
            rows[name] = (
                values.shape[-1],
                np.nanmax(r_hat),
                int(np.nanmin(bulk)),
                int(np.nanmin(tail)),
            )
    table = pd.DataFrame(rows.values(), list(rows), ["quantities", "r_hat", "ess_bulk", "ess_tail"])

    # At convergence R-hat**2 - 1 is about chi-squared(2 chains - 1) over the effective draws.
    degrees = 2 * n_chains - 1
    extreme = chi2.isf(_FALSE_ALARM / table["quantities"].sum(), degrees)
    limit = float(np.sqrt(1 + extreme / degrees * 8 / _ENOUGH_DRAWS))
    joint = np.concatenate([quantities[name] for name in parameters], axis=-1)
    factor, rank = factor_and_rank(
        joint[..., :: -(-joint.shape[-1] * 10 // (n_chains * n_draws)) or 1]
    )
    # The largest eigenvalue of chance differences between chains grows with the dimension.
    chance = (np.sqrt(rank) + np.sqrt(n_chains - 1) + 3) ** 2 / (n_chains - 1)
    typical = np.median(table.loc[[name for name in parameters if name in rows], "ess_bulk"])
    factor_limit = max(1.2, 1 + (n_chains + 1) * chance / max(typical, _ENOUGH_DRAWS))
    verdict = _verdict(table, list(free), limit, factor > factor_limit)
    return Diagnosis(
        verdict.startswith("Converged"), verdict, table, limit, factor, float(factor_limit)
    )
