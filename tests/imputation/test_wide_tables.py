import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixmodels as mm
from tests.example_tables import low_rank

QUIET = {"progressbar": False, "random_seed": 0}


def rmse(filled, truth, table):
    return np.sqrt(np.mean((np.asarray(filled) - truth)[np.isnan(table)] ** 2))


@pytest.mark.once
def test_clusters_of_low_rank_are_filled_down_to_their_noise_and_covered():
    truth = low_rank(240, 120, n_clusters=2, rank=3)
    table = mm.ampute(truth, 0.2, random_seed=0)
    # Four numbers are learned from 96 rows, and three from 96 columns.
    assert rmse(mm.impute(table, **QUIET), truth, table) < 0.5 * np.sqrt(1 + 7 / 92) * 1.04
    draws = np.array(mm.impute_multiple(table, m=9, **QUIET))
    covered = ((draws.min(0) < truth) & (truth < draws.max(0)))[np.isnan(table)]
    assert covered.mean() == pytest.approx(0.8, abs=0.03)


@pytest.mark.once
def test_smooth_curves_are_filled_to_many_digits():
    rng, places = np.random.default_rng(0), np.linspace(0, np.pi, 80)
    truth = (rng.normal(size=(150, 12)) * 0.35 ** np.arange(12)) @ np.cos(
        np.outer(range(12), places)
    )
    table = mm.ampute(truth, 0.2, random_seed=0)
    assert rmse(mm.impute(table, **QUIET), truth, table) < 1e-4


@pytest.mark.once
def test_columns_that_are_tied_in_pairs_are_not_lost_to_factors():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(300, 20)).repeat(2, 1) + rng.normal(0, 0.3, (300, 40))
    table = mm.ampute(truth, 0.1, random_seed=0)
    best = np.sqrt(0.9 * (1.09 - 1 / 1.09) + 0.1 * 1.09)
    assert rmse(mm.impute(table, **QUIET), truth, table) < 1.15 * best


@pytest.mark.once
def test_a_wide_table_of_flags_ratings_and_categories():
    latents = low_rank(200, 330, n_clusters=1, rank=2, apart=0.2)
    truth = pd.DataFrame(latents)
    truth.iloc[:, :100], truth.iloc[:, 100:200] = (
        1.0 * (latents[:, :100] > 0),
        np.digitize(latents[:, 100:200], [-1, 0, 1]) + 1.0,
    )
    truth[330] = np.array(["a", "b", "c"])[np.digitize(stats.zscore(latents[:, 329]), [-0.5, 0.5])]
    table = mm.ampute(truth, 0.2, columns=list(truth), random_seed=0)
    imputer = mm.fit_imputer(table, **QUIET)
    assert all("loadings" in member.idata["posterior"] for member in imputer.members)
    drawn = imputer.impute_multiple(m=1, **QUIET)[0]
    filled = imputer.impute()
    assert set(drawn.iloc[:, :200].values.ravel()) == {0, 1, 2, 3, 4}
    wrong = (filled != truth).where(table.isna()).astype(float)
    signal = low_rank(200, 330, n_clusters=1, rank=2, apart=0.2, noise=0)
    least = ((signal > 0) != (latents > 0))[:, :100].mean()  # with all but the noise known
    assert wrong.iloc[:, :100].stack().mean() < least + 4 * np.sqrt(least / 4000)
    assert wrong[330].mean() < 0.4


@pytest.mark.once
def test_a_relation_between_two_of_many_columns_is_kept():
    truth, rng = low_rank(200, 400, n_clusters=1, rank=2), np.random.default_rng(1)
    truth[:, :2] = rng.normal(size=(200, 1)) + rng.normal(0, 0.4, (200, 2))
    tables = mm.impute_multiple(mm.ampute(truth, 0.2, random_seed=0), m=5, **QUIET)
    found = np.mean([np.corrcoef(each[:, :2].T)[0, 1] for each in tables])
    # Without the relation, the 36% of rows that lack one of the two would cost about 0.3.
    assert found == pytest.approx(np.corrcoef(truth[:, :2].T)[0, 1], abs=0.06)
