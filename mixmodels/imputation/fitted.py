"""Fitting the default imputer to a table, and filling tables from it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mixmodels.arrays import Array
from mixmodels.imputation.agreement import Agreements
from mixmodels.imputation.chain import run_chain
from mixmodels.imputation.coding import Coding
from mixmodels.imputation.codings import Codings
from mixmodels.imputation.ensemble import Ensemble, Member
from mixmodels.imputation.plan import Plan
from mixmodels.imputation.reading import Wishes, read_cells, scale_of, values_of
from mixmodels.imputation.warm_up import warm_up
from mixmodels.inference.dataset import Dataset
from mixmodels.inference.progress import progress_bar
from mixmodels.inference.threads import map_threads, single_threaded_blas, take_turns
from mixmodels.kernels.intervals.paths import Normals
from mixmodels.results.predictor import fill_table
from mixmodels.tables.kinds import Column
from mixmodels.tables.layout import Layout, Places
from mixmodels.tables.table import Table

_BATCH_ROWS = 2000


def _modelled(layout: Layout) -> list[Column]:
    return [column for column in layout.fillable if not column.reason]


def _sample(
    codings: Codings, cells: Array, plan: Plan, rng: np.random.Generator, progressbar: bool
) -> list[Member]:
    found: list[tuple[Coding, list[Normals]]] = [(codings.make(i), []) for i in range(plan.chains)]
    chains = [
        run_chain(coding, cells, plan, kept, own)
        for (coding, kept), own in zip(found, rng.spawn(plan.chains), strict=True)
    ]
    with progress_bar("Fitting", plan.chains * plan.sweeps, "sweep", progressbar) as bar:
        take_turns(chains, bar.update)
    return [Member(*each) for each in found]


@dataclass(frozen=True, eq=False)
class Imputer:
    """Holds no rows, so it is cheap to send to a cluster's workers."""

    layout: Layout
    ensemble: Ensemble
    drawers: Sequence[Ensemble] = ()  # one for each table that is to be drawn

    @classmethod
    def fit(
        cls,
        dataset: Dataset,
        layout: Layout,
        wishes: Wishes,
        m: int | None,
        most_components: int | None,
        rng: np.random.Generator,
        progressbar: bool,
    ) -> Self:
        """For `m` drawn tables, or else for best guesses."""
        columns, frame = _modelled(layout), dataset.excerpt
        if not columns:
            return cls(layout, empty := Ensemble([], Agreements(), []), [empty] * (m or 0))
        series = layout.series(frame)
        cells = read_cells(columns, series, len(frame))
        scales = [scale_of(each, series, cells[:, j], wishes) for j, each in enumerate(columns)]
        agreements = Agreements.of(scales, cells)
        cells = agreements.narrowed(cells[: len(dataset.sample)])
        codings = Codings(scales, cells, rng)
        plan = Plan.of(dataset.n_rows, codings.width, m, most_components)
        warm_up(draws=m is not None)
        with single_threaded_blas():
            ensemble = Ensemble(
                scales, agreements, _sample(codings, cells, plan, rng, progressbar), plan.candidates
            )

            def drawer(task: tuple[int, np.random.Generator]) -> Ensemble:
                (turn, chain), own = divmod(task[0], plan.chains), task[1]
                member = ensemble.members[chain]
                single = replace(
                    ensemble, members=[member._replace(draws=[member.draws[-1 - turn]])]
                )
                return single.tilted(plan.some_rows(cells, own), own)

            return cls(layout, ensemble, map_threads(drawer, list(enumerate(rng.spawn(m or 0)))))

    @property
    def kinds(self) -> dict[Hashable, str]:
        labels = [column.label for column in _modelled(self.layout)]
        kinds = [scale.description for scale in self.ensemble.scales]
        for decided, decider in self.ensemble.agreements.deciders:
            kinds[decided] += f", decided by {labels[decider]!r}"
        return dict(zip(labels, kinds, strict=True))

    def _fill(
        self, table: Table, complete: Callable[[Array, int], Array], progressbar: bool = False
    ) -> Any:
        columns = _modelled(self.layout)

        def decoded(chunk: pd.DataFrame, places: Places, rows: Array, first: int) -> Any:
            cells = read_cells(columns, self.layout.series(chunk, places), len(chunk))[rows]
            batches = range(0, len(cells) if columns else 0, _BATCH_ROWS)
            values = np.empty(cells.shape[:2])
            for at in batches:
                values[at : at + _BATCH_ROWS] = complete(cells[at : at + _BATCH_ROWS], first + at)
            found, blank = (
                dict(zip(columns, values.T, strict=True)),
                self.layout.blank(0)._replace(values=values),
            )
            return lambda each: (
                values_of(each, found[each]) if each in found else each.decode(blank)
            )

        with single_threaded_blas():
            return fill_table(table, self.layout, decoded, progressbar)

    def impute(self, table: Table, number: int = 0, progressbar: bool = False) -> Any:
        return self._fill(table, lambda cells, _: self.ensemble.guess(cells), progressbar)

    def singles(self) -> Sequence["Imputer"]:
        return [Imputer(self.layout, each) for each in self.drawers]

    def draw_table(self, table: Table, number: int, seed: int) -> Any:
        def complete(cells: Array, first: int) -> Array:
            return self.ensemble.draw(cells, np.random.default_rng([seed, number, first]))

        return self._fill(table, complete)
