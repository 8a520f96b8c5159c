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
from mixmodels.errors import DataWarning, FitWarning
from mixmodels.imputation.cells import modelled, read_cells
from mixmodels.imputation.fitting import fit_task
from mixmodels.imputation.imputer import Imputer, fit_of
from mixmodels.imputation.structure.finding import find_structure
from mixmodels.imputation.structure.groups import constant_within, number_groups
from mixmodels.imputation.task import Task
from mixmodels.inference.dataset import Dataset
from mixmodels.tables.kinds import is_known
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
    def _groups(self) -> Array:
        """Each row's group, which is the row alone if the task has no groups."""
        frame = self.task.dataset.table.frame
        position = self.task.wishes.groups
        return np.arange(len(frame)) if position is None else number_groups(frame.iloc[:, position])

    @cached_property
    def _is_shared(self) -> Array:
        """Which columns are constant within groups."""
        if self.task.wishes.groups is None:
            return np.zeros(len(self.is_levels), bool)
        cells = np.where(np.isnan(self.truth[..., None]), [-np.inf, np.inf], self.truth[..., None])
        return constant_within(cells, self._groups)

    @cached_property
    def folds(self) -> Array:
        """(rows, columns): the fold in which a cell is hidden, or -1. None hides over a fifth of a
        column. What a group's rows share is hidden in all of them at once."""
        folds = np.full(self.truth.shape, -1, np.int8)
        for j, is_observed in enumerate(~np.isnan(self.truth.T)):
            units = self._groups if self._is_shared[j] else np.arange(len(folds))
            present, places = np.unique(units[is_observed], return_inverse=True)
            ranks = self.rng.permutation(len(present))[places]
            fold = ranks * _MOST_FOLDS // max(len(present), _MOST_FOLDS)
            folds[is_observed, j] = np.where((ranks < _MOST_CELLS) & (len(present) > 1), fold, -1)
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

    def _imputer_without(self, fold: int, positions: list[int]) -> Imputer:
        dataset = self.task.dataset
        training = Table.of(_without(dataset.table.frame, positions, self.folds == fold))
        task = self.task._replace(dataset=Dataset.in_memory(training, dataset.layout))
        return Imputer(fit_task(task, self.rng, m=N_DRAWS))

    def _plain_guesses(self, fold: int) -> list[float]:
        """Each column's mean or commonest level, among the cells that the imputer saw."""
        seen = pd.DataFrame(np.where(self.folds == fold, np.nan, self.truth))
        return [
            column.mode().min() if is_levels else column.mean()
            for is_levels, (_, column) in zip(self.is_levels, seen.items(), strict=True)
        ]

    def answers(self, fold: int) -> tuple[list[Answers], int]:
        """By column, and the number of chains, which take turns at the draws."""
        positions = [column.position for column in modelled(self.task.layout)]
        rows_by_column, hidden_by_column = zip(*self._questions(fold), strict=True)
        sizes = [len(rows) for rows in rows_by_column]
        rows = np.concatenate(rows_by_column)
        columns = np.arange(len(sizes)).repeat(sizes)
        # Another row of its group would give away a shared cell that this fold hides.
        hidden = np.vstack(hidden_by_column) | ((self.folds[rows] == fold) & self._is_shared)
        asked = _without(self.task.dataset.table.frame.iloc[rows], positions, hidden)
        with warnings.catch_warnings():  # they would be about cells that we hid
            warnings.simplefilter("ignore", DataWarning)
            warnings.simplefilter("ignore", FitWarning)
            imputer = self._imputer_without(fold, positions)
            guessed = imputer.impute(asked, progressbar=False)
            drawn = imputer.impute_multiple(
                asked, m=N_DRAWS, progressbar=False, random_seed=self.rng
            )
        places = np.arange(len(rows)), columns
        together = Answers(
            truth=self.truth[rows, columns],
            plain=np.repeat(self._plain_guesses(fold), sizes),
            guess=self._values(guessed)[places],
            draws=np.column_stack([self._values(table)[places] for table in drawn]),
        )
        by_column = [Answers(*(part[columns == j] for part in together)) for j in range(len(sizes))]
        return by_column, len(fit_of(imputer).members)
