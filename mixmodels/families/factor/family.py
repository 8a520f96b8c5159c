"""The family of factor analysers (Ghahramani and Hinton 1996), each with noise of its own.

A row is mu + loadings @ factors + independent noise, with a few standard normal factors. Given the
factors, each column is a separate regression, so the work grows only linearly with the columns.
"""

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
from mixmodels.mixtures.priors import ANCHOR_DF, LATENT_MEAN_SD, Prior
from mixmodels.mixtures.row_noise import RowNoise
from mixmodels.tables.layout import Layout
from mixmodels.tables.patterns import missing_mask

NARROW = 40  # the most columns for which draws hold `cov`, whose size is their square
_MOST_FACTORS = 12  # unless the user gives a number. More can fit more, and slow every sweep
# The shape and rate of the prior on a factor's variance. The first lets unneeded factors vanish,
# and the second is for a number of factors that the user gave.
_SHRINKING = (0.5, 1e-5)
_WEAK = (1.0, 0.2)
# The defaults of the noise's prior. More degrees of freedom make the components' noises more alike
# (`_NOISE_DF`), and hold them closer to the typical standardised variance (`_SCALE_DF`).
_NOISE_DF = 4.0
_SCALE_DF = 2.0
_TYPICAL_NOISE = 0.25
# The prior's weight in maximum likelihood. It is not zero, since a column may have too few rows.
_NO_PRIOR = 1e-9
_START_RIDGE = 0.01  # keeps a start's variances positive
_AT_FLOOR = 1.01  # a noise within this factor of its floor counts as being there
# A column whose noise is at the floor has collapsed if its leverage on the factors is below this.
_COLLAPSE_LEVERAGE = 0.75
# A factor is in use if its singular value, in units of the noise, reaches this. A lower value
# would warn more often that there are too few factors.
_USED_FACTOR_SIZE = 1.5


def covariance(loadings: Any, noise: Any, size: int) -> Any:
    """Each component's covariance, from arrays or from PyMC's variables."""
    return loadings @ loadings.swapaxes(-1, -2) + noise[..., None] * np.eye(size)


def _factor_prior(layout: Layout, prior: Prior, shape: float, rate: float) -> FactorPrior:
    """Translate the user's prior. `shape` and `rate` are those of a factor's variance."""
    scale = layout.scale
    df = prior.df or _NOISE_DF
    scale_df = getattr(prior, "scale_df", None) or _SCALE_DF
    if isinstance(scale_df, str):
        raise ValueError(f"factor_mixture's prior needs a number as scale_df, not {scale_df!r}.")
    if hasattr(prior, "shrinkage"):
        mean_precision = np.full(layout.size, prior.shrinkage)
    else:
        spread = np.where(layout.is_discrete, LATENT_MEAN_SD, layout.spread)
        mean_precision = prior.per_column("mean_sd", scale, spread) ** -2
    degrees = scale_df + np.where(layout.is_anchored, 0.0, ANCHOR_DF)
    return FactorPrior(
        mean=prior.standard_mean(layout),
        mean_precision=mean_precision,
        df=df,
        scale_df=degrees,
        scale_rate=degrees / (df * prior.per_column("variance", scale**2, _TYPICAL_NOISE)),
        floor=prior.per_column("min_variance", scale**2, layout.floor),
        shape=shape,
        rate=rate,
    )


def _start_component(rows: Array, pooled: Array, n_factors: int) -> tuple[Array, Array, Array]:
    """The mean, loadings and noise with which a component starts, given its completed rows.

    The whole table's variances, `pooled`, count as one more row. The loadings are fitted as if half
    of each variance were noise, and the noise keeps at least a tenth.
    """
    mean = rows.sum(0) / max(len(rows), 1)
    centred = rows - mean
    variances = ((centred**2).sum(0) + pooled + _START_RIDGE) / (len(rows) + 1)
    loadings, _ = conditionals.principal_loadings(centred, variances / 2, n_factors)
    noise = np.maximum(variances - (loadings**2).sum(1), variances / 10)
    return mean, loadings, noise


