"""The four model factories.

Each takes a pandas or Polars DataFrame, a NumPy or masked array (1-D is one column) or an xarray
DataArray, in which NaN is a missing cell. The numeric columns are modelled, or those in
`columns`, together with any in `categorical`. The others are carried through.
"""

from collections.abc import Hashable
from typing import Any

import pymc as pm

from mixmodels.errors import DataError
from mixmodels.inference.specification import specify
from mixmodels.mixtures.priors import (
    HierarchicalPrior,
    NormalInverseWishartPrior,
    SkewNormalPrior,
    StickBreakingPrior,
)
from mixmodels.models.graph import build_model
from mixmodels.models.link import Link
from mixmodels.models.steps import register_steps
from mixmodels.results.conversion import Cells
from mixmodels.tables.survey import Columns
from mixmodels.tables.table import is_partitioned


def _model(data: Any, name: str, **options: Any) -> pm.Model:
    if is_partitioned(data):
        raise DataError(
            f"A PyMC model cannot hold a Dask table. Use mm.specify(data, {name!r}, "
            "n_components=...), and pass that to mm.fit_em or mm.sample."
        )
    specification = specify(data, name, **options)
    cells = Cells(specification)
    model = build_model(specification.mixture, cells)
    model.mixture_link = Link(specification, cells, model)
    register_steps(model)
    return model


def gaussian_mixture(
    data: Any,
    *,
    n_components: int,
    columns: Columns = None,
    categorical: Columns = None,
    prior: HierarchicalPrior | NormalInverseWishartPrior | None = None,
) -> pm.Model:
    """The hierarchical Gaussian mixture of Lin, Lee and Ho (2006).

    Its variables are `weights`, `mu`, `cov`, the hyperprior's `B`, `z` and `y_unobserved`.
    A `NormalInverseWishartPrior` gives the mixture of Zhang and Everson (2004) instead.
    """
    options = {"columns": columns, "categorical": categorical, "prior": prior}
    return _model(data, "gaussian_mixture", n_components=n_components, **options)


def cluster_weighted(
    data: Any,
    *,
    inputs: Columns = None,
    max_components: int = 20,
    columns: Columns = None,
    categorical: Columns = None,
    prior: StickBreakingPrior | None = None,
) -> pm.Model:
    """The stick-breaking cluster-weighted model of Masmela-Caita, Paiva Galletti and Prates.

    `inputs` are the auxiliary columns, and the others are outputs. Cells may be missing in both.
    It adds the variables `stick_logits`, `concentration` and `delta`.
    """
    options = {"columns": columns, "categorical": categorical, "prior": prior}
    return _model(data, "cluster_weighted", n_components=max_components, inputs=inputs, **options)


def class_conditional(
    data: Any,
    *,
    target: Hashable,
    n_components: int,
    columns: Columns = None,
    categorical: Columns = None,
    prior: NormalInverseWishartPrior | HierarchicalPrior | None = None,
) -> pm.Model:
    """The classifier of Zhang and Everson (2004), whose classes share their components.

    `weights` has a row for each class. It adds `class_probs`, and `class_unobserved` for rows
    whose `target` is missing.
    """
    options = {"columns": columns, "categorical": categorical, "prior": prior}
    return _model(data, "class_conditional", n_components=n_components, target=target, **options)


def skew_normal_mixture(
    data: Any,
    *,
    n_components: int,
    columns: Columns = None,
    categorical: Columns = None,
    prior: SkewNormalPrior | None = None,
) -> pm.Model:
    """The multivariate skew-normal mixture of Lin and Lin (2009).

    It adds `location`, `scale`, `skew` and `half_normals`, from which `mu` and `cov` follow.
    """
    options = {"columns": columns, "categorical": categorical, "prior": prior}
    return _model(data, "skew_normal_mixture", n_components=n_components, **options)
