"""A cluster-weighted model read as regressions of its outputs on its inputs."""

from typing import TYPE_CHECKING, Any

import numpy as np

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
    outputs = [j for j, column in enumerate(mixture.layout.owners) if column in outputs_of(mixture)]
    return [j for j in range(mixture.layout.size) if j not in outputs], outputs


def regression_form(mixture: Mixture, variables: "xr.Dataset") -> "xr.Dataset":
    """Equations 5 and 6 of Masmela-Caita, Paiva Galletti and Prates."""
    import xarray as xr

    inputs, outputs = _split_columns(mixture)
    mu, cov = variables["mu"].to_numpy(), variables["cov"].to_numpy()
    batch, names = variables["mu"].dims[:-1], np.array(mixture.layout.names)
    cross = cov[..., inputs, :][..., outputs]
    slopes = np.linalg.solve(cov[..., inputs, :][..., inputs], cross).swapaxes(-1, -2)
    intercepts = mu[..., outputs] - (slopes * mu[..., None, inputs]).sum(-1)
    residual_cov = cov[..., outputs, :][..., outputs] - slopes @ cross
    return xr.Dataset(
        {
            "slopes": ((*batch, "output", "input"), slopes),
            "intercepts": ((*batch, "output"), intercepts),
            "residual_cov": ((*batch, "output", "output_"), residual_cov),
        },
        coords={name: variables[name] for name in batch}
        | {"input": names[inputs], "output": names[outputs], "output_": names[outputs]},
    )


def predict_outputs(
    predictor: Predictor, table: Any, level: float, count: int, rng: np.random.Generator
) -> "xr.Dataset":
    import xarray as xr

    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not be {level}.")
    if not isinstance(table, Table):
        raise DataError("predict_outputs holds its draws in memory. Pass some rows as data=.")
    mixture, layout = predictor.mixture, predictor.layout
    hide, (_, outputs) = outputs_of(mixture), _split_columns(mixture)
    outputs = [j for j in outputs if not layout.is_discrete[j]]
    places = {own: place for own, place in layout.locate(table).items() if own not in hide}
    cells = layout.encode(table.frame, places)
    picks = [predictor.draws[number * len(predictor.draws) // count] for number in range(count)]
    draws = np.stack([draw_latents(mixture, params, cells, rng).completed for params in picks])
    mean = predictor.per_row(table, lambda rows: predictor.average(rows).means, hide)
    mean, draws = ((layout.center + layout.scale * each)[..., outputs] for each in (mean, draws))
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    dims = ("row", "output")
    return xr.Dataset(
        {"mean": (dims, mean), "lower": (dims, lower), "upper": (dims, upper)}
        | {"draws": (("draw", *dims), draws)},
        coords={"row": row_labels(table.frame), "output": np.array(layout.names)[outputs]},
    )
