"""A user's variables, predicted for new rows that may have gaps.

For each posterior draw, the new rows' labels and gaps are drawn from the mixture, given their
observed cells. They then take the place of the fitted rows in the user's graph.

That graph has room for exactly as many rows as were fitted. So the new rows go through it in
batches of that size. This is right only if the graph treats each row alone and all rows alike. So
first we follow the graph, to see that no row depends on another. Then we look, under the first
draw, for any other array in it that differs between the fitted rows.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.distributions.distribution import support_point
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.inference.prediction import following_latents
from mixmodels.mixtures.mixture import LABELS
from mixmodels.models.completed import completed_values, table_names
from mixmodels.models.copies import matching_points
from mixmodels.models.dependence import Dependence, UntraceableError
from mixmodels.models.draw_functions import as_draws, each_draw
from mixmodels.models.link import Link
from mixmodels.models.points import point_function
from mixmodels.models.row_terms import without_checks
from mixmodels.results.fitted import Fitted
from mixmodels.tables.labels import row_labels
from mixmodels.tables.table import Table


class _Graph(NamedTuple):
    """Some of the user's variables, as a function of the rows and the parameters."""

    of_rows: list[Any]  # the inputs that have a value for each row
    parameters: list[Any]  # the inputs that come from the posterior
    redrawn: list[Any]  # the random variables that are drawn anew, parents first
    outputs: list[Any]


def _chosen(link: Link, names: Sequence[str] | None) -> list[str]:
    model = link.model
    if names is None:
        observed = [rv.name for rv in model.observed_RVs if rv.name not in link.mixture_names]
        # PyMC splits an outcome that has gaps in two, and keeps the whole under the user's name.
        wholes = [name.removesuffix("_observed") for name in observed]
        names = [
            whole if f"{whole}_unobserved" in model.named_vars else name
            for name, whole in zip(observed, wholes, strict=True)
        ]
    if not names:
        raise ValueError("There is nothing to predict. Name some variables in var_names=.")
    for name in names:
        if name not in model.named_vars:
            raise ValueError(f"var_names= has {name!r}, which is not a variable of the model.")
    return list(dict.fromkeys(names))


def _row_variables(link: Link) -> list[Any]:
    """The labels and the completed table, less any part to which `pm.do` has given other values."""
    model = link.model
    origin = link.origin
    for name in link.fixed.intersection(link.latent_names):
        if model[name] not in model.observed_RVs:
            raise ValueError(
                f"pm.do has fixed {name!r} for the fitted rows, which says nothing of new ones. "
                "Predict from the model without that intervention."
            )
    names = table_names(link.mixture.layout)
    if link is not origin:
        point, origin_point = matching_points(link)
        ours = point_function(model, model.replace_rvs_by_values([model[name] for name in names]))
        originals = origin.model.replace_rvs_by_values([origin.model[name] for name in names])
        pairs = zip(
            names, ours(point), point_function(origin.model, originals)(origin_point), strict=True
        )
        names = [name for name, value, original in pairs if np.allclose(value, original)]
    return [model[name] for name in (LABELS, *names)]


def _cut_graph(link: Link, names: Sequence[str], columns: pd.Index) -> _Graph:
    """Cut the variables off from the fitted rows, and from the parameters' priors."""
    model = link.model
    n_rows = len(link.gaps.missing)
    of_rows = _row_variables(link)
    for data in model.data_vars:
        if data.name in columns and np.shape(data.eval()) == (n_rows,):
            of_rows.append(data)

    redrawn: list[Any] = []
    for rv in link.added_terms:
        parents = set(ancestors([rv], blockers=of_rows))
        is_by_row = "row" in model.named_vars_to_dims.get(rv.name, ())
        is_outcome = rv in model.observed_RVs and rv.name in names
        if rv in model.basic_RVs and (is_by_row or is_outcome or parents & {*of_rows, *redrawn}):
            redrawn.append(rv)

    kept = [rv for rv in model.basic_RVs if rv not in redrawn and rv not in of_rows]
    outputs = [model[name] for name in names]
    needed = set(ancestors(outputs, blockers=[*of_rows, *kept]))
    for rv in kept:
        if rv in needed and (rv.name in link.latent_names or rv in model.observed_RVs):
            raise ValueError(
                f"{names} depend on {rv.name!r}, which exists only for the fitted rows. For new "
                "rows, write your terms with z, y_completed and completed_<column>."
            )
    # The labels are always an input, so that there is one to give the number of rows.
    of_rows = [variable for variable in of_rows if variable in needed or variable.name == LABELS]
    parameters = [rv for rv in kept if rv in needed]
    redrawn = [rv for rv in redrawn if rv in needed]
    inputs = {variable: variable.type(variable.name) for variable in (*of_rows, *parameters)}
    # A copy of each is taken, so that an output may itself be one of the inputs.
    copies = clone_replace([variable.copy() for variable in (*redrawn, *outputs)], inputs)
    return _Graph(
        of_rows=[inputs[variable] for variable in of_rows],
        parameters=[inputs[rv] for rv in parameters],
        redrawn=[copy.owner.inputs[0] for copy in copies[: len(redrawn)]],
        outputs=copies[len(redrawn) :],
    )


