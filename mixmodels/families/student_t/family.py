"""The family of multivariate t components (Peel and McLachlan 2000), by gamma latents."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy.special import digamma, gammaln, zeta

from mixmodels.arrays import Array, Parameters
from mixmodels.families.student_t import chain, conditionals, intervals
from mixmodels.families.student_t import rows as passes
from mixmodels.families.student_t.conditionals import LEAST_NU, NU_RATE, NU_SHAPE, StudentState
from mixmodels.kernels.checks import check_finite
from mixmodels.kernels.lanes import WIDTH
from mixmodels.kernels.records import Latents, Predictions, Rows, Statistics
from mixmodels.kernels.trace import Run
from mixmodels.mixtures.capabilities import CompiledSweeps, IntervalCells, LongSteps, OutlierWeights
from mixmodels.mixtures.covariances import SHARED_SCALE, InverseWishartFamily, normal_noise
from mixmodels.mixtures.declarations import (
    COMPONENT_COLUMN,
    COMPONENT_MATRIX,
    Space,
    Variable,
    Variables,
)
from mixmodels.mixtures.intervals import NO_CONDITIONALS, Conditionals
from mixmodels.mixtures.kernels import centres
from mixmodels.mixtures.kernels.covariances import draw_covariances
from mixmodels.mixtures.kernels.discrete import DiscretePrior
from mixmodels.mixtures.parts import Block, Objective, Sweep
from mixmodels.mixtures.priors import Prior
from mixmodels.tables.layout import Layout

# EM keeps nu within these. Past the upper one no table tells a t from a normal.
_NU_LIMITS, _FIRST_NU = (2.01, 1000.0), 6.0


def covariance(params: Any) -> Any:
    """From arrays or from PyMC's variables."""
    return params["scale"] * (params["nu"] / (params["nu"] - 2))[..., None, None]


def _best_nu(nu: Array, count: Array, excess: Array, use_prior: bool) -> Array:
    """By Newton's method in 1 / nu. `excess` is the sum of u - log u - 1 over the rows."""
    for _ in range(30):
        slope = (count * (np.log(nu / 2) - digamma(nu / 2)) - excess) / 2
        bend = count * (zeta(2, nu / 2) / 2 - 1 / nu) / 2 + 1e-100
        if use_prior:
            slope, bend = slope + NU_SHAPE / (nu - 2) - NU_RATE, bend + NU_SHAPE / (nu - 2) ** 2
        before, nu = nu, (nu / np.maximum(1 - slope / (bend * nu), 0.1)).clip(*_NU_LIMITS)
        if (np.abs(nu - before) < 1e-11 * nu).all():
            break
    return nu


