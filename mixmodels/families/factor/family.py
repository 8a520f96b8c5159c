"""The family of factor analysers (Ghahramani and Hinton 1996), each with noise of its own."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.errors import check_count
from mixmodels.families.factor import conditionals, filtering
from mixmodels.families.factor import rows as passes
from mixmodels.families.factor.conditionals import MARGIN, FactorPrior
from mixmodels.kernels.intervals.readout import Question, Readout
from mixmodels.kernels.records import Latents, Predictions, Rows, Statistics
from mixmodels.mixtures import intervals
from mixmodels.mixtures.capabilities import Filtering, JointlyNormal, LowRank
from mixmodels.mixtures.declarations import (
    COMPONENT_COLUMN,
    COMPONENT_MATRIX,
    Space,
    Variable,
    Variables,
)
from mixmodels.mixtures.intervals import NO_CONDITIONALS, Conditionals
from mixmodels.mixtures.parts import Block, Family, Objective, Sweep
from mixmodels.mixtures.priors import Prior
from mixmodels.mixtures.row_noise import RowNoise
from mixmodels.tables.layout import Layout
from mixmodels.tables.patterns import missing_mask

NARROW = 40  # columns, up to which draws hold `cov`
_MOST_FACTORS = 12
# The shape and rate of a factor's variance: where unneeded ones are to vanish, and else.
_SHRINKING, _WEAK = (0.5, 1e-5), (1.0, 0.2)
_NO_PRIOR = 1e-9  # its weight in maximum likelihood, where a column may have too few rows


def covariance(loadings: Any, noise: Any, size: int) -> Any:
    """From arrays or from PyMC's variables."""
    return loadings @ loadings.swapaxes(-1, -2) + noise[..., None] * np.eye(size)


def _factor_prior(layout: Layout, prior: Prior, shape: float, rate: float) -> FactorPrior:
    scale, df = layout.scale, prior.df or 4.0
    if isinstance(scale_df := getattr(prior, "scale_df", None) or 2.0, str):
        raise ValueError(f"factor_mixture's prior needs a number as scale_df, not {scale_df!r}.")
    if hasattr(prior, "shrinkage"):
        mean_precision = np.full(layout.size, prior.shrinkage)
    else:
        mean_precision = (
            prior.per_column("mean_sd", scale, np.where(layout.is_discrete, 1.5, layout.spread))
            ** -2
        )
    degrees = scale_df + 20.0 * ~layout.is_anchored  # the data cannot fix those columns' scale
    return FactorPrior(
        prior.standard_mean(layout),
        mean_precision,
        df,
        degrees,
        degrees / (df * prior.per_column("variance", scale**2, 0.25)),
        prior.per_column("min_variance", scale**2, layout.floor),
        shape,
        rate,
    )


