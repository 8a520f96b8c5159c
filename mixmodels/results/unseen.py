"""Columns that a component's rows never show, of which no refit can tell."""

import warnings
from collections.abc import Sequence

import numpy as np

from mixmodels.arrays import Array, Parameters
from mixmodels.errors import FitWarning
from mixmodels.results.fitted import Fitted
from mixmodels.results.predictor import Predictor

_FEWEST_SHOWN = 3  # rows, by their responsibilities


def _unseen(fitted: Fitted, params: Parameters) -> tuple[Array, Array]:
    """(components, numeric columns) and (components, categorical columns)."""
    mixture, dataset = fitted.mixture, fitted.dataset
    cells = mixture.layout.encode(dataset.sample)
    shares = Predictor(mixture, [params], mixture.layout).average(cells).responsibilities
    gaps = np.hstack([np.isnan(cells.values) & ~cells.in_interval, cells.codes < 0])
    for column in mixture.layout.discrete:
        gaps[:, column.span] = column.is_missing(cells)[:, None]
    lacking, shown = shares.T @ gaps, shares.T @ ~gaps
    found = (shown < _FEWEST_SHOWN) & (lacking > np.maximum(2 * shown, 1))
    return found[:, : mixture.layout.size], found[:, mixture.layout.size :]


def with_doubt(
    fitted: Fitted, params: Parameters, refits: Sequence[Parameters], rng: np.random.Generator
) -> Sequence[Parameters]:
    """Every refit keeps what its start said of such a column. So each gets a mean that is off by a
    normal with the column's range as its standard deviation, or shares from Jeffreys's prior."""
    layout, (numbers, levels) = fitted.mixture.layout, _unseen(fitted, params)
    places = [(k, layout.names[j]) for k, j in np.argwhere(numbers)]
    places += [(k, layout.categorical[j].label) for k, j in np.argwhere(levels)]
    if not places:
        return refits
    named = ", ".join(f"component {k} never shows {label!r}" for k, label in places[:5])
    warnings.warn(
        f"The table cannot tell how to fill some gaps: {named}, or in under {_FEWEST_SHOWN} rows. "
        "Their imputations are spread widely, but rest on no evidence.",
        FitWarning,
        stacklevel=4,
    )
    ranges = np.concatenate([[each.spread] * len(each.names) for each in layout.numeric])
    centres = [
        each.name
        for each in fitted.mixture.family.parameters
        if each.located and each.dims[0] == "component"
    ]
    moved = []
    for refit in refits:
        moves, logs = numbers * ranges * rng.normal(size=numbers.shape), refit["log_levels"].copy()
        for k, j in np.argwhere(levels):
            if (column := layout.categorical[j]) is not fitted.mixture.law.target:
                logs[column.span, k] = np.log(rng.dirichlet([0.5] * len(column.levels)) + 1e-300)
        moved.append(refit | {name: refit[name] + moves for name in centres} | {"log_levels": logs})
    return moved