@dataclass(frozen=True, eq=False)
class StudentFamily(InverseWishartFamily, IntervalCells, CompiledSweeps, LongSteps, OutlierWeights):
    fixed_nu: float | None

    graph = "mixmodels.families.student_t.graph:rows"
    centre, matrix, summarised, settings = "mu", "scale", ("nu",), ("nu",)
    parameters = (
        Variable("mu", COMPONENT_COLUMN, power=1, located=True),
        Variable("scale", COMPONENT_MATRIX, power=1, space=Space.MATRIX),
        Variable("nu", ("component",), space=Space.OWN, start=_FIRST_NU),
        SHARED_SCALE,
    )
    latents = (Variable("outlier_weights", ("row",)),)
    unidentified = ("cov",)  # it has no mean, since nu may come near 2

    @classmethod
    def from_prior(cls, layout: Layout, n_components: int, prior: Prior, **settings: Any) -> Self:
        nu = settings.get("nu")
        if nu is not None and not (isinstance(nu, Real) and LEAST_NU < float(nu) <= 1e6):
            raise ValueError(
                f"nu must be one number above 2, so that there is a covariance, and at most a "
                f"million, not {nu!r}."
            )
        own, correlation = (
            prior.components(layout, n_components),
            prior.fixed_correlation(layout.size),
        )
        return cls(layout, n_components, own, correlation, None if nu is None else float(nu))

    def from_moments(self, mu: Array, cov: Array, lean: Array) -> Parameters:
        return {"mu": mu, "scale": cov * 2 / 3, "nu": np.full(len(mu), self.fixed_nu or _FIRST_NU)}

    def expect(self, rows: Rows, params: Parameters) -> Statistics:
        digammas = digamma((params["nu"][:, None] + np.arange(self.layout.size + 1)) / 2)
        return passes.expected_statistics(rows, StudentState(**params), digammas)

    def draw_rows(
        self, rows: Rows, params: Parameters, latents: Latents, rng: np.random.Generator
    ) -> Statistics:
        return passes.draw_rows(rows, StudentState(**params), latents, rng)

    def statistics(
        self, params: Parameters, latents: Latents, rng: np.random.Generator
    ) -> Statistics:
        return conditionals.t_statistics(StudentState(**params), latents)

    def predict(self, rows: Rows, params: Parameters, bounds: Array, out: Predictions) -> None:
        passes.predict_rows(rows, StudentState(**params), bounds, out, np.zeros(len(rows.values)))

    def outlier_weights(self, rows: Rows, params: Parameters, out: Predictions) -> Array:
        if rows.limits.size:
            weights = intervals.simulate_density(rows, params, out)
        else:
            weights = np.zeros(len(rows.values))
            bounds = np.tile([-np.inf, np.inf], (len(rows.order), 1))
            passes.predict_rows(rows, StudentState(**params), bounds, out, weights)
        check_finite(weights)
        return weights

    def draw_in_limits(
        self,
        rows: Rows,
        params: Parameters,
        latents: Latents,
        rng: np.random.Generator,
        out: Conditionals = NO_CONDITIONALS,
    ) -> None:
        intervals.draw_in_limits(rows, params, latents, rng, out)

    def simulate_density(self, rows: Rows, params: Parameters, out: Predictions) -> None:
        intervals.simulate_density(rows, params, out)

    def simulate(self, params: Parameters, latents: Latents, rng: np.random.Generator) -> None:
        labels, half = latents.labels, params["nu"][latents.labels] / 2
        latents.extras[:, 0] = rng.gamma(half, 1 / half)
        noise = normal_noise(params["scale"], labels, rng) / np.sqrt(latents.extras)
        latents.completed[:] = params["mu"][labels] + noise

    def row_cost(self, exact: bool) -> float:
        return -(-self.n_components // WIDTH) * WIDTH * (self.layout.size**2 + 60) + 2000

    def run_chain(
        self, run: Run, params: Parameters, law: DiscretePrior, rng: np.random.Generator
    ) -> None:
        chain.run_sweeps(run, StudentState(**params), self.prior, not self.fixed_nu, law, rng)

    def _draw_means(self, sweep: Sweep) -> None:
        params, weighted = sweep.params, conditionals.as_normal_statistics(sweep.stats)
        centres.draw_means(weighted, params["mu"], params["scale"], self.prior, sweep.rng)

    def _draw_scales(self, sweep: Sweep) -> None:
        params, weighted = sweep.params, conditionals.as_normal_statistics(sweep.stats)
        scatter = centres.conditional_scatter(
            weighted, params["mu"], params["shared_scale"], self.prior
        )
        draw_covariances(sweep.stats.count, scatter, params["scale"], self.prior, sweep.rng)

    def _move_tails(self, sweep: Sweep) -> None:
        state, rng, count = StudentState(**sweep.params), sweep.rng, sweep.stats.count
        if len(sweep.latents.labels):
            conditionals.move_tails(state, sweep.latents, self.prior, not self.fixed_nu, rng)
            return
        # A cluster holds the rows, so nu takes Metropolis steps given their weights.
        gain = sweep.stats.total[:, -1] - sweep.stats.total[:, -2]

        def log_density(nu: Array) -> Array:
            own = count * (nu / 2 * np.log(nu / 2) - gammaln(nu / 2)) + nu / 2 * gain
            return own + NU_SHAPE * np.log(nu - LEAST_NU) - NU_RATE * nu

        for _ in range(0 if self.fixed_nu else 10):
            steps = 3 * rng.normal(size=len(count)) / np.sqrt(2 + count / 4)
            trial = LEAST_NU + (state.nu - LEAST_NU) * np.exp(steps)
            taken = log_density(state.nu) - log_density(trial) < rng.exponential(size=len(count))
            state.nu[taken] = trial[taken]

    def blocks(self) -> Iterator[Block]:
        yield Block("means", ("mu",), self._draw_means)
        yield Block("covariances", ("scale",), self._draw_scales)
        yield from self.scale_blocks()
        own = ("nu",) * (not self.fixed_nu)
        yield Block("tails", (*own, "scale", "outlier_weights"), self._move_tails)

    def maximise(self, stats: Statistics, params: Parameters, objective: Objective) -> bool:
        scatter = self.maximise_centres(conditionals.as_normal_statistics(stats), params, objective)
        count, weight, log_weight = stats.count + 1e-100, *stats.total[:, -2:].T
        # Parameter expansion (Kent, Tyler and Vardi 1994): fit the weights' mean, then fold it in.
        # Against the floor that could lose, so it is left out there.
        mean = np.ones(len(count)) if objective.use_prior else (weight + 1e-100) / count
        if not self.above_floor(scatter / (count * mean)[:, None, None]):
            mean = np.ones(len(count))
        if not self.fixed_nu:
            excess = weight / mean - log_weight + count * (np.log(mean) - 1)
            params["nu"] = _best_nu(params["nu"], count, excess, objective.use_prior)
        return self.maximise_matrices(scatter / mean[:, None, None], stats.count, params, objective)

    def leap(self, params: Parameters, stepped: Parameters) -> Parameters:
        """EM's step in 1 / nu, lengthened by the information that the weights would add (Lange,
        Little and Taylor 1989, appendix B)."""
        nu, p = params["nu"], max(self.layout.size * (1 - self.layout.missing_share), 1)
        if self.fixed_nu:
            return {}
        complete = zeta(2, nu / 2) / 4 - 1 / (2 * nu)
        observed = (zeta(2, nu / 2) - zeta(2, (nu + p) / 2)) / 4
        observed -= p * (nu + p + 4) / (2 * nu * (nu + p) * (nu + p + 2))
        change = (nu / stepped["nu"] - 1) * complete / observed
        return {"nu": (nu / (1 + change.clip(-0.6, 1))).clip(*_NU_LIMITS)}

    def log_prior(self, params: Parameters) -> float:
        excess = params["nu"] - LEAST_NU
        own = 0.0 if self.fixed_nu else (NU_SHAPE * np.log(excess) - NU_RATE * excess).sum()
        return super().log_prior(params) + own

    def n_parameters(self, objective: Objective) -> int:
        p = self.layout.size
        return self.n_components * (p + p * (p + 1) // 2 + (not self.fixed_nu))

    def caveat(self, params: Parameters) -> str | None:
        if self.fixed_nu or not len(found := np.flatnonzero(params["nu"] <= _NU_LIMITS[0])):
            return None
        return (
            f"nu is at its lower limit (components {found.tolist()}): the tails are as heavy as a "
            "covariance allows, or heavier. `mu` and `scale` hold, but `cov` means little."
        )

    def export(self, params: Parameters) -> Variables:
        variables = super().export(params)
        cov = covariance({name: value for name, (_, value) in variables.items()})
        return variables | {"cov": (COMPONENT_MATRIX, cov)}

    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        fixed = {"nu": np.full(params["nu"].shape, self.fixed_nu)} if self.fixed_nu else {}
        super().absorb({**variables, **fixed}, params)
