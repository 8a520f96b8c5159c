"""Questions about the rows of a table, answered from a list of parameter draws."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixmodels.arrays import Array, Parameters
from mixmodels.inference.prediction import Averages, average, draw_completion
from mixmodels.inference.sources import chunk_slices
from mixmodels.inference.threads import map_threads
from mixmodels.mixtures.mixture import Mixture
from mixmodels.tables.kinds import decoded
from mixmodels.tables.layout import Layout
from mixmodels.tables.limits import Limits
from mixmodels.tables.table import Table

# From some rows' values, codes and positions in the table, to the same rows completed.
Completer = Callable[[Array, Array, Array], tuple[Array, Array]]


def for_each_table(data: Any, function: Callable[[Table, int], Any]) -> Any:
    """Apply `function(table, number)` now, or lazily to each partition of a Dask table."""
    if isinstance(data, Table):
        return function(data, 0)
    from mixmodels.tables.partitioned import map_lazily

    return map_lazily(data, function)


def fill_table(table: Table, layout: Layout, limits: Limits, complete: Completer) -> Any:
    """The table, in its own type, with the missing cells of its modelled columns set."""
    frame, places = table.frame, layout.locate(table)

    def fill_chunk(span: slice) -> dict[int, tuple[Array, Any]]:
        chunk = frame.iloc[span]
        values, codes = layout.encode(chunk, places)
        gaps = {own: decoded(chunk.iloc[:, at]).isna().to_numpy() for own, at in places.items()}
        rows = np.flatnonzero(np.any(list(gaps.values()), axis=0))
        values, codes = complete(values[rows], codes[rows], rows + span.start)
        pieces = {}
        for own, gap in gaps.items():
            if own in layout.numeric:
                j = layout.numeric.index(own)
                cells = limits.settle(layout.restore(values[gap[rows], j], j), j)
            elif own in layout.categorical:
                j = layout.categorical.index(own)
                cells = layout.levels[j].to_numpy()[codes[gap[rows], j] - layout.level_starts[j]]
            else:
                cells = pd.Index([layout.constants[own]]).to_numpy().repeat(gap.sum())
            pieces[own] = (np.flatnonzero(gap) + span.start).astype(np.uint32), cells
        return pieces

    chunks = map_threads(fill_chunk, chunk_slices(len(frame)))
    fills = {}
    for own, place in places.items():
        rows, cells = zip(*(chunk.pop(own) for chunk in chunks), strict=True)
        if sum(map(len, rows)):
            fills[place] = np.concatenate(rows), np.concatenate(cells)
    return table.fill(fills)


@dataclass(frozen=True, eq=False)
class Answers:
    """Holds no rows, so it is cheap to send to a cluster's workers."""

    mixture: Mixture
    draws: Sequence[Parameters]
    exact: bool = True

    def _average(self, values: Array, codes: Array, truncation: Array) -> Averages:
        # Two halves, whatever the cores, keep the sums' rounding the same everywhere.
        halves = [self.draws[::2], self.draws[1::2]] if len(self.draws) > 1 else [self.draws]
        one, *rest = map_threads(
            lambda draws: average(self.mixture, draws, values, codes, truncation, self.exact),
            halves,
        )
        if not rest:
            return one
        two, share = rest[0], len(halves[0]) / len(self.draws)
        return Averages(
            np.logaddexp(one.log_density + np.log(share), two.log_density + np.log1p(-share)),
            share * one.responsibilities + (1 - share) * two.responsibilities,
            share * one.means + (1 - share) * two.means,
            [share * a + (1 - share) * b for a, b in zip(one.levels, two.levels, strict=True)],
        )

    def per_row(
        self, table: Table, pick: Callable[[Averages, Array], Array], hide: Collection[int] = ()
    ) -> Array:
        """`pick(averages, values)` for all rows, with the columns in `hide` taken as missing."""
        layout = self.mixture.layout
        places = {own: place for own, place in layout.locate(table).items() if own not in hide}

        def answer(span: slice) -> Array:
            values, codes = layout.encode(table.frame.iloc[span], places)
            return pick(self._average(values, codes, layout.unbounded), values)

        return np.concatenate(map_threads(answer, chunk_slices(len(table.frame))))

    def log_density(self, table: Table, number: int, hide: Collection[int] = ()) -> Any:
        log_scale = np.log(self.mixture.layout.scale)

        def pick(averages: Averages, values: Array) -> Array:
            return averages.log_density - ~np.isnan(values) @ log_scale

        return table.per_row(self.per_row(table, pick, hide))

    def _probabilities(self, table: Table, hide: Collection[int]) -> tuple[Array, pd.Index]:
        layout = self.mixture.layout
        if self.mixture.is_classifier:
            hide = {*hide, layout.categorical[0]}
            return self.per_row(table, lambda each, _: each.levels[0], hide), layout.levels[0]
        names = pd.RangeIndex(self.mixture.n_components, name="component")
        return self.per_row(table, lambda each, _: each.responsibilities, hide), names

    def predict_proba(self, table: Table, number: int, hide: Collection[int] = ()) -> Any:
        return table.per_row(*self._probabilities(table, hide))

    def predict(self, table: Table, number: int, hide: Collection[int] = ()) -> Any:
        probabilities, names = self._probabilities(table, hide)
        return table.per_row(names.take(probabilities.argmax(1)).array)

    def impute(self, table: Table, number: int, limits: Limits) -> Any:
        """Conditional means, and each categorical cell's most probable level."""

        def complete(values: Array, codes: Array, rows: Array) -> tuple[Array, Array]:
            averages = self._average(values, codes, limits.truncation)
            for j, probabilities in enumerate(averages.levels):
                best = probabilities.argmax(1) + self.mixture.layout.level_starts[j]
                codes[codes[:, j] < 0, j] = best
            return averages.means, codes

        return fill_table(table, self.mixture.layout, limits, complete)

    def draw_table(self, table: Table, number: int, limits: Limits, seed: int) -> Any:
        """One random completion, under the first draw."""

        def complete(values: Array, codes: Array, rows: Array) -> tuple[Array, Array]:
            rng = np.random.default_rng([seed, number, *rows[:1]])
            return draw_completion(
                self.mixture, self.draws[0], values, codes, limits.truncation, rng
            )

        return fill_table(table, self.mixture.layout, limits, complete)