def _without_chance(graph: _Graph) -> list[Any]:
    """The outputs with each random variable at a typical value, and then the densities there.

    Together these depend on all that the random outputs do, and they can be compared exactly.
    """
    typical: dict[Any, Any] = {}
    logps = []
    for rv in graph.redrawn:
        value = support_point(rv).astype(rv.dtype)
        logp = pm.logp(rv, value, warn_rvs=False)
        if rv.ndim and not logp.ndim:
            raise UntraceableError("a random variable has one density for all the rows")
        value, logp = clone_replace([value, logp], typical)
        typical[rv] = value
        logps.append(logp)
    outputs = clone_replace(graph.outputs, typical)
    return without_checks([*outputs, *logps])[0]


def _traced(
    graph: _Graph, names: Sequence[str], point: dict[Any, Array]
) -> tuple[Dependence, list[Array]]:
    """The graph at a point, and the row on which each entry of each output depends."""
    n_rows = len(point[graph.of_rows[0]])
    input_rows = {
        variable: np.arange(n_rows).reshape(-1, *[1] * (variable.ndim - 1))
        for variable in graph.of_rows
    }
    try:
        dependence = Dependence(_without_chance(graph), point)
        rows = dependence.rows(input_rows)
    except (UntraceableError, NotImplementedError) as error:
        raise ValueError(
            f"{names} cannot be predicted for new rows, since we cannot show that each row's value "
            f"is its own: {error}. Predict y_completed and z, and compute the rest from those."
        ) from None
    if rows is None:
        raise ValueError(
            f"{names} cannot be predicted for new rows, since one row's value may depend on other "
            "rows. If you centre or scale a column in the model, use fixed numbers for that."
        )
    return dependence, rows[: len(names)]


def _rows_along_first_axis(name: str, rows: Array, n_fitted: int) -> Array:
    """The fitted row at each place of an output's first axis, from the `rows` of its entries."""
    if rows.ndim and len(rows):
        by_place = rows.reshape(len(rows), -1)
        places = by_place.max(1)
        if len(places) == n_fitted and places.max() < 0:  # its typical value is that of any row
            return np.arange(n_fitted)
        is_one_row = ((by_place == places[:, None]) | (by_place < 0)).all()
        if is_one_row and places.min() >= 0 and len(np.unique(places)) == len(places):
            return places
    raise ValueError(f"{name!r} must have one entry for each row, along its first axis.")


def _varies_along(array: Array, lengths: set[int]) -> bool:
    """Whether it has an axis of one of these `lengths`, along which its values differ."""
    axes = [axis for axis, length in enumerate(array.shape) if length in lengths]
    return any(not np.allclose(array, array.take([0], axis), equal_nan=True) for axis in axes)


def _places(graph: _Graph, names: Sequence[str], point: dict[Any, Array]) -> list[Array]:
    """For each output, the fitted row that stands at each place of its first axis."""
    n_fitted = len(point[graph.of_rows[0]])
    dependence, rows = _traced(graph, names, point)
    places = [
        _rows_along_first_axis(name, output_rows, n_fitted)
        for name, output_rows in zip(names, rows, strict=True)
    ]
    row_lengths = {n_fitted, *map(len, places)}
    if any(_varies_along(array, row_lengths) for array in dependence.apart_from(graph.of_rows)):
        raise ValueError(
            f"{names} depend on something that differs between the fitted rows, and that the new "
            "rows do not give. Put each such covariate in a one-dimensional pm.Data of its own, "
            "with the name of a column of the new table. Give a random effect of each row "
            "dims='row', and the same prior in all rows."
        )
    return places


