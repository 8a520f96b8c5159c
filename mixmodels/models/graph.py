"""A mixture as a PyMC model, in the data's units.

A family's `graph` names a function (family, model) that adds its own variables, after the shared
ones. It returns a function (labels, whether the rows are new ones, which need latents of their
own) that gives the rows' means, the components' covariances (or variances, if the cells are
independent), and a factor on each row's standard deviations.
"""

from pkgutil import resolve_name
from typing import Any

import numpy as np
import pymc as pm

from mixmodels.mixtures.covariances import InverseWishartFamily
from mixmodels.mixtures.declarations import COMPONENT_COLUMN
from mixmodels.mixtures.mixture import LABELS
from mixmodels.models.discrete_distributions import categorical_cells, simplex, weights_of
from mixmodels.models.matrix_distributions import inverse_wisharts, wishart
from mixmodels.models.row_distributions import RowNormals, add_cells
from mixmodels.results.gaps import Gaps


def _add_shared_priors(family: InverseWishartFamily) -> None:
    """The matrices, their common scale and the centres."""
    prior, units = family.prior, family.layout.scale
    variances, floor = units**2 / prior.scale_rate, prior.floor * units**2
    if family.scale_name == "B":
        scale = 2 * wishart("B", prior.scale_df, variances / 2, units)
    elif family.scale_name == "delta":
        shape = (prior.scale_df + prior.anchor_df) / 2
        delta = pm.Gamma("delta", shape, 1 / (2 * variances), dims="column")
        scale = delta * np.eye(len(units))
    else:
        scale = family.fixed_scale * family.area
    matrices = inverse_wisharts(family.matrix, prior.df, scale, family.n_components, floor, units)
    mean = family.layout.center + units * prior.mean
    if prior.shrinkage:
        pm.MvNormal(family.centre, mean, cov=matrices / prior.shrinkage, dims=COMPONENT_COLUMN)
    else:
        pm.Normal(family.centre, mean, units / np.sqrt(prior.mean_precision), dims=COMPONENT_COLUMN)


def add_variables(model: Any, gaps: Gaps) -> None:
    mixture, shape, codes = gaps.mixture, gaps.numbers.shape, gaps.cells.codes
    row_weights, new_weights = weights_of(mixture.law, gaps)
    if isinstance(mixture.family, InverseWishartFamily):
        _add_shared_priors(mixture.family)
    normals = resolve_name(mixture.family.graph)(mixture.family, model)
    z = pm.Categorical(LABELS, row_weights, dims="row")
    for column, names in mixture.categorical.features.items():
        counts = np.tile(mixture.law.prior.level_counts[column.span], (mixture.n_components, 1))
        probs = simplex(names.probs, counts, ("component", names.dimension))
        categorical_cells(names, codes[:, column.at] - column.first_code, probs, z)
    table = add_cells(RowNormals.of(normals(z, False), z, shape[0]), gaps)
    new_z = pm.Categorical.dist(new_weights, shape=shape[0])
    replicate = RowNormals.of(normals(new_z, True), new_z, shape[0]).draw(shape)
    for name, variable in (("y_completed", table), ("y_replicate", replicate)):
        variable.name = name
        model.add_named_variable(variable, dims=("row", "column"))
    model.deterministics.append(table)  # so that copies of the model have it
