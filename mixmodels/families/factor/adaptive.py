"""Factor components under `AdaptivePrior`, whose loadings follow a t and whose rank can grow."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.families.factor import conditionals, growth
from mixmodels.families.factor.conditionals import FactorPrior
from mixmodels.families.factor.family import FactorFamily
from mixmodels.kernels.records import Latents
from mixmodels.mixtures.capabilities import GrowingRank, LearnedPrior
from mixmodels.mixtures.declarations import COMPONENT_COLUMN, Space, Variable
from mixmodels.mixtures.parts import Block, Sweep
from mixmodels.mixtures.priors import Prior
from mixmodels.tables.layout import Layout

# All in standardised units.
_MEAN_SD = 2.0
_NOISE = 0.5  # the prior mean of a typical noise variance
_NOISE_DF = 10.0  # which keeps the components' noises alike
_SCALE_DF = 2.0
_LATENT_SCALE_DF = 20.0  # for a column of intervals, which hardly fix a scale
# The shape and rate of a factor's variance. They are vague, so that an unneeded factor can vanish.
_VARIANCE_SHAPE = 0.1
_VARIANCE_RATE = 1e-14
_VANISHED = 1e-10  # the variance of a factor at the start


class AdaptiveFactorFamily(FactorFamily, LearnedPrior, GrowingRank):
    parameters = (
        *FactorFamily.parameters,
        Variable("loading_precision", (*COMPONENT_COLUMN, "factor"), space=Space.HYPER),
    )
    unidentified = (*FactorFamily.unidentified, "loading_precision")

    @classmethod
    def from_prior(cls, layout: Layout, n_components: int, prior: Prior, **settings: Any) -> Self:
        scale_df = np.where(layout.is_anchored, _SCALE_DF, _LATENT_SCALE_DF)
        noise = prior.per_column("variance", layout.scale**2, _NOISE)
        factor_prior = FactorPrior(
            mean=prior.standard_mean(layout),
            mean_precision=np.full(layout.size, _MEAN_SD**-2),
            df=_NOISE_DF,
            scale_df=scale_df,
            scale_rate=scale_df / (_NOISE_DF * noise),
            floor=prior.per_column("min_variance", layout.scale**2, layout.floor),
            shape=_VARIANCE_SHAPE,
            rate=_VARIANCE_RATE,
        )
        rank = cls.checked_rank(layout, settings.get("n_factors"))
        return cls(layout, n_components, factor_prior, rank)

    def first_parameters(self) -> Parameters:
        shape = self.n_components, self.layout.size
        return {
            "mu": np.zeros(shape),
            "loadings": np.zeros((*shape, self.n_factors)),
            "noise": np.maximum(np.ones(shape), 2 * self.prior.floor),
            "factor_variance": np.full((self.n_components, self.n_factors), _VANISHED),
            "delta": np.full(self.layout.size, _NOISE_DF),
        }

    def _draw_loading_precision(self, sweep: Sweep) -> None:
        conditionals.set_loading_precision(sweep.params, sweep.rng)

    def blocks(self) -> Iterator[Block]:
        yield Block("loading_precision", ("loading_precision",), self._draw_loading_precision)
        yield from super().blocks()

    def settings_for(self, params: Parameters) -> dict[str, Any]:
        return {"n_factors": params["loadings"].shape[-1]}

    def refactored(self, params: Parameters, latents: Latents, used: Array) -> Parameters:
        return growth.refactored(params, latents, used)

    def linked(self, params: Parameters, latents: Latents) -> Parameters | None:
        return growth.linked(params, latents)

    def mean_log_noise(self, params: Parameters) -> float:
        return float(np.exp(params["log_weights"]) @ np.log(params["noise"]).mean(1))

    def explained(self, params: Parameters, latents: Latents) -> Array:
        return latents.extras @ np.linalg.qr(params["loadings"][0]).R.T
