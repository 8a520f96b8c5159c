"""The named models, each a choice of law, family and prior."""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np

from mixmodels.kernels.records import DIRICHLET, PER_CLASS, STICKS, DiscretePrior
from mixmodels.mixtures.categorical import CategoricalColumns
from mixmodels.mixtures.covariances import InverseWishartFamily
from mixmodels.mixtures.gaussian import GaussianFamily
from mixmodels.mixtures.mixture import Mixture
from mixmodels.mixtures.priors import (
    HierarchicalPrior,
    NormalInverseWishartPrior,
    Prior,
    SkewNormalPrior,
    StickBreakingPrior,
)
from mixmodels.mixtures.skew_normal import SkewNormalFamily
from mixmodels.mixtures.weights import ClassWeights, DirichletWeights, StickWeights
from mixmodels.tables.layout import Layout

MAX_COMPONENTS = 1000


class Recipe(NamedTuple):
    law: int
    family: type[InverseWishartFamily]
    priors: tuple[type[Prior], ...]  # the first is the default


MODELS = {
    "gaussian_mixture": Recipe(
        DIRICHLET, GaussianFamily, (HierarchicalPrior, NormalInverseWishartPrior)
    ),
    "cluster_weighted": Recipe(STICKS, GaussianFamily, (StickBreakingPrior,)),
    "class_conditional": Recipe(
        PER_CLASS, GaussianFamily, (NormalInverseWishartPrior, HierarchicalPrior)
    ),
    "skew_normal_mixture": Recipe(DIRICHLET, SkewNormalFamily, (SkewNormalPrior,)),
}
_LAWS = {DIRICHLET: DirichletWeights, STICKS: StickWeights, PER_CLASS: ClassWeights}


def check_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def recipe_of(name: str) -> Recipe:
    if name not in MODELS:
        raise ValueError(f"There is no model {name!r}. Choose from {', '.join(MODELS)}.")
    return MODELS[name]


def build_mixture(
    name: str,
    layout: Layout,
    n_components: int,
    prior: Prior | None = None,
    inputs: Sequence[Hashable] = (),
) -> Mixture:
    recipe = recipe_of(name)
    n_components = check_count("The number of components", n_components)
    if n_components > MAX_COMPONENTS:
        raise ValueError(f"The limit is {MAX_COMPONENTS} components, not {n_components}.")
    prior = recipe.priors[0]() if prior is None else prior
    if type(prior) not in recipe.priors:
        allowed = " or ".join(f"mm.{kind.__name__}" for kind in recipe.priors)
        raise TypeError(f"The prior of {name} must be an instance of {allowed}, not {prior!r}.")
    sizes = np.diff(layout.level_starts)
    discrete = DiscretePrior(
        law=recipe.law,
        weight_count=getattr(prior, "weight_count", 1.0),
        class_count=getattr(prior, "class_count", 1.0),
        concentration_shape=getattr(prior, "concentration_shape", 1.0),
        concentration_rate=getattr(prior, "concentration_rate", 1.0),
        level_starts=layout.level_starts,
        level_counts=np.repeat(np.ones(len(sizes)) * (prior.level_count or 1 / sizes), sizes),
    )
    return Mixture(
        name=name,
        prior=prior,
        law=_LAWS[recipe.law](layout, n_components, discrete),
        categorical=CategoricalColumns(layout, n_components, discrete),
        family=recipe.family.from_prior(layout, n_components, prior),
        inputs=tuple(inputs),
    )


def single_normal(layout: Layout) -> Mixture:
    """One normal with a weak prior, which has a mode whatever the table."""
    return build_mixture("gaussian_mixture", layout, 1, NormalInverseWishartPrior())
