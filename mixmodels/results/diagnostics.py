"""A verdict on whether chains have converged."""

import html
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2

from mixmodels.arrays import Array
from mixmodels.results.arviz_objects import convergence_measures
from mixmodels.results.fitted import Fitted
from mixmodels.results.mpsrf import factor_and_rank

_MOST_PER_VARIABLE = 200
# Limits are set so that chains with this many effective draws fail by chance once in a hundred.
_ENOUGH_DRAWS, _FALSE_ALARM, _FEWEST_DRAWS = 300, 0.01, 50

# By name: values (chain, draw, quantity).
Quantities = dict[str, Array]


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `Posterior.diagnose` found. `table` has the worst of each variable's entries."""

    converged: bool
    verdict: str
    table: pd.DataFrame
    r_hat_limit: float
    mpsrf: float
    mpsrf_limit: float

    def __bool__(self) -> bool:
        return self.converged

    def _limits(self) -> str:
        return (
            f"R-hat limit {self.r_hat_limit:.3f} for {self.table['quantities'].sum()} quantities. "
            f"MPSRF {self.mpsrf:.3f} (limit {self.mpsrf_limit:.3f})."
        )

    def __repr__(self) -> str:
        return f"{self.table.round(3)}\n{self._limits()}\n{self.verdict}"

    def _repr_html_(self) -> str:
        table = self.table.round(3).to_html()
        return f"{table}<p>{self._limits()}</p><p><b>{html.escape(self.verdict)}</b></p>"


def _thinned(values: Array) -> Array:
    values = values.reshape(*values.shape[:2], -1 if values.size else 0).astype(float)
    values = values[..., np.ptp(values, axis=(0, 1)) > 0]
    return values[..., :: -(-values.shape[-1] // _MOST_PER_VARIABLE) or 1]


def monitored_quantities(fitted: Fitted, drawn: Mapping[str, Any]) -> tuple[Quantities, Quantities]:
    """The relabelled parameters, with any of the user's own that are among those `drawn`, and the
    quantities that no relabelling can alter."""
    mixture, draws = fitted.mixture, fitted.aligned
    lasting, parameters = mixture.law.lasting(draws.counts), {}
    for name, (dims, values) in mixture.identified(draws.params).items():
        if "component" in dims:
            values = values.compress(lasting, axis=2 + dims.index("component"))
        if "column_" in dims:
            values = values[(..., *np.tril_indices(values.shape[-1]))]
        parameters[name] = values
    ours = {*mixture.export(draws.pick(np.zeros(1, int))[0]), *mixture.latent_names}
    for name, variable in drawn.items():
        if name not in ours and variable.dtype.kind == "f":
            parameters[name] = variable.to_numpy()
    if draws.hidden:
        cells = fitted.gaps.imputed(draws.hidden.cells)
    else:
        probe = fitted.probe
        cells = probe.imputed(fitted.probed(draws, lambda each: each.completed[probe.missing]))
    label_free = {"imputed cells": cells, "occupied components": (draws.counts > 0).sum(-1)}
    if (loglik := fitted.total_loglik) is not None:
        label_free["log likelihood"] = loglik
    return parameters, label_free


def _verdict(table: pd.DataFrame, limit: float, jointly_apart: bool, n_draws: int) -> str:
    apart = list(table.index[~(table["r_hat"] <= limit)])
    slow = list(table.index[~(table[["ess_bulk", "ess_tail"]].min(axis=1) >= _FEWEST_DRAWS)])
    if apart or jointly_apart:
        subject = ", ".join(apart) or "the parameters jointly"
        return (
            f"Not converged: the chains disagree on {subject}, even with labels aligned. Sample "
            "with a larger thin=. If they still disagree, they are in different modes: compare "
            "their log likelihoods, try fewer components, or start from the best estimate with "
            "init=mm.fit_em(model, method='map')."
        )
    if slow:
        return (
            f"Not converged: there are too few effective draws of {', '.join(slow)}. "
            f"Sample again with a larger thin=, or with draws={10 * n_draws}."
        )
    return "Converged: the chains agree, and have enough effective draws."


def diagnose(parameters: Quantities, label_free: Quantities) -> Diagnosis:
    quantities = {name: _thinned(values) for name, values in (parameters | label_free).items()}
    n_chains, n_draws = label_free["occupied components"].shape
    if n_chains < 2 or n_draws < 8:
        raise ValueError(
            "A diagnosis compares chains. Sample two or more, of at least 8 draws each."
        )
    rows = {}
    for name, values in quantities.items():
        if values.shape[-1]:
            with np.errstate(invalid="ignore", divide="ignore"):
                r_hat, bulk, tail = convergence_measures(values)
            # A count that rarely varies has no tail to measure.
            tail = np.where(np.isnan(tail), bulk, tail)
            rows[name] = values.shape[-1], np.nanmax(r_hat), round(bulk.min()), round(tail.min())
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
    verdict = _verdict(table, limit, factor > factor_limit, n_draws)
    return Diagnosis(
        verdict.startswith("Converged"), verdict, table, limit, factor, float(factor_limit)
    )
