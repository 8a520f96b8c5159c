"""A mixture as a PyMC model, in the data's units."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mixmodels.arrays import Array
from mixmodels.kernels.skew_patterns import HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE
from mixmodels.mixtures.categorical import Column
from mixmodels.mixtures.covariances import InverseWishartFamily
from mixmodels.mixtures.gaussian import GaussianFamily
from mixmodels.mixtures.mixture import Mixture
from mixmodels.mixtures.parts import COMPONENT_COLUMN, COMPONENT_MATRIX
from mixmodels.mixtures.skew_normal import SkewNormalFamily
from mixmodels.models.matrix_distributions import inverse_wisharts, wishart
from mixmodels.models.row_distributions import add_cells, normal_rows
from mixmodels.results.conversion import Cells


class MixtureModel(pm.Model):
    """A model that stores `y_completed` only when `var_names` asks for it."""

    mixture_link: Any = None

    @property
    def unobserved_RVs(self) -> list[Any]:
        optional = [self["y_completed"]] if "y_completed" in self.named_vars else []
        return [*super().unobserved_RVs, *optional]


class Components(NamedTuple):
    """Rows are normal with covariance `matrices[labels]`. Their means take the labels, and
    whether the rows are new ones, which need latents of their own."""

    matrices: Any
    row_means: Callable[[Any, bool], Any]


def _simplex(name: str, counts: Array, dims: tuple[str, ...]) -> Any:
    if counts.shape[-1] == 1:
        return pm.Deterministic(name, pt.ones(counts.shape), dims=dims)
    return pm.Dirichlet(name, counts, dims=dims)


def _draw_stick_logits(concentration: Any, size: Any, *, count: int) -> Any:
    log_rest = -pm.Exponential.dist(1.0, shape=count) / concentration
    return pt.log1mexp(log_rest) - log_rest


def _stick_logit_logp(value: Any, concentration: Any) -> Any:
    return (pt.log(concentration) - pt.softplus(-value) - concentration * pt.softplus(value)).sum()


def _stick_weights(mixture: Mixture) -> Any:
    """Beta(1, concentration) sticks, held as logits because the last weights underflow."""
    prior, count = mixture.law.prior, mixture.n_components - 1
    concentration = pm.Gamma("concentration", prior.concentration_shape, prior.concentration_rate)
    if count == 0:
        return _simplex("weights", np.ones(1), ("component",))
    logits = pm.CustomDist(
        "stick_logits",
        concentration,
        dist=partial(_draw_stick_logits, count=count),
        logp=_stick_logit_logp,
        support_point=lambda rv, size, concentration: pt.full((count,), -pt.log(concentration)),
        signature="()->(k)",
        class_name="StickLogits",
        dims="stick",
    )
    log_rest = pt.concatenate([np.zeros(1), -pt.cumsum(pt.softplus(logits))])
    log_taken = pt.concatenate([-pt.softplus(-logits), np.zeros(1)])
    return pm.Deterministic("weights", pt.exp(log_rest + log_taken), dims="component")


def _categorical_cells(column: Column, codes: Array, probabilities: Callable[[Array], Any]) -> Any:
    """Add a column's observed and missing cells, and return its completed levels."""
    model, levels = (
        pm.modelcontext(None),
        np.maximum(codes - column.levels.start, 0).astype(np.int64),
    )
    seen, unseen = np.flatnonzero(codes >= 0), np.flatnonzero(codes < 0)
    model.add_coord(f"{column.observed}_cell", range(len(seen)))
    pm.Categorical(
        column.observed, probabilities(seen), observed=levels[seen], dims=f"{column.observed}_cell"
    )
    if not len(unseen):
        return pt.as_tensor(levels)
    model.add_coord(f"{column.unobserved}_cell", range(len(unseen)))
    latent = pm.Categorical(
        column.unobserved, probabilities(unseen), dims=f"{column.unobserved}_cell"
    )
    return pt.set_subtensor(pt.as_tensor(levels)[unseen], latent)


