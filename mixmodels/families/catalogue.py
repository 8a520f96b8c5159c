"""The named models, each a choice of law, family and prior."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

from mixmodels.errors import check_count
from mixmodels.families.gaussian.class_prior import within_class_prior
from mixmodels.families.gaussian.family import GaussianFamily
from mixmodels.families.skew_normal.family import SkewNormalFamily, SkewNormalPrior
from mixmodels.mixtures.mixture import Mixture
from mixmodels.mixtures.parts import Family
from mixmodels.mixtures.priors import (
    HierarchicalPrior,
    NormalInverseWishartPrior,
    Prior,
    StickBreakingPrior,
)
from mixmodels.mixtures.weights import ClassWeights, DirichletWeights, StickWeights
from mixmodels.tables.kinds import Cells
from mixmodels.tables.layout import Layout

MAX_COMPONENTS = 1000


class Recipe(NamedTuple):
    law: type[DirichletWeights]
    family: type[Family]
    priors: tuple[type[Prior], ...]  # the first is the default
    usual_components: int = 3  # what the command takes
    takes: str | None = None  # an option of its own: "target" or "inputs"
    fitted_prior: Callable[[Cells, Layout, int], Prior] | None = None  # a default from the rows


_NORMAL_PRIORS = HierarchicalPrior, NormalInverseWishartPrior
MODELS = {
    "gaussian_mixture": Recipe(DirichletWeights, GaussianFamily, _NORMAL_PRIORS),
    "cluster_weighted": Recipe(StickWeights, GaussianFamily, (StickBreakingPrior,), 20, "inputs"),
    "class_conditional": Recipe(
        ClassWeights, GaussianFamily, _NORMAL_PRIORS[::-1], 5, "target", within_class_prior
    ),
    "skew_normal_mixture": Recipe(DirichletWeights, SkewNormalFamily, (SkewNormalPrior,), 2),
}
DEFAULT_MODEL = "gaussian_mixture"


def recipe_of(name: str) -> Recipe:
    if name not in MODELS:
        raise ValueError(f"There is no model {name!r}. Choose from {', '.join(MODELS)}.")
    return MODELS[name]


def model_taking(option: str) -> str:
    return next(name for name, recipe in MODELS.items() if recipe.takes == option)


def build_mixture(
    name: str,
    layout: Layout,
    n_components: int,
    prior: Prior | None,
    inputs: Sequence[Hashable] | None = None,
) -> Mixture:
    recipe = recipe_of(name)
    n_components = check_count("The number of components", n_components)
    if n_components > MAX_COMPONENTS:
        raise ValueError(f"The limit is {MAX_COMPONENTS} components, not {n_components}.")
    prior = recipe.priors[0]() if prior is None else prior
    if type(prior) not in recipe.priors:
        allowed = " or ".join(f"mm.{kind.__name__}" for kind in recipe.priors)
        raise TypeError(f"The prior of {name} must be an instance of {allowed}, not {prior!r}.")
    law = recipe.law.from_prior(layout, n_components, prior)
    family = recipe.family.from_prior(layout, n_components, prior)
    return Mixture(
        name, prior, law, family, tuple(inputs or ()) if recipe.takes == "inputs" else None
    )


def single_normal(layout: Layout) -> Mixture:
    """One normal with a weak prior, which has a mode whatever the table."""
    return build_mixture(DEFAULT_MODEL, layout, 1, NormalInverseWishartPrior())


def stand_in(mixture: Mixture) -> Mixture:
    """The mixture, or one of normals where its own EM is too slow to screen starts with."""
    if mixture.layout.size <= mixture.family.max_cheap_columns:
        return mixture
    family = GaussianFamily.from_prior(mixture.layout, mixture.n_components, mixture.prior)
    return replace(mixture, family=family)
