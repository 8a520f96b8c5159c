import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import mixmodels as mm

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "pooling.json").read_text())
AIR = mm.datasets.load("airquality")


@pytest.fixture(scope="module")
def tables():
    return mm.fit_em(mm.specify(AIR, n_components=1)).impute_multiple(m=5, random_seed=0)


def test_pooling_matches_mice(tables):
    results = iter(zip(REFERENCE["estimates"], REFERENCE["variances"], strict=True))
    pooled = tables.pool(lambda _: next(results), df=REFERENCE["complete_data_df"]).iloc[0]
    error, t = np.sqrt(REFERENCE["total"]), stats.t(REFERENCE["df"])
    expected = {
        "estimate": REFERENCE["pooled"],
        "std_error": error,
        "df": REFERENCE["df"],
        "fmi": REFERENCE["fmi"],
    }
    expected |= {
        "ci_low": REFERENCE["pooled"] - t.ppf(0.975) * error,
        "p_value": 2 * t.sf(REFERENCE["pooled"] / error),
    }
    assert pooled[list(expected)].to_dict() == pytest.approx(expected, rel=1e-10)


def test_statsmodels_results_bring_their_terms_and_degrees_of_freedom(tables):
    pooled = tables.pool(lambda table: smf.ols("Wind ~ Temp", table).fit())
    complete = smf.ols("Wind ~ Temp", AIR).fit()
    pd.testing.assert_series_equal(pooled["std_error"], complete.bse, check_names=False)
    np.testing.assert_allclose(pooled["df"], 151 * 152 / 154)
    with pytest.raises(TypeError, match="pair"):
        tables.pool(lambda table: table["Wind"].mean())


def test_exports(tables):
    long = tables.to_long()
    assert list(long.columns) == [".imp", ".id", *AIR]
    pd.testing.assert_frame_equal(long[long[".imp"] == 0].iloc[:, 2:], AIR)
    np.testing.assert_array_equal(long[long[".imp"] == 5][".id"], np.arange(1, 154))
    np.testing.assert_array_equal(
        tables.to_xarray()["Ozone"].sel(imputation=5), tables[-1]["Ozone"]
    )


def test_an_estimates_imputations_carry_parameter_uncertainty():
    """The mean of 400 imputations from 25 observed values varies as a mean of 25 does."""
    observed = np.random.default_rng(0).normal(size=25)
    fit = mm.fit_em(mm.specify(observed, n_components=1))
    means = [
        table.mean() for table in fit.impute_multiple(np.full(400, np.nan), m=200, random_seed=0)
    ]
    assert np.var(means) == pytest.approx(
        observed.var() * (1 / 25 + 1 / 400), rel=4 * np.sqrt(2 / 200)
    )


def test_an_estimate_doubts_a_column_that_a_component_never_shows():
    faults = Path(__file__).parents[1] / "faults"
    table, truth = (pd.read_csv(faults / f"unseen_in_cluster{end}.csv") for end in ("", ".truth"))
    table["level"] = np.where(table["c"].isna(), None, np.resize(["p", "q"], len(table)))
    fit = mm.fit_em(mm.specify(table, n_components=2, categorical="level"), random_seed=0)
    with pytest.warns(mm.FitWarning, match="never shows 'c'.*never shows 'level'"):
        tables = fit.impute_multiple(m=40, random_seed=0)

    def means(table):
        values = table.assign(level=table["level"] == "p")[["c", "level"]].astype(float)
        return values.mean(), values.sem() ** 2

    pooled = tables.pool(means)
    assert pooled.loc["c", "ci_low"] < truth["c"].mean() < pooled.loc["c", "ci_high"]
    assert (pooled["fmi"] > 0.9).all()