def _weights(mixture: Mixture, cells: Cells) -> tuple[Any, Any]:
    """The weights of the table's rows, and those of a new row."""
    prior = mixture.law.prior
    counts = np.full(mixture.n_components, prior.weight_count)
    if not mixture.is_classifier:
        weights = (
            _stick_weights(mixture)
            if mixture.is_truncated
            else _simplex("weights", counts, ("component",))
        )
        return weights, weights
    n_classes = len(mixture.layout.levels[0])
    class_probs = _simplex("class_probs", np.full(n_classes, prior.class_count), ("class",))
    weights = _simplex("weights", np.tile(counts, (n_classes, 1)), ("class", "component"))
    classes = _categorical_cells(
        mixture.categorical.columns[0], cells.codes[:, 0], lambda _: class_probs
    )
    return weights[classes], class_probs @ weights


def _matrices(family: InverseWishartFamily) -> Any:
    prior, units = family.prior, family.layout.scale
    variances = units**2 / prior.scale_rate
    if family.scale_name == "B":
        scale = 2 * wishart("B", prior.scale_df, variances / 2, units)
    elif family.scale_name == "delta":
        delta = pm.Gamma("delta", prior.scale_df / 2, 1 / (2 * variances), dims="column")
        scale = delta * np.eye(len(units))
    else:
        scale = family.fixed_scale * family.area
    return inverse_wisharts(
        family.matrix, prior.df, scale, family.n_components, prior.floor * units**2, units
    )


def _centers(name: str, family: InverseWishartFamily, matrices: Any) -> Any:
    prior, layout = family.prior, family.layout
    mean = layout.center + layout.scale * prior.mean
    if prior.shrinkage:
        return pm.MvNormal(name, mean, cov=matrices / prior.shrinkage, dims=COMPONENT_COLUMN)
    return pm.Normal(
        name, mean, layout.scale / np.sqrt(prior.mean_precision), dims=COMPONENT_COLUMN
    )


def _gaussian_components(family: GaussianFamily, shape: tuple[int, ...]) -> Components:
    cov = _matrices(family)
    mu = _centers("mu", family, cov)
    return Components(cov, lambda labels, new: mu[labels])


def _skew_normal_components(family: SkewNormalFamily, shape: tuple[int, ...]) -> Components:
    scale = _matrices(family)
    location = _centers("location", family, scale)
    skew_sd = family.layout.scale / np.sqrt(family.skew_precision)
    skew = pm.Normal("skew", 0.0, skew_sd, dims=COMPONENT_COLUMN)
    pm.Deterministic("mu", location + HALF_NORMAL_MEAN * skew, dims=COMPONENT_COLUMN)
    extra = HALF_NORMAL_VARIANCE * skew[:, :, None] ** 2 * np.eye(shape[1])
    pm.Deterministic("cov", scale + extra, dims=COMPONENT_MATRIX)
    half_normals = pm.HalfNormal("half_normals", dims=("row", "column"))

    def row_means(labels: Any, new: bool) -> Any:
        return location[labels] + skew[labels] * (
            pm.HalfNormal.dist(shape=shape) if new else half_normals
        )

    return Components(scale, row_means)


_FAMILIES: dict[type, Callable[..., Components]] = {
    GaussianFamily: _gaussian_components,
    SkewNormalFamily: _skew_normal_components,
}


def build_model(mixture: Mixture, cells: Cells) -> MixtureModel:
    shape = cells.numbers.shape
    coords = {name: labels for name, labels in cells.coords.items() if len(labels)}
    with MixtureModel(coords=coords, model=None) as model:
        row_weights, new_weights = _weights(mixture, cells)
        components = _FAMILIES[type(mixture.family)](mixture.family, shape)
        z = pm.Categorical("z", row_weights, dims="row")
        for column, codes in zip(mixture.categorical.columns, cells.codes.T, strict=True):
            if column in mixture.categorical.features:
                counts = np.tile(
                    mixture.law.prior.level_counts[column.levels], (mixture.n_components, 1)
                )
                probs = _simplex(column.probs, counts, ("component", column.dimension))
                _categorical_cells(column, codes, lambda rows, probs=probs: probs[z[rows]])  # type: ignore[misc]
        table = add_cells(components.row_means(z, False), components.matrices, z, cells.numbers)
        new_z = pm.Categorical.dist(new_weights, shape=shape[0])
        replicate = normal_rows(
            components.row_means(new_z, True), components.matrices, new_z, shape
        )
        for name, variable in (("y_completed", table), ("y_replicate", replicate)):
            variable.name = name
            model.add_named_variable(variable, dims=("row", "column"))
    return model
