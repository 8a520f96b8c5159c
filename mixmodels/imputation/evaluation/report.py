"""Scoring the imputer on a table's own cells."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from mixmodels.arrays import Array, Data, Seed
from mixmodels.errors import DataError, FitWarning, warn
from mixmodels.imputation.cells import modelled, read_cells, scale_of
from mixmodels.imputation.evaluation.folds import N_DRAWS, Answers, Trial
from mixmodels.imputation.scales import Levels
from mixmodels.imputation.task import Task, read_task
from mixmodels.inference.progress import announcing_compilation, progress_bar
from mixmodels.tables.table import is_partitioned

_R_HAT, _CHANCE, _MOST_SHOWN = 1.1, 1e-3, 300


def _is_levels(task: Task) -> Array:
    columns, sample = modelled(task.layout), task.dataset.excerpt
    series = task.layout.series(sample)
    cells = read_cells(columns, series, len(sample))
    scales = [scale_of(each, series, cells[:, j], task.wishes) for j, each in enumerate(columns)]
    return np.array([isinstance(each, Levels) or each.is_binary for each in scales])


def _scores(answers: Answers, is_levels: bool) -> dict[str, float]:
    truth, plain, guess, draws = answers
    if not len(truth):
        return dict.fromkeys(["error", "baseline", "skill", "coverage"], np.nan)
    if is_levels:
        error, baseline = (guess != truth).mean(), (plain != truth).mean()
        # The set takes in levels, the commonest first, until it holds 90% of the draws.
        counts, own = (draws[..., None] == draws[:, None]).sum(2), (draws == truth[:, None]).sum(1)
        covered = (counts > own[:, None]).sum(1) < 0.9 * N_DRAWS
    else:
        error, baseline = (np.sqrt(np.mean((each - truth) ** 2)) for each in (guess, plain))
        # A value that ties with the range's end is inside unless chance would rank it outermost.
        ties, is_end = (
            (draws == truth[:, None]).sum(1),
            (draws.min(1) >= truth) | (truth >= draws.max(1)),
        )
        covered = np.where(is_end & (ties < N_DRAWS), ties / (ties + 1), 1.0)
    skill = 1 - error / baseline if baseline else np.nan
    return {"error": error, "baseline": baseline, "skill": skill, "coverage": covered.mean()}


def _agreement(draws: Array, n_chains: int, is_levels: bool) -> tuple[float, bool]:
    """R-hat over all cells' ranked `draws`, and whether it is high by more than chance.

    A cell has a draw or two from each chain, so the variances are summed over cells.
    """
    pairs = draws[..., None], draws[:, None]
    # A level has no rank, so it is scored by how common it is among the cell's draws.
    scores = np.equal(*pairs).sum(2) if is_levels else np.sign(np.subtract(*pairs)).sum(2)
    chains = np.arange(N_DRAWS) % n_chains
    means = np.column_stack([scores[:, chains == each].mean(1) for each in range(n_chains)])
    within = ((scores - means[:, chains]) ** 2).sum() / (N_DRAWS - n_chains)
    between = ((means[:, chains] - scores.mean(1, keepdims=True)) ** 2).sum() / (n_chains - 1)
    if not between:
        return 1.0, False
    ratio, n_cells = between / max(within, 1e-9 * between), (scores.std(1) > 0).sum()
    r_hat = np.sqrt(1 + (ratio - 1) * n_chains / N_DRAWS)
    chance = fdtrc(n_cells * (n_chains - 1), n_cells * (N_DRAWS - n_chains), ratio)
    return float(r_hat), bool(r_hat > _R_HAT and chance < _CHANCE)


def _some(answers: Answers, rows: Array) -> Answers:
    return Answers(*(each[rows] for each in answers))


def _shown(column: Any, answers: Answers, is_levels: bool) -> dict[str, Any]:
    """Plain lists, since pandas copies and compares `attrs`, and writes them as JSON."""
    step = max(-(-len(answers.truth) // _MOST_SHOWN), 1)
    pairs = np.array([answers.truth[::step], answers.guess[::step]])
    levels = getattr(column, "levels", None)
    if is_levels and levels is None:
        levels, codes = np.unique(pairs, return_inverse=True)
        pairs = codes.reshape(pairs.shape)
    names = None if levels is None else list(map(str, levels))
    return {"true": pairs[0].tolist(), "imputed": pairs[1].tolist(), "levels": names}


def evaluate(
    data: Data, *, progressbar: bool = True, random_seed: Seed = None, **options: Any
) -> pd.DataFrame:
    """Hide observed cells fold by fold, impute them, and score each column.

    Up to 500 cells of each column are tried, in up to five fits. They show how well the gaps are
    filled only as far as those resemble the observed cells.

    Parameters
    ----------
    data : table
        In memory.
    progressbar : bool
        Show one for long work.
    random_seed : int or Generator, optional
    **options
        Those of `impute`, such as `bounds=` and `groups=`.

    Returns
    -------
    DataFrame
        By column: `n_missing`; the best guesses' `error`, which is the RMSE, or for a flag or a
        category the share wrong; the `baseline`, that of the mean or the commonest level; `skill`,
        one less their ratio; and the `coverage` of 90% intervals or sets. `attrs["chains_agree"]`
        says whether the imputer's chains do, and `attrs["r_hat"]` by how much, for each column.

    Examples
    --------
    >>> scores = mm.evaluate(mm.datasets.load("airquality"), random_seed=1)
    >>> int(scores.loc["Ozone", "n_missing"]), bool(scores.loc["Ozone", "skill"] > 0.3)
    (37, True)
    """
    if is_partitioned(data):
        raise DataError("evaluate needs a table in memory. Give it a sample of the rows.")
    task = read_task(data, **options)
    if not (columns := modelled(task.layout)):
        raise DataError(f"No column is modelled, so none can be scored: {task.layout.left_out}.")
    trial, found = Trial(task, _is_levels(task), np.random.default_rng(random_seed)), []
    trial.warn_of_table()
    n_folds = max(int(trial.folds.max()) + 1, 1)
    with (
        announcing_compilation(progressbar),
        progress_bar("Evaluating", n_folds, "fold", progressbar) as bar,
    ):
        for fold in range(n_folds):
            found.append(trial.answers(fold))
            bar.update()
    rows, r_hats, shown, apart = [], {}, {}, []
    for j, (column, is_levels) in enumerate(zip(columns, trial.is_levels, strict=True)):
        answers = Answers(*map(np.concatenate, zip(*(own[j] for own, _ in found), strict=True)))
        # A rule in applies= may leave a cell empty.
        answers = _some(answers, ~np.isnan(answers.guess + answers.draws.sum(1)))
        tried, name = _some(answers, ~(is_gap := np.isnan(answers.truth))), str(column.label)
        rows.append({"n_missing": trial.gaps[:, j].sum()} | _scores(tried, is_levels))
        draws = answers.draws[is_gap] if is_gap.any() else answers.draws
        r_hats[name], differ = _agreement(draws, found[0][1], is_levels)
        apart += [column.label] * differ
        shown[name] = _shown(column, tried, is_levels)
    if apart:
        warn(
            f"The imputer's chains disagree on the gaps of {apart} (R-hat up to "
            f"{max(r_hats[str(each)] for each in apart):.2f}). The table says little about them, "
            "so draw many imputations and pool, and do not rely on best guesses.",
            FitWarning,
        )
    labels = pd.Index([each.label for each in columns], name="column", tupleize_cols=False)
    scores = pd.DataFrame(rows, labels)
    scores.attrs = {"chains_agree": not apart, "r_hat": r_hats, "cells": shown}
    return scores