@dataclass(frozen=True, eq=False)
class FactorFamily(Family, JointlyNormal, Filtering, LowRank):
    prior: FactorPrior
    n_factors: int

    graph = "mixmodels.families.factor.graph:rows"
    settings = ("n_factors",)
    summarised = ("noise",)
    parameters: ClassVar[tuple[Variable, ...]] = (
        Variable("mu", COMPONENT_COLUMN, power=1, located=True),
        Variable("loadings", (*COMPONENT_COLUMN, "factor"), power=1),
        Variable("noise", COMPONENT_COLUMN, power=2, space=Space.POSITIVE),
        Variable("factor_variance", ("component", "factor"), space=Space.HYPER),
        Variable("delta", ("column",), power=2, space=Space.HYPER),
    )
    latents = (Variable("factors", ("row", "factor"), start=0.0),)
    unidentified: ClassVar[tuple[str, ...]] = ("loadings", "factor_variance")
    default_tol = 1e-8  # a noise that heads for zero does so ever more slowly

    @classmethod
    def from_prior(cls, layout: Layout, n_components: int, prior: Prior, **settings: Any) -> Self:
        given = settings.get("n_factors")
        factor_prior = _factor_prior(layout, prior, *(_SHRINKING if given is None else _WEAK))
        return cls(layout, n_components, factor_prior, cls.checked_rank(layout, given))

    @staticmethod
    def checked_rank(layout: Layout, n_factors: int | None) -> int:
        """The user's number of factors, or else the most that the sampler may use."""
        if n_factors is None:
            return min(max(layout.size // 2, 1), _MOST_FACTORS)
        if check_count("n_factors", n_factors) > layout.size:
            raise ValueError(
                f"n_factors cannot exceed the {layout.size} columns, and is {n_factors}."
            )
        return int(n_factors)

    def coordinates(self) -> dict[str, Any]:
        return {"factor": range(self.n_factors)}

    def from_groups(self, filled: Array, labels: Array) -> Parameters:
        found = []
        for own in (filled[labels == k] for k in range(self.n_components)):
            mean = own.sum(0) / max(len(own), 1)
            variances = (((own - mean) ** 2).sum(0) + filled.var(0) + 0.01) / (len(own) + 1)
            loadings = conditionals.principal_loadings(own - mean, variances / 2, self.n_factors)[0]
            found.append(
                (mean, loadings, np.maximum(variances - (loadings**2).sum(1), variances / 10))
            )
        return dict(
            zip(("mu", "loadings", "noise"), map(np.array, zip(*found, strict=True)), strict=True)
        )

    def fit_prior(self, params: Parameters) -> None:
        conditionals.set_delta(params, self.prior, None)
        conditionals.set_factor_variance(params, self.prior, None)

    def repair(self, params: Parameters) -> None:
        params["noise"] = np.maximum(params["noise"], MARGIN * self.prior.floor)

    def expect(self, rows: Rows, params: Parameters) -> Statistics:
        return passes.expected_statistics(rows.values, ~missing_mask(rows), rows.codes, params)

    def draw_rows(
        self, rows: Rows, params: Parameters, latents: Latents, rng: np.random.Generator
    ) -> Statistics:
        latents = latents._replace(codes=rows.codes)
        loglik = passes.draw_rows(rows.values, ~missing_mask(rows), params, latents, rng)
        return passes.statistics(params, latents)._replace(loglik=np.full(1, loglik))

    def statistics(
        self, params: Parameters, latents: Latents, rng: np.random.Generator
    ) -> Statistics:
        return passes.statistics(params, latents)

    def predict(self, rows: Rows, params: Parameters, bounds: Array, out: Predictions) -> None:
        passes.predict(rows.values, ~missing_mask(rows), rows.codes, params, bounds, out)

    def as_normal(self, params: Parameters) -> tuple[Array, Array]:
        return params["mu"], covariance(params["loadings"], params["noise"], self.layout.size)

    def draw_in_limits(
        self,
        rows: Rows,
        params: Parameters,
        latents: Latents,
        rng: np.random.Generator,
        out: Conditionals = NO_CONDITIONALS,
    ) -> None:
        """A narrow table can first afford the move that takes labels and latents together."""
        if self.layout.size <= NARROW:
            joint = intervals.joint(rows, params, *self.as_normal(params))
            intervals.draw_rows(*joint, latents.labels, latents.completed, rng, NO_CONDITIONALS)
        values, seen, places, limits = passes.split_cells(rows)
        latents = latents._replace(codes=rows.codes)
        passes.draw_in_limits(values, seen, places, limits, params, latents, rng, out)

    def add_expectations(
        self, question: Question, params: Parameters, readout: Readout, out: Array
    ) -> None:
        filtering.add_expectations(question, params, readout, out)

    def draw_gaps(
        self, question: Question, params: Parameters, out: Array, noise: RowNoise
    ) -> None:
        filtering.draw_gaps(question, params, out, noise)

    def simulate(self, params: Parameters, latents: Latents, rng: np.random.Generator) -> None:
        latents.extras[:] = rng.standard_normal(latents.extras.shape)
        for k, loadings in enumerate(params["loadings"]):
            own = latents.labels == k
            means = params["mu"][k] + latents.extras[own] @ loadings.T
            latents.completed[own] = rng.normal(means, np.sqrt(params["noise"][k]))

    def row_cost(self, exact: bool) -> float:
        q = self.n_factors
        return self.n_components * (self.layout.size * (60 + q * q / 2) + 60 * q * q + 600)

    @property
    def component_cost(self) -> float:
        return self.layout.size * (4000 + 3 * self.n_factors**3)

    def _draw_regressions(self, sweep: Sweep) -> None:
        conditionals.set_regressions(sweep.stats, sweep.params, self.prior, sweep.rng)

    def _draw_noise(self, sweep: Sweep) -> None:
        conditionals.set_noise(sweep.stats, sweep.params, self.prior, sweep.rng)

    def _draw_delta(self, sweep: Sweep) -> None:
        conditionals.set_delta(sweep.params, self.prior, sweep.rng)

    def _draw_factor_variance(self, sweep: Sweep) -> None:
        conditionals.set_factor_variance(sweep.params, self.prior, sweep.rng)

    def _expand(self, sweep: Sweep) -> None:
        maps, (labels, _, factors, _) = (
            conditionals.expand(sweep.stats, sweep.params, self.prior, sweep.rng),
            sweep.latents,
        )
        for k in np.flatnonzero(sweep.stats.count):
            factors[labels == k] = maps[k, :, 0] + factors[labels == k] @ maps[k, :, 1:].T

    def blocks(self) -> Iterator[Block]:
        yield Block("loadings", ("mu", "loadings"), self._draw_regressions)
        yield Block("noise", ("noise",), self._draw_noise)
        yield Block("shared_scale", ("delta",), self._draw_delta)
        yield Block("shrinkage", ("factor_variance",), self._draw_factor_variance)
        yield Block("expansion", ("mu", "loadings", "factor_variance", "factors"), self._expand)

    def maximise(self, stats: Statistics, params: Parameters, objective: Objective) -> bool:
        params |= {each.name: params[each.name].copy() for each in self.parameters}
        prior, weight = self.prior, 1.0 if objective.use_prior else _NO_PRIOR
        if not objective.use_prior:
            params["factor_variance"][:] = 1.0
        conditionals.set_regressions(stats, params, prior, None, weight)
        if objective.use_prior:
            conditionals.set_noise(stats, params, prior, None)
        else:
            count, squares = conditionals.errors(stats, params)
            params["noise"] = (squares + 1e-12 * params["noise"]) / (count + 1e-12)
            self.repair(params)
        conditionals.expand(stats, params, prior, None, weight)
        if objective.use_prior:  # no rotation changes the likelihood, and the prior's best is this
            axes = np.linalg.eigh(params["loadings"].swapaxes(1, 2) @ params["loadings"])[1][
                ..., ::-1
            ]
            params["loadings"] = params["loadings"] @ (
                axes * np.copysign(1, np.einsum("kii->ki", axes))[:, None]
            )
        self.fit_prior(params)
        return self._has_collapsed(params)

    def _has_collapsed(self, params: Parameters) -> bool:
        """A noise at its floor is no collapse, unless the other columns predict its own as well."""
        if not (at_floor := params["noise"] <= 1.01 * self.prior.floor).any():
            return False
        white = params["loadings"] / np.sqrt(params["noise"])[..., None]
        inner = np.eye(self.n_factors) + white.swapaxes(1, 2) @ white
        leverages = (np.linalg.solve(inner, white.swapaxes(1, 2)).swapaxes(1, 2) * white).sum(2)
        return bool((at_floor & (leverages < 0.75)).any())

    def fewest_rows(self, objective: Objective) -> int:
        return self.n_factors + 2

    def log_prior(self, params: Parameters) -> float:
        prior, noise, delta, variance = (
            self.prior,
            params["noise"],
            params["delta"],
            params["factor_variance"],
        )
        total = -((params["mu"] - prior.mean) ** 2 * prior.mean_precision).sum()
        total += (prior.df * np.log(delta / noise) - delta / noise).sum()
        total += (prior.scale_df * np.log(delta) - prior.scale_rate * delta).sum()
        total -= ((2 * prior.shape + self.layout.size) * np.log(variance)).sum()
        return (total - ((2 * prior.rate + (params["loadings"] ** 2).sum(1)) / variance).sum()) / 2

    def n_parameters(self, objective: Objective) -> int:
        p, q = self.layout.size, self.n_factors
        return self.n_components * (p + min(p + p * q - q * (q - 1) // 2, p * (p + 1) // 2))

    def posterior_caveat(self, draws: Sequence[Parameters]) -> str | None:
        if self.prior.rate != _SHRINKING[1] or self.n_factors < _MOST_FACTORS:
            return None
        heaviest = [(each, each["log_weights"].argmax()) for each in draws]
        white = [each["loadings"][k] / np.sqrt(each["noise"][k, :, None]) for each, k in heaviest]
        if np.median(np.linalg.svd(white, compute_uv=False)[:, -1]) < 1.5:
            return None
        return f"All {self.n_factors} factors are in use. More may be needed: give n_factors=."

    def covariances(self, params: Parameters, columns: Array) -> Array:
        scale = self.layout.scale[columns]
        own = (
            params["loadings"][..., columns, :] * scale[:, None],
            params["noise"][..., columns] * scale**2,
        )
        return covariance(*own, len(columns))

    def variances(self, params: Parameters) -> Array:
        shared = np.einsum("...h,...h->...", params["loadings"], params["loadings"])
        return (shared + params["noise"]) * self.layout.scale**2

    def export(self, params: Parameters) -> Variables:
        variables, p = super().export(params), self.layout.size
        if p <= NARROW:
            variables["cov"] = COMPONENT_MATRIX, self.covariances(params, np.arange(p))
        return variables

    @property
    def _hyperparameters(self) -> list[Variable]:
        return [variable for variable in self.parameters if variable.space is Space.HYPER]

    def export_prior(self, params: Parameters) -> Variables:
        variables: Variables = {}
        for variable in self._hyperparameters:
            variables |= variable.export(params[variable.name], self.layout)
        return variables

    def absorb(self, variables: Mapping[str, Array], params: Parameters) -> None:
        super().absorb(variables, params)
        for variable in self._hyperparameters:
            params[variable.name] = variable.absorb(variables, self.layout)
