"""A cluster-weighted model read as regressions of its outputs on its inputs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mixmodels.errors import DataError
from mixmodels.inference.prediction import draw_latents
from mixmodels.mixtures.mixture import Mixture
from mixmodels.results.answers import Answers
from mixmodels.tables.layout import row_labels
from mixmodels.tables.table import Table

if TYPE_CHECKING:
    import xarray as xr


def output_positions(mixture: Mixture) -> list[int]:
    """The fitted table's modelled columns that are not inputs."""
    if not mixture.is_truncated:
        raise ValueError(f"Only cluster_weighted has inputs and outputs; this is {mixture.name}.")
    layout = mixture.layout
    modelled = (*layout.numeric, *layout.categorical)
    return [own for own in modelled if layout.labels[own] not in mixture.inputs]


def _split_columns(mixture: Mixture) -> tuple[list[int], list[int]]:
    """Where the inputs and the outputs stand among the numeric columns."""
    outputs, numeric = output_positions(mixture), mixture.layout.numeric
    return (
        [j for j, own in enumerate(numeric) if own not in outputs],
        [j for j, own in enumerate(numeric) if own in outputs],
    )


def regression_form(mixture: Mixture, variables: "xr.Dataset") -> "xr.Dataset":
    """Equations 5 and 6 of Masmela-Caita, Paiva Galletti and Prates."""
    import xarray as xr

    inputs, outputs = _split_columns(mixture)
    mu, cov, batch = (
        variables["mu"].to_numpy(),
        variables["cov"].to_numpy(),
        variables["mu"].dims[:-1],
    )
    cross = cov[..., inputs, :][..., outputs]
    slopes = np.linalg.solve(cov[..., inputs, :][..., inputs], cross).swapaxes(-1, -2)
    names = np.array(mixture.layout.names)
    return xr.Dataset(
        {
            "slopes": ((*batch, "output", "input"), slopes),
            "intercepts": (
                (*batch, "output"),
                mu[..., outputs] - (slopes * mu[..., None, inputs]).sum(-1),
            ),
            "residual_cov": (
                (*batch, "output", "output_"),
                cov[..., outputs, :][..., outputs] - slopes @ cross,
            ),
        },
        coords={name: variables[name] for name in batch}
        | {"input": names[inputs], "output": names[outputs], "output_": names[outputs]},
    )


def predict_outputs(
    answers: Answers, table: Any, level: float, count: int, rng: np.random.Generator
) -> "xr.Dataset":
    import xarray as xr

    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not be {level}.")
    if not isinstance(table, Table):
        raise DataError("predict_outputs holds its draws in memory. Pass some rows as data=.")
    mixture, layout = answers.mixture, answers.mixture.layout
    hide, (_, outputs) = output_positions(mixture), _split_columns(mixture)
    places = {own: place for own, place in layout.locate(table).items() if own not in hide}
    values, codes = layout.encode(table.frame, places)
    picks = [number * len(answers.draws) // count for number in range(count)]
    draws = np.stack(
        [draw_latents(mixture, answers.draws[i], values, codes, rng).completed for i in picks]
    )
    mean = answers.per_row(table, lambda averages, _: averages.means, hide)
    mean, draws = ((layout.center + layout.scale * each)[..., outputs] for each in (mean, draws))
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    dims = ("row", "output")
    return xr.Dataset(
        {
            "mean": (dims, mean),
            "lower": (dims, lower),
            "upper": (dims, upper),
            "draws": (("draw", *dims), draws),
        },
        coords={"row": row_labels(table.frame), "output": np.array(layout.names)[outputs]},
    )