def _data_columns(graph: _Graph, link: Link, frame: pd.DataFrame) -> dict[str, Array]:
    """The new rows' values of the user's `pm.Data`."""
    columns = {}
    for variable in graph.of_rows:
        if variable.name not in link.mixture_names:
            values = pd.to_numeric(frame[variable.name], errors="coerce").to_numpy(
                float, na_value=np.nan
            )
            if np.isnan(values).any():
                raise DataError(
                    f"Column {variable.name!r} stands for a pm.Data, so it needs a number in every "
                    "new row. To allow gaps in it, model it in the mixture."
                )
            if (
                variable.dtype.startswith(("int", "uint", "bool"))
                and (values.astype(variable.dtype) != values).any()
            ):
                raise DataError(
                    f"Column {variable.name!r} has values that its pm.Data of type "
                    f"{variable.dtype} "
                    "cannot hold. Build the model with that data as floats."
                )
            columns[variable.name] = values
    return columns


class _Batches:
    """Sends any number of rows through a graph that has room for a fixed number."""

    def __init__(self, graph: _Graph, n_fitted: int, places: list[Array], seed: int) -> None:
        self.graph = graph
        self.n_fitted = n_fitted
        # Only the fitted rows that every output has can stand in for a new one.
        self.usable = np.array(sorted(set.intersection(*(set(rows) for rows in places))), int)
        if not len(self.usable):
            raise ValueError("These variables have no row in common. Predict them one at a time.")
        self.positions = [pd.Index(rows).get_indexer(self.usable) for rows in places]
        inputs = [*graph.of_rows, *graph.parameters]
        self.function = compile_graph(
            inputs, graph.outputs, random_seed=seed, on_unused_input="ignore"
        )

    def draw(self, of_rows: list[Array], parameters: list[Array]) -> list[Array]:
        n_new = len(of_rows[0])
        batches = []
        for first in range(0, n_new, len(self.usable)):
            count = min(len(self.usable), n_new - first)
            source = np.full(self.n_fitted, first)  # spare places repeat a row
            source[self.usable[:count]] += np.arange(count)
            outputs = self.function(*(values[source] for values in of_rows), *parameters)
            pairs = zip(outputs, self.positions, strict=True)
            batches.append([output[positions[:count]] for output, positions in pairs])
        return [np.concatenate(parts) for parts in zip(*batches, strict=True)]


def sample_predictive(
    link: Link,
    fitted: Fitted,
    drawn: xr.Dataset,
    table: Table,
    names: Sequence[str] | None,
    rng: np.random.Generator,
) -> xr.Dataset:
    """One draw of the `names` for each new row, under each of the aligned draws in `drawn`."""
    model = link.model
    layout = link.mixture.layout
    names = _chosen(link, names)
    graph = _cut_graph(link, names, table.frame.columns)
    data = _data_columns(graph, link, table.frame)
    cells = layout.encode(table.frame, layout.locate(table))
    n_fitted = len(link.gaps.missing)

    batches = None
    values = []
    every_latents = following_latents(link.mixture, fitted.aligned.pick(), cells, rng)
    for latents, parameters in zip(every_latents, each_draw(drawn, graph.parameters), strict=True):
        known = {LABELS: latents.labels, **completed_values(layout, latents), **data}
        of_rows = [known[variable.name].astype(variable.dtype) for variable in graph.of_rows]
        if batches is None:
            alike = [row_values[:1].repeat(n_fitted, 0) for row_values in of_rows]
            inputs = *graph.of_rows, *graph.parameters
            point = dict(zip(inputs, [*alike, *parameters], strict=True))
            places = _places(graph, names, point)
            batches = _Batches(graph, n_fitted, places, int(rng.integers(2**30)))
        values.append(batches.draw(of_rows, parameters))

    result = xr.Dataset(coords={dim: drawn[dim] for dim in ("chain", "draw")})
    for name, by_draw in zip(names, zip(*values, strict=True), strict=True):
        array = as_draws(by_draw, drawn)
        stated = model.named_vars_to_dims.get(name) or (None,) * (array.ndim - 2)
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(stated)][1:]
        result[name] = ("chain", "draw", "row", *dims), array
        result = result.assign_coords(
            {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim)}
        )
    return result.assign_coords(row=row_labels(table.frame))
