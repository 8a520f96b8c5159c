"""The imputed cells by chain and draw, and whether the chains agree on them.

The chains have different scales and components, so only these cells can be compared across them.

The chains are short on purpose, and each stays near its own partition of the rows. Their
differences are part of the imputations' spread, so the usual limit of 1.01 on R-hat does not apply.
They are said to disagree on a column if their differences are both clear and large: R-hat is high,
and their means for a cell lie far apart against the spread of the whole column. Where the other
columns all but decide a cell, R-hat can be high although every chain gives nearly the same value.

Within a chain, gaps that are tied to each other, as the terms of a sum are, can move very slowly
although the parameters agree. That does no harm, since every table's gaps are drawn afresh. So a
column that seems to disagree is judged again, on fresh draws under each chain's parameters.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from mixmodels.arrays import Array
from mixmodels.imputation.cells import modelled
from mixmodels.imputation.scales import Levels, Scale
from mixmodels.imputation.structure.whole import RowBatch, Structure
from mixmodels.results.verdict import Verdict
from mixmodels.tables.kinds import is_known
from mixmodels.tables.labels import plain_labels

TRACED_DRAWS = 20  # of each chain, if it has sweeps enough
R_HAT_LIMIT = 1.1  # at which a sixth of the variance lies between the chains
# The limit rises by this over the number of cells, since a few cells may differ by chance.
_CHANCE_ALLOWANCE = 2.0
_APART_LIMIT = 0.5  # the sd of the chains' means for a cell, in sds of its column
_FURTHEST = 10.0  # sds that one draw may count for
_MOST_CELLS = 50  # of a column, on which it is judged


class ImputerVerdict(Verdict):
    def _limits(self) -> str:
        return f"Limits: r_hat clearly over {R_HAT_LIMIT}, with sds_apart over {_APART_LIMIT}."


class ColumnTrace(NamedTuple):
    column: int  # among the table's modelled columns
    rows: Array  # the rows of its traced gaps, as positions in the dataset's table
    values: Array  # (chain, draw, gap): numbers, or the codes of levels


def column_traces(
    batch: RowBatch, positions: Array, by_chain: Sequence[Array]
) -> list[ColumnTrace]:
    """From each chain's values (draws, gaps) of the gaps of a batch, taken row by row."""
    rows, columns = np.nonzero(~is_known(batch.cells))
    n_draws = min(len(values) for values in by_chain)
    values = np.array([values[-n_draws:] for values in by_chain])
    return [
        ColumnTrace(j, positions[rows[columns == j]], values[..., columns == j])
        for j in np.unique(columns).tolist()
    ]


def _variances(values: Array) -> tuple[float, float]:
    """Within the chains of `values` (chain, draw, cell) and between their means, over all cells."""
    if len(values) == 1:  # a single chain is compared with itself
        return _variances(_halves(values))
    return values.var(1, ddof=1).mean(), values.mean(1).var(0, ddof=1).mean()


def _halves(values: Array) -> Array:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def _measures(scale: Scale, values: Array) -> tuple[float, float]:
    """Split R-hat on ranks, and how far apart the chains are, for one column's `values`.

    Those are (chains, draws, cells). The variances are pooled over the cells, since the chains
    are too short to judge each cell by itself.
    """
    values = values[..., :: -(-values.shape[2] // _MOST_CELLS)]
    by_cell = values.reshape(-1, values.shape[2])
    if isinstance(scale, Levels):
        # A level becomes 1 if it is the cell's commonest, else 0. Such a flag's sd is at most 0.5.
        standardised = (
            values == [np.bincount(cell).argmax() for cell in by_cell.T.astype(int)]
        ) / 0.5
    else:
        standardised = scale.column.standardise(values).clip(-_FURTHEST, _FURTHEST)
    ranks = _halves(rankdata(standardised.reshape(by_cell.shape), axis=0).reshape(values.shape))
    within, between = _variances(ranks)
    r_hat = (
        np.sqrt(1 - 1 / ranks.shape[1] + between / max(within, 1e-6 * between)) if between else 1.0
    )
    within, between = _variances(standardised)
    return r_hat, np.sqrt(max(between - within / values.shape[1], 0.0))


def measures(structure: Structure, traces: Sequence[ColumnTrace]) -> Array:
    """(traces, 2): each one's R-hat, and how far apart its chains are."""
    by_trace = [_measures(structure.scales[trace.column], trace.values) for trace in traces]
    return np.reshape(by_trace, (-1, 2))


def _n_distinct(values: Array) -> int:
    """Gaps whose draws are all the same, as those of a group's rows may be, count as one."""
    return len({cell.tobytes() for cell in values.reshape(-1, values.shape[2]).T})


def diagnose(structure: Structure, traces: Sequence[ColumnTrace], measured: Array) -> Verdict:
    columns = modelled(structure.layout)
    labels = pd.Index([columns[trace.column].label for trace in traces], tupleize_cols=False)
    table = pd.DataFrame(measured, labels.rename("column"), ["r_hat", "sds_apart"])
    table.insert(0, "cells", [_n_distinct(trace.values) for trace in traces])
    r_hat_limit = R_HAT_LIMIT + _CHANCE_ALLOWANCE / table["cells"].clip(upper=_MOST_CELLS)
    apart = table[(table["r_hat"] > r_hat_limit) & (table["sds_apart"] > _APART_LIMIT)]
    verdict = "Converged: the chains agree on the imputed cells."
    if len(apart):
        verdict = (
            f"Not converged: the imputer's chains disagree on the gaps of {list(apart.index[:10])} "
            f"(R-hat up to {apart['r_hat'].max():.2f}). The table says little about them, so draw "
            "many imputations and pool, and do not rely on best guesses."
        )
    return ImputerVerdict(not len(apart), verdict, table, R_HAT_LIMIT)


def trace_names(structure: Structure) -> list[str]:
    """For each modelled column, the name of its variable in `trace_dataset`."""
    labels: list[Hashable] = [str(column.label) for column in modelled(structure.layout)]
    return plain_labels(["chain", "draw", *labels])[2:]


def trace_dataset(structure: Structure, traces: Sequence[ColumnTrace], row_labels: Array) -> Any:
    """An xarray Dataset with a variable for each column. Levels are given by their codes."""
    import xarray as xr

    columns = modelled(structure.layout)
    names = trace_names(structure)
    variables = {}
    for j, rows, values in traces:
        n_chains, n_draws, _ = values.shape
        coords = [
            ("chain", np.arange(n_chains)),
            ("draw", np.arange(n_draws)),
            (f"{names[j]}_row", row_labels[rows]),
        ]
        variables[names[j]] = xr.DataArray(values.copy(), coords)
        if (levels := getattr(columns[j], "levels", None)) is not None:
            variables[names[j]].attrs["levels"] = [str(level) for level in levels]
    return xr.Dataset(variables, attrs={"inference_library": "mixmodels"})
