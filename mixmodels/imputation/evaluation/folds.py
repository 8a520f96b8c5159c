"""Hiding observed cells from the imputer, and asking it for them."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from mixmodels.arrays import Array
from mixmodels.errors import DataWarning
from mixmodels.imputation.coding import is_known
from mixmodels.imputation.fitting import fit_default
from mixmodels.imputation.reading import modelled, read_cells
from mixmodels.imputation.structure.finding import find_structure
from mixmodels.imputation.structure.groups import constant_within, number_groups
from mixmodels.imputation.task import Task
from mixmodels.inference.dataset import Dataset
from mixmodels.tables.table import Table

N_DRAWS = 19  # their range holds another draw nine times in ten
_MOST_FOLDS, _MOST_CELLS, _MOST_GAPS = 5, 500, 30  # the last two for each column
_CHANCE_LINK = 1e-6


class Answers(NamedTuple):
    """For some of one column's cells, as numbers or codes. A real gap's truth is NaN."""

    truth: Array
    plain: Array  # the mean or the commonest level of the cells that the imputer saw
    guess: Array
    draws: Array  # (cells, N_DRAWS)


def _without(frame: pd.DataFrame, positions: Sequence[int], hidden: Array) -> pd.DataFrame:
    frame = frame.reset_index(drop=True)
    for position, own in zip(positions, hidden.T, strict=True):
        if own.any():
            column = frame.iloc[:, position]
            frame.isetitem(
                position, (column.astype("boolean") if column.dtype == bool else column).mask(own)
            )
    return frame


@dataclass(frozen=True, eq=False)
class Trial:
    task: Task
    is_levels: Array  # the modelled columns that are judged by the share wrong
    rng: np.random.Generator

    def _values(self, frame: pd.DataFrame) -> Array:
        layout = self.task.layout
        cells = read_cells(modelled(layout), layout.series(frame), len(frame))
        return np.where(is_known(cells), cells[..., 0], np.nan)

    @cached_property
    def truth(self) -> Array:
        return self._values(self.task.dataset.table.frame)

    @cached_property
    def gaps(self) -> Array:
        series = self.task.layout.series(self.task.dataset.table.frame)
        return np.column_stack([column.gaps(series) for column in modelled(self.task.layout)])

    @cached_property
    def _go_together(self) -> Array:
        """(columns, columns): which are clearly more often missing where another is."""
        gaps = self.gaps[:: -(-len(self.gaps) // 100_000)]
        both = gaps.T @ gaps.astype(np.float32)
        return bdtrc(both - 1, gaps.sum(0)[:, None], gaps.mean(0)) < _CHANCE_LINK

    @cached_property
    def folds(self) -> Array:
        """(rows, columns): the fold in which a cell is hidden, or -1. None hides over a fifth of a
        column. What a group's rows share is hidden in all of them at once."""
        frame, position = self.task.dataset.table.frame, self.task.wishes.groups
        folds, known = np.full(self.truth.shape, -1, np.int8), ~np.isnan(self.truth)
        units = [np.arange(len(frame))] * len(known.T)
        if position is not None:
            groups = number_groups(frame.iloc[:, position])
            cells = np.where(known[..., None], self.truth[..., None], [-np.inf, np.inf])
            for j in np.flatnonzero(constant_within(cells, groups)).tolist():
                units[j] = groups
        for j, own in enumerate(known.T):
            present, places = np.unique(units[j][own], return_inverse=True)
            ranks = self.rng.permutation(len(present))[places]
            fold = ranks * _MOST_FOLDS // max(len(present), _MOST_FOLDS)
            folds[own, j] = np.where((ranks < _MOST_CELLS) & (len(present) > 1), fold, -1)
        return folds

    def _questions(self, fold: int) -> Iterator[tuple[Array, Array]]:
        """By column: the rows to ask about, and their cells to hide. The rest of a row stays in
        view, but for those that go missing with this one, which follow a real gap's row."""
        for j, (folds, gaps) in enumerate(zip(self.folds.T, self.gaps.T, strict=True)):
            rows, real = np.flatnonzero(folds == fold), np.flatnonzero(gaps)
            hidden = np.zeros((len(rows), len(self.is_levels)), bool)
            if len(real):
                hidden |= self.gaps[self.rng.choice(real, len(rows))] & self._go_together[j]
            hidden[:, j], real = True, self.rng.permutation(real)[:_MOST_GAPS]
            yield np.append(rows, real), np.pad(hidden, ((0, len(real)), (0, 0)))

    def warn_of_table(self) -> None:
        """As imputing it would. The folds' own warnings are about cells that we hid."""
        task = self.task
        find_structure(task.layout, task.frame, task.wishes, np.random.default_rng(0))

    def answers(self, fold: int) -> tuple[list[Answers], int]:
        """By column, and the number of chains, which take turns at the draws."""
        dataset, rng = self.task.dataset, self.rng
        frame, positions = (
            dataset.table.frame,
            [each.position for each in modelled(self.task.layout)],
        )
        training = Table.of(_without(frame, positions, self.folds == fold))
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            task = self.task._replace(dataset=Dataset.in_memory(training, dataset.layout))
            imputer = fit_default(task, rng, N_DRAWS)
        by_column, hidden = zip(*self._questions(fold), strict=True)
        rows, sizes = np.concatenate(by_column), [len(each) for each in by_column]
        asked = Table.of(_without(frame.iloc[rows], positions, np.vstack(hidden)))
        places = np.arange(len(rows)), np.arange(len(sizes)).repeat(sizes)
        guess = self._values(imputer.for_rows(rows).impute(asked))[places]
        draws = [
            self._values(each.for_rows(rows).draw_table(asked, 0, int(rng.integers(2**63))))[places]
            for each in imputer.singles()
        ]
        seen = pd.DataFrame(np.where(self.folds == fold, np.nan, self.truth))
        plain = [
            own.mode().min() if self.is_levels[j] else own.mean()
            for j, (_, own) in enumerate(seen.items())
        ]
        found = self.truth[rows, places[1]], np.repeat(plain, sizes), guess, np.column_stack(draws)
        pieces = (np.split(each, np.cumsum(sizes)[:-1]) for each in found)
        return [Answers(*own) for own in zip(*pieces, strict=True)], len(imputer.ensemble.members)
