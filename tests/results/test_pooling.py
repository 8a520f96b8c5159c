from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import mixmodels as mm

REFERENCE = Path(__file__).parents[1] / "reference"
LONG = pd.read_csv(REFERENCE / "mice_long.csv")
MICE = pd.read_csv(REFERENCE / "mice_pooled.csv").groupby(["model", "what"])["value"]
TABLES = mm.Imputations.from_long(LONG)
MODELS = {
    "linear": lambda table: smf.ols("y ~ job + x", table).fit(),
    "logistic": lambda table: smf.logit("z ~ job + x", table).fit(disp=0),
}


@pytest.mark.parametrize("model", MODELS)
def test_pooling_and_joint_tests_equal_those_of_mice(model):
    pooled = TABLES.pool(MODELS[model]).drop(columns="mc_error")  # which mice does not report
    np.testing.assert_allclose(pooled.to_numpy().ravel(), MICE.get_group((model, "pool")), 1e-6)
    for method in ("D1", "D2"):
        for term in ("job", "x"):
            found = TABLES.test(MODELS[model], term, method=method)
            assert list(found.index) == ["statistic", "df1", "df2", "p_value", "riv"]
            np.testing.assert_allclose(found, MICE.get_group((model, f"{method} {term}")), 1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_the_monte_carlo_error_is_the_jackknife_error_over_imputations(model):
    pooled = TABLES.pool(MODELS[model])
    assert list(pooled)[-2:] == ["fmi", "mc_error"]
    estimates = np.array([MODELS[model](table).params for table in TABLES])
    m = len(estimates)
    without_one = np.array([np.delete(estimates, i, axis=0).mean(0) for i in range(m)])
    jackknife = np.sqrt((m - 1) * without_one.var(0))
    assert (jackknife > 0).all()
    np.testing.assert_allclose(pooled["mc_error"], jackknife, rtol=1e-10)


def complete_table():
    rng, n = np.random.default_rng(0), 320
    site, x, w = np.arange(n) % 8, *rng.normal(size=(2, n))
    y = x + rng.normal(size=8)[site] + 2 * rng.normal(size=n)
    table = pd.DataFrame({"site": site, "x": x, "w": w, "y": y, "flag": 1 * (y > 0)})
    table["count"] = rng.negative_binomial(2, 1 / (1 + np.exp(0.3 * x)))
    table["job"] = rng.choice(["a: b", "c]", "d"], n)
    return table.assign(time=rng.exponential(np.exp(x)), three=np.digitize(y, [-1, 1]))


COMPLETE = complete_table()
SAME = mm.Imputations.from_long(pd.concat([COMPLETE.assign(**{".imp": i}) for i in (1, 2, 3)]))
BY_SITE = {"cov_type": "cluster", "cov_kwds": {"groups": COMPLETE["site"]}}
EVENTS = COMPLETE["flag"].sum()
RESULTS = {
    "ols": (lambda t: smf.ols("y ~ x + w", t).fit(), 317),
    "arrays": (lambda t: sm.OLS(t["y"].to_numpy(), t[["x", "w"]].to_numpy()).fit(), 318),
    "wls": (lambda t: smf.wls("y ~ x + w", t, weights=1 + t["flag"]).fit(cov_type="HC1"), 317),
    "clustered": (lambda t: smf.ols("y ~ x + w", t).fit(**BY_SITE), 7),
    "clustered glm": (lambda t: smf.glm("y ~ x + w", t).fit(**BY_SITE), 7),
    "rlm": (lambda t: smf.rlm("y ~ x + w", t).fit(), 317),
    "quantreg": (lambda t: smf.quantreg("y ~ x + w", t).fit(), 317),
    "glm": (lambda t: smf.glm("count ~ x + w", t, family=sm.families.Poisson()).fit(), 317),
    "probit": (lambda t: smf.probit("flag ~ x + w", t).fit(disp=0), 317),
    "negative binomial": (lambda t: smf.negativebinomial("count ~ x + w", t).fit(disp=0), 317),
    "ordered": (lambda t: OrderedModel(t["three"], t[["x", "w"]]).fit(method="bfgs", disp=0), 316),
    "gee": (lambda t: smf.gee("y ~ x + w", "site", t).fit(), 7),
    "cox": (lambda t: smf.phreg("time ~ x + w", t, status=t["flag"].to_numpy()).fit(), EVENTS - 2),
}


@pytest.mark.parametrize("name", RESULTS)
def test_identical_tables_give_statsmodels_own_results(name):
    analysis, df = RESULTS[name]
    pooled, own = SAME.pool(analysis), analysis(COMPLETE)
    np.testing.assert_allclose(pooled[["estimate", "std_error"]].T, [own.params, own.bse])
    np.testing.assert_allclose(pooled["df"], df * (df + 1) / (df + 3))
    terms = ["x1", "x2"] if name == "arrays" else ["x", "w"]
    at = [own.model.exog_names.index(term) for term in terms]
    slopes, covariance = np.asarray(own.params)[at], np.asarray(own.cov_params())[np.ix_(at, at)]
    for method in ("D1", "D2"):
        found = SAME.test(analysis, terms, method)
        assert found["statistic"] == pytest.approx(slopes @ np.linalg.solve(covariance, slopes) / 2)
        assert 0 <= found["p_value"] <= 1


def test_a_table_of_estimates_is_pooled_by_outcome_and_term():
    def analysis(table):
        return smf.mnlogit("three ~ x + w", table).fit(disp=0)

    pooled, own = SAME.pool(analysis), analysis(COMPLETE)
    assert pooled.loc[(1, "x"), "estimate"] == pytest.approx(own.params.loc["x", 1])
    assert pooled.loc[(0, "w"), "std_error"] == pytest.approx(own.bse.loc["w", 0])
    wald = own.wald_test(np.eye(6)[[2, 5]], scalar=True).statistic
    assert SAME.test(analysis, "w")["statistic"] == pytest.approx(wald / 2)
    assert SAME.test(analysis, [(1, "w")])["df1"] == 1


def test_a_mixed_models_variances_are_averaged_in_the_datas_units_and_not_tested():
    def analysis(table):
        return smf.mixedlm("y ~ x", table, groups="site").fit()

    pooled, own = SAME.pool(analysis), analysis(COMPLETE)
    np.testing.assert_allclose(pooled["std_error"].iloc[:2], own.bse_fe)
    assert pooled["estimate"].iloc[2] == pytest.approx(own.cov_re.iloc[0, 0])
    assert pooled.drop(columns=["estimate", "mc_error"]).iloc[2].isna().all()
    assert pooled["mc_error"].iloc[2] == pytest.approx(0)
    with pytest.raises(ValueError, match="variances cannot be tested"):
        SAME.test(analysis, pooled.index[2])


def test_variances_are_matched_by_name():
    def pair(table, order=slice(None)):
        fit = MODELS["linear"](table)
        return fit.params, fit.cov_params().iloc[order, ::-1]

    expected = TABLES.pool(MODELS["linear"])
    for order in (slice(None), [2, 0, 3, 1]):
        pd.testing.assert_frame_equal(TABLES.pool(lambda t, o=order: pair(t, o)), expected)
    orders = iter([slice(None), slice(None, None, -1)] * 3)
    found = TABLES.pool(lambda t: (pair(t)[0].iloc[next(orders)], pair(t)[1]))
    pd.testing.assert_frame_equal(found, expected)
    pd.testing.assert_series_equal(TABLES.test(pair, "job"), TABLES.test(MODELS["linear"], "job"))
    with pytest.raises(ValueError, match="names must agree"):
        TABLES.pool(lambda t: (t[["x", "y"]].mean(), t[["x", "z"]].var()))
    with pytest.raises(ValueError, match="whole covariance"):
        TABLES.test(lambda t: (t[["x", "y"]].mean(), t[["x", "y"]].sem() ** 2), ["x", "y"])


@pytest.mark.parametrize(
    ("formula", "terms", "count"),
    [
        ("job * x", "job", 2),
        ("job * x", "x:job", 2),
        ("job * x", ["job", "job:x", "job[T.d]"], 4),
        ("job * C(three)", "job", 2),
        ("job * C(three)", "job:three", 4),
        ("C(three, Treatment(1)) + x", "three", 2),
        ("C(three) + x", "C(three)", 2),
        ("bs(x, df=4) + w", "bs(x,df=4)", 4),
        ("Q('job') + x", "job", 2),
    ],
)
def test_a_factor_stands_for_its_terms(formula, terms, count):
    assert SAME.test(lambda t: smf.ols(f"y ~ {formula}", t).fit(), terms)["df1"] == count


def test_few_imputations_or_few_rows_still_give_a_test():
    for tables, df in ((TABLES[:2], None), (TABLES[:3], None), (TABLES, 3), (TABLES, np.inf)):
        found = tables.test(MODELS["linear"], "job", df=df)
        assert 0 < found["df2"] < (df or 86)
        assert found["p_value"] == pytest.approx(stats.f.sf(*found[["statistic", "df1", "df2"]]))
    large = TABLES.test(MODELS["linear"], "job", df=1e9)
    assert found["df2"] == pytest.approx(large["df2"], rel=1e-5)


@pytest.mark.filterwarnings("ignore:The design matrix")
def test_bad_tests_name_their_cause():
    with pytest.raises(ValueError, match=r"no term 'jo'.*Intercept"):
        TABLES.test(MODELS["linear"], "jo")
    with pytest.raises(ValueError, match="method"):
        TABLES.test(MODELS["linear"], "job", "D3")
    with pytest.raises(ValueError, match="at least one"):
        TABLES.test(MODELS["linear"], [])
    with pytest.raises(ValueError, match="singular"):
        TABLES.test(lambda t: smf.ols("y ~ x + I(2 * x)", t).fit(), ["x", "I(2 * x)"])


def test_the_long_form_goes_both_ways():
    pd.testing.assert_frame_equal(TABLES.to_long(), LONG[[".imp", ".id", "x", "job", "y", "z"]])
    shuffled = mm.Imputations.from_long(LONG.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(shuffled.to_long(), TABLES.to_long())
    named = LONG.assign(**{".id": "row " + LONG[".id"].astype(str)}).query("`.imp` > 0")
    tables = mm.Imputations.from_long(named)
    assert (len(tables), tables[5].index[1], tables.to_long()[".imp"].min()) == (6, "row 2", 1)
    pd.testing.assert_frame_equal(tables.pool(MODELS["linear"]), TABLES.pool(MODELS["linear"]))


@pytest.mark.parametrize(
    ("long", "cause"),
    [
        (LONG.drop(columns=".imp"), "needs a column '.imp'"),
        (LONG[LONG[".imp"] == 0], "from 1"),
        (LONG.iloc[:-1], "Table 6 does not hold each row"),
        (LONG.assign(**{".id": 1}), "just once"),
    ],
)
def test_a_bad_long_form_names_its_cause(long, cause):
    with pytest.raises(mm.DataError, match=cause):
        mm.Imputations.from_long(long)
