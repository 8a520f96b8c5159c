import numpy as np
import pytest

import mixmodels as mm

FAITHFUL = mm.datasets.load("faithful")
QUIET = {"progressbar": False, "random_seed": 0}


@pytest.mark.once
def test_faithful_has_three_equal_components():
    choice = mm.select(FAITHFUL, n_components=range(1, 5), **QUIET)
    assert (choice.best.covariance, choice.best.n_components) == ("EEE", 3)
    assert choice.best.bic <= 2314.32
    assert choice.best.bic == choice.table["bic"][0]
    assert len(choice.table) == 4 * 14
    assert choice.best.impute().equals(FAITHFUL)
    certainty = np.log(choice.best.predict_proba().max(axis=1)).sum()
    assert choice.best.icl == pytest.approx(choice.best.bic - 2 * certainty)


def test_galaxies_reach_mclusts_optimum():
    table = mm.select(mm.datasets.load("galaxies"), n_components=4, **QUIET).table.set_index(
        "covariance"
    )
    assert set(table.index) == {"E", "V"}
    assert table.loc["V", "loglik"] >= -765.70
    assert table.loc["V", "n_parameters"] == 11


def test_a_degenerate_fit_is_listed_and_never_wins():
    values = np.concatenate([np.random.default_rng(0).normal(size=60), np.full(30, 4.0)])
    table = mm.select(values, n_components=[1, 2, 200], **QUIET).table
    assert table["status"][table["bic"].idxmin()] == "degenerate"
    assert table["status"][0] == "ok"
    assert table["status"].iloc[-1] == "too few rows"


def test_models_are_compared_on_the_same_cells():
    """With one component, a classifier and a mixture with the class as a column are one model."""
    models = ["gaussian_mixture", "class_conditional", "skew_normal_mixture"]
    options = {"n_components": 1, "covariance": "full", "target": "origin", "models": models}
    table = mm.select(mm.datasets.load("salmon"), **options, **QUIET).table.set_index("model")
    assert table["bic"]["class_conditional"] == pytest.approx(table["bic"]["gaussian_mixture"])
    assert 0 < table["loglik"]["skew_normal_mixture"] - table["loglik"]["gaussian_mixture"] < 10


@pytest.mark.once
def test_the_bootstrap_rejects_one_component_only_where_there_are_two():
    options = {"n_bootstrap": 19, "n_init": 4, **QUIET}
    table = mm.ampute(FAITHFUL, random_seed=0)
    clear = mm.bootstrap_test(mm.specify(table, n_components=1), **options)
    assert clear.p_value == 1 / 20
    assert 2 < np.median(clear.null_statistics) < 20 < clear.statistic
    normal = np.random.default_rng(0).normal(size=200)
    assert mm.bootstrap_test(mm.specify(normal, n_components=1), **options).p_value > 1 / 20
