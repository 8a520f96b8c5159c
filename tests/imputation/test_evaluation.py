from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import mixmodels as mm
from mixmodels.cli import main
from mixmodels.imputation.evaluation import report


def evaluate(table, **options):
    return mm.evaluate(table, progressbar=False, random_seed=0, **options)


@pytest.mark.slow
def test_scores_are_those_that_theory_gives():
    rng, n = np.random.default_rng(0), 1000
    x, noise = rng.normal(size=n), rng.normal(size=(4, n))
    table = pd.DataFrame({"x": x, "y": 50 + 8 * x + 6 * noise[0], "alone": noise[1]})
    table["job"], table["flag"] = rng.choice(list("abc"), n, p=[0.6, 0.2, 0.2]), noise[2] > 0
    table["w"] = noise[2] + noise[3]
    table = mm.ampute(table, 0.2, columns=["y", "alone", "job"], random_seed=0)
    before, scores = table.copy(), evaluate(table)
    pd.testing.assert_frame_equal(table, before)
    assert list(scores) == ["n_missing", "error", "baseline", "skill", "coverage"]
    assert scores["n_missing"].to_dict() == table.isna().sum().to_dict()
    spread = 4 / np.sqrt(2 * 500)
    assert scores.loc["y", ["error", "baseline"]].tolist() == pytest.approx([6, 10], rel=spread)
    np.testing.assert_allclose(scores["skill"], 1 - scores["error"] / scores["baseline"])
    assert -0.05 < scores.loc["alone", "skill"] < 0.01  # a leak would give it skill
    np.testing.assert_allclose(
        scores.loc[["job", "flag"], "error"], [0.4, 0.25], atol=4 * np.sqrt(0.24 / 500)
    )
    reach = norm.ppf(0.9999) * np.sqrt(0.09 / 500)
    np.testing.assert_allclose(scores.loc[["x", "y", "alone"], "coverage"], 0.9, atol=reach)
    assert scores.loc["job", "coverage"] > 0.9 - reach
    assert scores.attrs["chains_agree"]
    assert len(mm.plots.evaluation(scores).axes) == 6


@pytest.mark.once
def test_columns_that_go_missing_together_are_hidden_together():
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(rng.normal(size=(400, 3)), columns=["left", "right", "other"])
    truth["right"] = truth["left"] + truth["right"] / 20
    apart, together = mm.ampute(truth, 0.05, random_seed=0), truth.copy()
    together.loc[:60, ["left", "right"]] = np.nan
    assert evaluate(apart).loc["left", "skill"] > 0.6
    assert evaluate(together).loc["left", "skill"] < 0.1


@pytest.mark.once
def test_groups_and_functions_are_used_and_leak_nothing():
    rng = np.random.default_rng(0)
    site, (size, effect) = np.arange(300) // 5, rng.normal(size=(2, 60))
    table = pd.DataFrame({"site": site, "size": size[site], "x": rng.normal(size=300)})
    table = table.assign(y=3 * effect[site] + rng.normal(size=300), cube=table["x"] ** 3)
    scores = evaluate(table, groups="site", derived={"cube": lambda t: t["x"] ** 3})
    assert scores.loc["y", "skill"] > 0.5
    assert scores.loc["size", "skill"] < 0.1
    assert scores.loc["cube", "error"] < 1e-9


@pytest.mark.parametrize(
    ("apart", "low", "high"), [(0, 0.99, 1.01), (0.3, 1.01, 1.1), (1, 1.2, 1.5)]
)
def test_r_hat_measures_how_far_apart_chains_are(apart, low, high):
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(2000, 19)) + apart * rng.normal(size=(2000, 9))[:, np.arange(19) % 9]
    r_hat, differ = report._agreement(draws, 9, is_levels=False)
    assert low < r_hat < high
    assert differ == report._agreement(1.0 * (draws > 0), 9, is_levels=True)[1] == (apart == 1)


def test_chains_that_disagree_are_reported(monkeypatch):
    table = pd.read_csv(Path(__file__).parents[1] / "faults" / "unseen_in_cluster.csv")
    monkeypatch.setattr(report, "_agreement", lambda draws, *_: (1.3, bool(draws.mean() > 9)))
    with pytest.warns(mm.FitWarning, match=r"disagree on the gaps of \['c'\]"):
        assert not evaluate(table).attrs["chains_agree"]


@pytest.mark.filterwarnings("ignore::mixmodels.DataWarning", "ignore::mixmodels.FitWarning")
def test_a_tiny_array_and_a_table_with_nothing_to_model():
    scores = evaluate(np.array([[1.5, 2.0], [np.nan, 3.1], [2.5, np.nan], [0.1, 0.4]]))
    assert list(scores.index) == [0, 1]
    assert np.isfinite(scores["error"]).all()
    with pytest.raises(mm.DataError, match="No column"):
        evaluate(pd.DataFrame({"constant": [1.5, 1.5, None]}))


@pytest.mark.once
def test_the_command_prints_the_scores(tmp_path, capsys):
    table = mm.datasets.load("airquality")
    table.to_csv(tmp_path / "air.csv", index=False)
    assert main(["evaluate", str(tmp_path / "air.csv"), "--seed", "0"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].split() == ["column", "n_missing", "error", "baseline", "skill", "coverage"]
    assert lines[1].split()[:3] == ["Ozone", "37", f"{evaluate(table).loc['Ozone', 'error']:.4g}"]
    assert lines[-1].startswith("The imputer's chains")
