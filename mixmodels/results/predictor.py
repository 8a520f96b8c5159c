"""Questions about the rows of a table, answered from a list of parameter draws."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array, Parameters
from mixmodels.inference.filtering import Filter
from mixmodels.inference.prediction import Averages, average, draw_completion, mean_log_density
from mixmodels.inference.progress import progress_bar
from mixmodels.inference.sources import chunk_slices
from mixmodels.inference.threads import map_threads
from mixmodels.mixtures.capabilities import OutlierWeights
from mixmodels.mixtures.mixture import Mixture
from mixmodels.tables.kinds import Cells, Column
from mixmodels.tables.layout import Layout, Places
from mixmodels.tables.patterns import group_rows
from mixmodels.tables.table import Fills, Table


def for_each_table(data: Any, function: Callable[[Table, int], Any]) -> Any:
    """Apply `function(table, number)` now, or lazily to each partition of a Dask table."""
    if isinstance(data, Table):
        return function(data, 0)
    from mixmodels.tables.partitioned import map_lazily

    return map_lazily(data, function)


# From a chunk of a table, its columns' places, some of its rows, and where in the table it starts,
# to each column's values in those rows.
Completion = Callable[[pd.DataFrame, Places, Array, int], Callable[[Column], Any]]


def find_fills(
    table: Table, layout: Layout, complete: Completion, progressbar: bool = False
) -> Fills:
    frame, places = table.frame, layout.locate(table)
    filled = [column for column in places if column.is_filled]

    def fill_chunk(span: slice) -> dict[Column, tuple[Array, Array]]:
        chunk = frame.iloc[span]
        series, found = layout.series(chunk, places), {}
        gaps = {column: column.gaps(series) for column in filled}
        rows = np.flatnonzero(np.any([np.zeros(len(chunk)), *gaps.values()], axis=0))
        values_of = complete(chunk, places, rows, span.start)
        for column, gap in gaps.items():
            if own := column.fills(series, gap, np.asarray(values_of(column))[gap[rows]]):
                found[column] = (own[0] + span.start).astype(np.uint32), own[1]
        bar.update(len(chunk))
        return found

    with progress_bar("Filling", len(frame), "row", progressbar) as bar:
        chunks, fills = map_threads(fill_chunk, chunk_slices(len(frame))), {}
    for column in filled:
        if pieces := [chunk.pop(column) for chunk in chunks if column in chunk]:
            rows, values = zip(*pieces, strict=True)
            fills[places[column]] = np.concatenate(rows), np.concatenate(values)
    return fills


@dataclass(frozen=True, eq=False)
class Predictor:
    """Holds no rows, so it is cheap to send to a cluster's workers."""

    mixture: Mixture
    draws: Sequence[Parameters]
    layout: Layout  # the mixture's, with any limits on imputed numbers
    exact: bool = True

    def _in_halves(self, function: Callable[[Sequence[Parameters]], Any]) -> tuple[Any, Any, float]:
        """Each half of the draws' answer, and the first's share. Two halves, whatever the cores,
        keep the sums' rounding the same everywhere."""
        halves = [self.draws[::2], self.draws[1::2]][: len(self.draws)]
        found = map_threads(function, halves)
        return found[0], found[-1], len(halves[0]) / len(self.draws) if found[1:] else 0.5

    @cached_property
    def filter(self) -> Filter:
        return Filter(self.mixture)

    def average(self, cells: Cells) -> Averages:
        if self.layout.is_transformed:  # its means have no closed form
            return self.filter.average(self.draws, cells)
        settings = cells, self.layout, self.exact
        one, two, share = self._in_halves(lambda draws: average(self.mixture, draws, *settings))
        return Averages(
            share * one.responsibilities + (1 - share) * two.responsibilities,
            share * one.means + (1 - share) * two.means,
            {at: share * own + (1 - share) * two.levels[at] for at, own in one.levels.items()},
        )

    def per_row(
        self, table: Table, answer: Callable[[Cells], Array], hide: Collection[Column] = ()
    ) -> Array:
        """`answer` for all rows, with the columns in `hide` taken as missing."""
        places = {own: at for own, at in self.layout.locate(table).items() if own not in hide}

        def answer_chunk(span: slice) -> Array:
            return answer(self.layout.encode(table.frame.iloc[span], places))

        return np.concatenate(map_threads(answer_chunk, chunk_slices(len(table.frame))))

    def log_density(self, table: Table, number: int = 0) -> Any:
        def answer(cells: Cells) -> Array:
            one, two, share = self._in_halves(
                lambda draws: mean_log_density(self.mixture, draws, cells)
            )
            mean = np.logaddexp(one + np.log(share), two + np.log1p(-share))
            return mean + self.layout.log_jacobian(cells)

        return table.per_row(self.per_row(table, answer))

    def outlier_weights(self, table: Table, number: int = 0) -> Any:
        def answer(cells: Cells) -> Array:
            family = self.mixture.family
            if not isinstance(family, OutlierWeights):
                return np.ones(len(cells.values))
            rows, order = group_rows(cells)
            out = self.mixture.new_predictions(len(order))
            weights = (family.outlier_weights(rows, params, out) for params in self.draws)
            return sum(weights, np.zeros(len(order)))[order.argsort()] / len(self.draws)

        return table.per_row(self.per_row(table, answer))

    def classify(
        self, table: Table, number: int = 0, hide: Collection[Column] = (), best: bool = False
    ) -> Any:
        """Each class's or component's probability, or the `best` of them."""
        if target := self.mixture.law.target:
            shares = self.per_row(
                table, lambda rows: self.average(rows).levels[target.position], {*hide, target}
            )
            return as_classes(table, shares, best, target.levels)
        shares = self.per_row(table, lambda rows: self.average(rows).responsibilities, hide)
        return as_classes(table, shares, best)

    @property
    def kinds(self) -> dict[Hashable, str]:
        return self.layout.kinds

    def _fill(
        self, table: Table, complete: Callable[[Cells, int], Cells], progressbar: bool = False
    ) -> Any:
        def decoded(chunk: pd.DataFrame, places: Places, rows: Array, first: int) -> Any:
            cells = complete(self.layout.encode(chunk, places).take(rows), first)
            return lambda column: column.decode(cells)

        return table.fill(find_fills(table, self.layout, decoded, progressbar))

    def impute(self, table: Table, number: int = 0, progressbar: bool = False) -> Any:
        """Conditional means, and each other cell's most probable level."""

        def complete(cells: Cells, first: int) -> Cells:
            (_, means, levels), codes = self.average(cells), cells.codes
            for column in self.layout.categorical:
                best = levels[column.position].argmax(1) + column.first_code
                codes[codes[:, column.at] < 0, column.at] = best
            for own in self.layout.discrete:
                means[own.is_missing(cells), own.span] = own.latents_of(
                    levels[own.position].argmax(1)
                )
            return Cells.plain(means, codes)

        return self._fill(table, complete, progressbar)

    def singles(self) -> list["Predictor"]:
        return [replace(self, draws=[params]) for params in self.draws]

    def draw_table(self, table: Table, number: int, seed: int) -> Any:
        """One random completion, under the first draw."""

        def complete(cells: Cells, first: int) -> Cells:
            rng = np.random.default_rng([seed, number, first])
            return draw_completion(self.mixture, self.draws[0], cells, self.layout.truncation, rng)

        return self._fill(table, complete)


def as_classes(table: Table, shares: Array, best: bool, names: pd.Index | None = None) -> Any:
    names = pd.RangeIndex(shares.shape[1], name="component") if names is None else names
    return (
        table.per_row(names.take(shares.argmax(1)).array) if best else table.per_row(shares, names)
    )