def _on_principal_axes(loadings: Array) -> Array:
    """Rotate each component's loadings so that the factors are orthogonal, largest first."""
    _, axes = np.linalg.eigh(loadings.swapaxes(1, 2) @ loadings)
    axes = axes[..., ::-1]
    signs = np.copysign(1, np.einsum("kii->ki", axes))
    return loadings @ (axes * signs[:, None])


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
    draws_latents_afresh = True
    unidentified: ClassVar[tuple[str, ...]] = ("loadings", "factor_variance")
    default_tol = 1e-8  # a noise that heads for zero does so ever more slowly

    @classmethod
    def from_prior(cls, layout: Layout, n_components: int, prior: Prior, **settings: Any) -> Self:
        given = settings.get("n_factors")
        shape, rate = _SHRINKING if given is None else _WEAK
        factor_prior = _factor_prior(layout, prior, shape, rate)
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
        pooled = filled.var(0)
        components = [
            _start_component(filled[labels == k], pooled, self.n_factors)
            for k in range(self.n_components)
        ]
        mu, loadings, noise = zip(*components, strict=True)
        return {"mu": np.array(mu), "loadings": np.array(loadings), "noise": np.array(noise)}

    def fit_prior(self, params: Parameters) -> None:
        conditionals.set_delta(params, self.prior, None)
        conditionals.set_factor_variance(params, self.prior, None)

    def repair(self, params: Parameters) -> None:
        params["noise"] = np.maximum(params["noise"], MARGIN * self.prior.floor)

    def expect(self, rows: Rows, params: Parameters) -> Statistics:
        return passes.expected_statistics(rows, params)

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
        if self.layout.size <= NARROW:
            # A narrow table can also afford the move that updates labels and latents together.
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
            members = latents.labels == k
            means = params["mu"][k] + latents.extras[members] @ loadings.T
            latents.completed[members] = rng.normal(means, np.sqrt(params["noise"][k]))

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
        maps = conditionals.expand(sweep.stats, sweep.params, self.prior, sweep.rng)
        labels = sweep.latents.labels
        factors = sweep.latents.extras
        for k in np.flatnonzero(sweep.stats.count):
            factors[labels == k] = maps[k, :, 0] + factors[labels == k] @ maps[k, :, 1:].T

    def blocks(self) -> Iterator[Block]:
        yield Block("loadings", ("mu", "loadings"), self._draw_regressions)
        yield Block("noise", ("noise",), self._draw_noise)
        yield Block("shared_scale", ("delta",), self._draw_delta)
        yield Block("shrinkage", ("factor_variance",), self._draw_factor_variance)
        yield Block("expansion", ("mu", "loadings", "factor_variance", "factors"), self._expand)

    def maximise(self, stats: Statistics, params: Parameters, objective: Objective) -> bool:
        params |= {variable.name: params[variable.name].copy() for variable in self.parameters}
        prior = self.prior
        weight = 1.0 if objective.use_prior else _NO_PRIOR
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
        if objective.use_prior:
            # No rotation changes the likelihood, and this one has the highest prior density.
            params["loadings"] = _on_principal_axes(params["loadings"])
        self.fit_prior(params)
        return self._has_collapsed(params)

    def _has_collapsed(self, params: Parameters) -> bool:
        """Whether a column with its noise at the floor is also predicted by the other columns.

        A noise at the floor is not enough, since one column alone may define a factor.
        """
        at_floor = params["noise"] <= _AT_FLOOR * self.prior.floor
        if not at_floor.any():
            return False
        white = params["loadings"] / np.sqrt(params["noise"])[..., None]
        inner = np.eye(self.n_factors) + white.swapaxes(1, 2) @ white
        leverages = (np.linalg.solve(inner, white.swapaxes(1, 2)).swapaxes(1, 2) * white).sum(2)
        return bool((at_floor & (leverages < _COLLAPSE_LEVERAGE)).any())

    def fewest_rows(self, objective: Objective) -> int:
        return self.n_factors + 2

    def log_prior(self, params: Parameters) -> float:
        prior = self.prior
        noise = params["noise"]
        delta = params["delta"]
        variance = params["factor_variance"]
        total = -((params["mu"] - prior.mean) ** 2 * prior.mean_precision).sum()
        total += (prior.df * np.log(delta / noise) - delta / noise).sum()
        total += (prior.scale_df * np.log(delta) - prior.scale_rate * delta).sum()
        total -= ((2 * prior.shape + self.layout.size) * np.log(variance)).sum()
        total -= ((2 * prior.rate + (params["loadings"] ** 2).sum(1)) / variance).sum()
        return total / 2

    def n_parameters(self, objective: Objective) -> int:
        p = self.layout.size
        q = self.n_factors
        return self.n_components * (p + min(p + p * q - q * (q - 1) // 2, p * (p + 1) // 2))

    def posterior_caveat(self, draws: Sequence[Parameters]) -> str | None:
        if self.prior.rate != _SHRINKING[1] or self.n_factors < _MOST_FACTORS:
            return None
        white = []
        for params in draws:
            heaviest = params["log_weights"].argmax()
            white.append(params["loadings"][heaviest] / np.sqrt(params["noise"][heaviest, :, None]))
        weakest = np.linalg.svd(white, compute_uv=False)[:, -1]
        if np.median(weakest) < _USED_FACTOR_SIZE:
            return None
        return f"All {self.n_factors} factors are in use. More may be needed: give n_factors=."

    def covariances(self, params: Parameters, columns: Array) -> Array:
        scale = self.layout.scale[columns]
        loadings = params["loadings"][..., columns, :] * scale[:, None]
        noise = params["noise"][..., columns] * scale**2
        return covariance(loadings, noise, len(columns))

    def variances(self, params: Parameters) -> Array:
        shared = np.einsum("...h,...h->...", params["loadings"], params["loadings"])
        return (shared + params["noise"]) * self.layout.scale**2

    def export(self, params: Parameters) -> Variables:
        variables = super().export(params)
        p = self.layout.size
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
