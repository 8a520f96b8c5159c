"""A verdict on whether chains have converged.

Quantities that do not depend on the labels are held to the standard in `convergence`. Parameters
mix more slowly and are many, so their limits grow with their number. They are tested one by one
with R-hat, and jointly with the multivariate potential scale reduction factor (MPSRF).
"""

import math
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

# The parameters' limits are set so that sound chains with `_ENOUGH_DRAWS` effective draws fail
# with probability `_FALSE_ALARM`. Raising either makes the limits stricter.
_ENOUGH_DRAWS = 300
_FALSE_ALARM = 0.01
# The half chains of a default run. Those effective draws are shared among this many.
_USUAL_HALF_CHAINS = 8
# A parameter with fewer effective draws fails, whatever its R-hat. More would need longer chains.
_FEWEST_EFFECTIVE_DRAWS = 50
# Shorter chains cannot be split and measured.
_SHORTEST_CHAIN = 8
# The MPSRF takes one quantity for this many draws. More quantities would make it noisier.
_DRAWS_PER_QUANTITY = 10
# The MPSRF's limit allows this many standard deviations of chance, and is never below the
# smallest limit. Larger values give fewer false alarms, and miss more real disagreement.
_MPSRF_MARGIN = 3
_SMALLEST_MPSRF_LIMIT = 1.2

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
    """The relabelled parameters, and the quantities that no relabelling can alter.

    The parameters include the user's continuous variables among those `drawn`.
    """
    mixture = fitted.mixture
    parameters = dict(relabelled(fitted))
    mixture_names = {*mixture.export(fitted.some_draws(1)[0]), *mixture.latent_names}
    for name, variable in drawn.items():
        if name not in mixture_names and variable.dtype.kind == "f":
            parameters[name] = variable.to_numpy()
    return parameters, dict(label_free(fitted))


def _verdict(
    table: pd.DataFrame, free: list[str], limit: float, jointly_apart: bool
) -> tuple[bool, str]:
    """Whether the chains have converged, and a message that says why."""
    is_free = table.index.isin(free)
    effective = table[["ess_bulk", "ess_tail"]].min(axis=1)
    apart = list(table.index[~(table["r_hat"] <= limit)])  # an R-hat of NaN fails too
    is_enough = effective >= np.where(is_free, EFFECTIVE_DRAWS, _FEWEST_EFFECTIVE_DRAWS)
    slow = list(table.index[~is_enough | (is_free & (table["r_hat"] > R_HAT))])
    if apart or jointly_apart:
        subject = ", ".join(apart) or "the parameters jointly"
        return False, (
            f"Not converged: the chains disagree on {subject}, even with labels aligned. {ADVICE}"
        )
    if slow:
        return False, (
            f"Not converged: there are too few effective draws of {', '.join(slow)}. "
            "Sample again with more draws, or a larger thin=."
        )
    return True, "Converged: the chains agree, and have enough effective draws."


def _worst_measures(quantities: Quantities) -> pd.DataFrame:
    """A table of the worst R-hat and effective sample sizes of each variable that varies."""
    rows = {}
    for name, values in quantities.items():
        count = values.shape[-1]
        if count:
            r_hat, bulk, tail = measures(values)
            rows[name] = (count, np.nanmax(r_hat), int(np.nanmin(bulk)), int(np.nanmin(tail)))
    return pd.DataFrame(rows.values(), list(rows), ["quantities", "r_hat", "ess_bulk", "ess_tail"])


def _r_hat_limit(n_quantities: int, n_chains: int) -> float:
    """The R-hat that the worst of so many quantities rarely passes by chance."""
    # At convergence R-hat**2 - 1 is about chi-squared(2 chains - 1) over the effective draws.
    degrees = 2 * n_chains - 1
    extreme = chi2.isf(_FALSE_ALARM / n_quantities, degrees)
    return float(np.sqrt(1 + extreme / degrees * _USUAL_HALF_CHAINS / _ENOUGH_DRAWS))


def _mpsrf_and_limit(joint: Array, typical_ess: float) -> tuple[float, float]:
    """The MPSRF of `joint` (chain, draw, quantity), and the most that chance would explain."""
    n_chains, n_draws, n_quantities = joint.shape
    stride = max(math.ceil(n_quantities * _DRAWS_PER_QUANTITY / (n_chains * n_draws)), 1)
    mpsrf, rank = factor_and_rank(joint[..., ::stride])
    # The largest eigenvalue of chance differences between chains grows with the dimension.
    chance = (np.sqrt(rank) + np.sqrt(n_chains - 1) + _MPSRF_MARGIN) ** 2 / (n_chains - 1)
    limit = 1 + (n_chains + 1) * chance / max(typical_ess, _ENOUGH_DRAWS)
    return mpsrf, float(max(_SMALLEST_MPSRF_LIMIT, limit))


def diagnose(parameters: Quantities, free: Quantities) -> Diagnosis:
    """Judge the chains by their relabelled `parameters` and their label-`free` quantities."""
    quantities = {name: watched(values) for name, values in (parameters | free).items()}
    n_chains, n_draws = free["occupied components"].shape
    if n_chains < 2 or n_draws < _SHORTEST_CHAIN:
        raise ValueError(
            "A diagnosis compares chains. Sample two or more, of at least "
            f"{_SHORTEST_CHAIN} draws each."
        )
    table = _worst_measures(quantities)
    r_hat_limit = _r_hat_limit(table["quantities"].sum(), n_chains)

    joint = np.concatenate([quantities[name] for name in parameters], axis=-1)
    varying = [name for name in parameters if name in table.index]
    mpsrf, mpsrf_limit = _mpsrf_and_limit(joint, np.median(table.loc[varying, "ess_bulk"]))

    converged, verdict = _verdict(table, list(free), r_hat_limit, mpsrf > mpsrf_limit)
    return Diagnosis(converged, verdict, table, r_hat_limit, mpsrf, mpsrf_limit)
