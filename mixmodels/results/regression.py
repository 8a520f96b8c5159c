"""A cluster-weighted model read as regressions of its outputs on its inputs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mixmodels.arrays import Array
from mixmodels.errors import DataError
from mixmodels.families.catalogue import model_taking
from mixmodels.inference.prediction import draw_latents
from mixmodels.mixtures.mixture import Mixture
from mixmodels.results.predictor import Predictor
from mixmodels.tables.kinds import Column
from mixmodels.tables.labels import row_labels
from mixmodels.tables.table import Table

if TYPE_CHECKING:
    import xarray as xr


def outputs_of(mixture: Mixture) -> list[Column]:
    """The modelled columns that are not inputs."""
    if mixture.inputs is None:
        raise ValueError(
            f"Only {model_taking('inputs')} has inputs and outputs; this is {mixture.name}."
        )
    return [column for column in mixture.layout.modelled if column.label not in mixture.inputs]


def _split_columns(mixture: Mixture) -> tuple[list[int], list[int]]:
    """Where the inputs and the outputs stand among the numeric columns."""
    layout = mixture.layout
    output_columns = outputs_of(mixture)
    outputs = [j for j, column in enumerate(layout.owners) if column in output_columns]
    inputs = [j for j in range(layout.size) if j not in outputs]
    return inputs, outputs


def regression_form(mixture: Mixture, variables: "xr.Dataset") -> "xr.Dataset":
    """Each component's slopes, intercepts and residual covariance, from its `mu` and `cov`.

    These are equations 5 and 6 of Masmela-Caita, Paiva Galletti and Prates.
    """
    import xarray as xr

    inputs, outputs = _split_columns(mixture)
    mu = variables["mu"].to_numpy()
    cov = variables["cov"].to_numpy()
    input_cov = cov[..., inputs, :][..., inputs]
    cross_cov = cov[..., inputs, :][..., outputs]
    output_cov = cov[..., outputs, :][..., outputs]
    slopes = np.linalg.solve(input_cov, cross_cov).swapaxes(-1, -2)
    intercepts = mu[..., outputs] - (slopes * mu[..., None, inputs]).sum(-1)
    residual_cov = output_cov - slopes @ cross_cov

    leading_dims = variables["mu"].dims[:-1]  # the component, after any chain and draw
    names = np.array(mixture.layout.names)
    coords: dict[Any, Any] = {dim: variables[dim] for dim in leading_dims}
    coords |= {"input": names[inputs], "output": names[outputs], "output_": names[outputs]}
    return xr.Dataset(
        {
            "slopes": ((*leading_dims, "output", "input"), slopes),
            "intercepts": ((*leading_dims, "output"), intercepts),
            "residual_cov": ((*leading_dims, "output", "output_"), residual_cov),
        },
        coords=coords,
    )


def predict_outputs(
    predictor: Predictor, table: Any, level: float, count: int, rng: np.random.Generator
) -> "xr.Dataset":
    """Each row's continuous outputs given its inputs: a mean, an interval and `count` draws."""
    import xarray as xr

    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not be {level}.")
    if not isinstance(table, Table):
        raise DataError("predict_outputs holds its draws in memory. Pass some rows as data=.")
    mixture = predictor.mixture
    layout = predictor.layout
    hidden = outputs_of(mixture)
    _, outputs = _split_columns(mixture)
    outputs = [j for j in outputs if not layout.is_discrete[j]]

    def outputs_in_data_units(standardised: Array) -> Array:
        return (layout.center + layout.scale * standardised)[..., outputs]

    input_places = {
        column: place for column, place in layout.locate(table).items() if column not in hidden
    }
    cells = layout.encode(table.frame, input_places)
    completed = []
    for number in range(count):
        params = predictor.draws[number * len(predictor.draws) // count]  # evenly spaced
        completed.append(draw_latents(mixture, params, cells, rng).completed)
    draws = outputs_in_data_units(np.stack(completed))
    standardised_mean = predictor.per_row(table, lambda rows: predictor.average(rows).means, hidden)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    dims = ("row", "output")
    return xr.Dataset(
        {
            "mean": (dims, outputs_in_data_units(standardised_mean)),
            "lower": (dims, lower),
            "upper": (dims, upper),
            "draws": (("draw", *dims), draws),
        },
        coords={"row": row_labels(table.frame), "output": np.array(layout.names)[outputs]},
    )
