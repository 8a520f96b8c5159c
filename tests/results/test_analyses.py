"""What `pool` and `test` read from other libraries' results, and what they refuse."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from statsmodels.stats.proportion import proportions_ztest
from statsmodels.stats.weightstats import ztest

import mixmodels as mm

pytestmark = pytest.mark.filterwarnings("error::mixmodels.FitWarning")

N_SITES, N_ROWS = 10, 300


def trial():
    rng = np.random.default_rng(0)
    site = np.arange(N_ROWS) % N_SITES
    table = pd.DataFrame({"site": site, "arm": site % 2, "x": rng.normal(size=N_ROWS)})
    table["dose"] = rng.integers(5, size=N_ROWS)
    table["b"] = rng.choice(["p", "q]:r", "s"], N_ROWS)
    table["a:b"] = table["b"]
    site_slopes = rng.normal(size=N_SITES)[site]
    table["y"] = 0.3 * table["dose"] + rng.normal(size=N_SITES)[site] + site_slopes * table["x"]
    table["y"] += rng.normal(size=N_ROWS)
    table["time"] = rng.exponential(size=N_ROWS)
    return table.assign(grade=rng.choice([10, 20, 30], N_ROWS))


TRIAL = trial()
# Copies of one table, which an analysis can tell apart by the column "position".
TABLES = mm.Imputations.from_long(
    pd.concat([TRIAL.assign(**{".imp": at + 1, "position": at}) for at in range(4)])
)


def pooled_df(complete_df):
    """Barnard and Rubin's, when the tables agree."""
    return complete_df * (complete_df + 1) / (complete_df + 3)


def wald_f(fit, places):
    return fit.wald_test(np.eye(len(fit.params))[places], use_f=True, scalar=True).statistic


@pytest.fixture(params=["patsy", "formulaic"])
def formula_engine(request, monkeypatch):
    monkeypatch.setattr("statsmodels.formula.options.formula_engine", request.param)


@pytest.mark.parametrize(
    ("formula", "term", "columns"),
    [
        ("C(dose, Poly) * C(b)", "dose", range(1, 5)),
        ("C(dose, Poly) * C(b)", "C(dose,Poly)", range(1, 5)),
        ("C(dose, Poly) * C(b)", "b", range(5, 7)),
        ("C(dose, Poly) * C(b)", "b:dose", range(7, 15)),
        ("C(dose, Poly) * x", "dose:x", range(6, 10)),
        ("C(dose, Sum) * b", "b", range(5, 7)),
        ("C(dose, Helmert) * Q('a:b')", "a:b", range(5, 7)),
        ("C(dose, Diff) * Q('a:b')", 'dose:Q("a:b")', range(7, 15)),
    ],
)
def test_a_name_stands_for_its_own_term(formula_engine, formula, term, columns):
    fit = smf.ols(f"y ~ {formula}", TRIAL).fit()
    tested = TABLES.test(lambda table: fit, term)
    assert tested["df1"] == len(columns)
    assert tested["statistic"] == pytest.approx(wald_f(fit, columns))


@pytest.mark.parametrize(
    ("term", "columns"),
    [("dose", range(1, 5)), ("dose:arm", range(6, 10)), ("C(arm)[T.1]:dose", range(6, 10))],
)
def test_a_pairs_terms_are_read_from_its_names(formula_engine, term, columns):
    fit = smf.ols("y ~ C(dose, Poly) * C(arm)", TRIAL).fit()
    for result in (fit, (fit.params, fit.cov_params())):
        tested = TABLES.test(lambda table, result=result: result, term)
        assert tested["statistic"] == pytest.approx(wald_f(fit, columns))


def test_a_level_stands_for_itself_in_every_outcome():
    fit = smf.nominal_gee("grade ~ C(arm)", "site", TRIAL.assign(arm=TRIAL["dose"] % 3)).fit()
    assert TABLES.test(lambda table: fit, "C(arm)[T.2]")["df1"] == 2
    assert TABLES.test(lambda table: fit, "arm")["df1"] == 4


def test_an_interaction_does_not_stand_in_for_a_main_effect():
    with pytest.raises(ValueError, match="no term 'dose'"):
        TABLES.test(lambda table: smf.ols("y ~ b + C(dose, Poly):C(b)", table).fit(), "dose")


def test_a_gee_has_the_degrees_of_freedom_of_its_clusters():
    fit = smf.gee("y ~ arm + x", "site", TRIAL).fit()
    np.testing.assert_allclose(TABLES.pool(lambda table: fit)["df"], pooled_df(N_SITES - 1))
    assert TABLES.test(lambda table: fit, ["arm", "x"])["df2"] < N_SITES
    np.testing.assert_allclose(TABLES.pool(lambda table: fit, df=50)["df"], pooled_df(50))


@pytest.mark.parametrize(("random", "slope_df"), [("1", N_ROWS - 3), ("1 + x", N_SITES - 2)])
def test_a_mixed_model_counts_groups_for_what_differs_between_groups(random, slope_df):
    fit = smf.mixedlm("y ~ arm + x", TRIAL, groups="site", re_formula=random).fit()
    # The arms are compared as by a t test on the sites' means.
    by_site = smf.ols("y ~ arm", TRIAL.groupby("site")[["y", "arm"]].mean()).fit()
    pooled = TABLES.pool(lambda table: fit)
    assert pooled.loc["arm", "df"] == pytest.approx(pooled_df(by_site.df_resid))
    assert pooled.loc["x", "df"] == pytest.approx(pooled_df(slope_df))
    assert TABLES.test(lambda table: fit, ["arm", "x"])["df2"] < by_site.df_resid


def test_a_cox_models_rows_keep_their_numbers_and_gain_names(formula_engine):
    fit = smf.phreg("time ~ C(arm) + x", TRIAL).fit()
    pooled = TABLES.pool(lambda table: fit)
    assert pooled["term_name"].to_dict() == {0: "C(arm)[T.1]", 1: "x"}
    assert pooled.loc[1, "estimate"] == pytest.approx(fit.params[1])
    assert TABLES.test(lambda table: fit, "arm")["statistic"] == pytest.approx(fit.tvalues[0] ** 2)


def test_names_that_statsmodels_made_up_add_no_column():
    fit = sm.OLS(TRIAL["y"].to_numpy(), TRIAL[["x", "dose"]].to_numpy()).fit()
    assert list(TABLES.pool(lambda table: fit))[-1] == "mc_error"


def test_a_multinomial_models_outcomes_keep_their_numbers_and_gain_names():
    by_grade = TABLES.pool(lambda table: smf.mnlogit("grade ~ x", table).fit(disp=0))
    assert by_grade.xs("x", level="term")["outcome_name"].to_dict() == {0: "20", 1: "30"}
    by_text = TABLES.pool(lambda table: sm.MNLogit(table["b"], table[["x"]]).fit(disp=0))
    assert by_text.reset_index()["outcome_name"].tolist() == ["q]:r", "s"]


def test_numbered_terms_must_have_the_same_names_in_every_table():
    def analysis(table):
        covariate = "dose" if table["position"][0] == 2 else "x"
        return smf.phreg(f"time ~ {covariate}", table).fit()

    with pytest.raises(ValueError, match=r"same terms.*1 of 4 tables: tables\[2\]"):
        TABLES.pool(analysis)


@pytest.mark.parametrize("run", [TABLES.pool, lambda analysis: TABLES.test(analysis, 0)])
def test_an_error_keeps_its_type_and_names_every_table_that_failed(run):
    def analysis(table):
        if table["position"][0] % 2:
            raise np.linalg.LinAlgError("Singular matrix")
        return 1.0, 0.3

    with pytest.raises(np.linalg.LinAlgError, match=r"2 of 4 tables: tables\[1\], tables\[3\]"):
        run(analysis)


def test_a_bad_result_names_its_table():
    with pytest.raises(ValueError, match=r"1 of 4 tables: tables\[2\]"):
        TABLES.pool(lambda table: (1.0, -0.3 if table["position"][0] == 2 else 0.3))
    with pytest.warns(mm.FitWarning, match=r"missing or infinite.*1 of 4 tables: tables\[2\]"):
        TABLES.pool(lambda table: (np.nan if table["position"][0] == 2 else 1.0, 0.3))


@pytest.mark.filterwarnings("ignore:Maximum Likelihood optimization failed")
def test_fits_that_did_not_converge_are_named():
    def analysis(table):
        steps = 1 if table["position"][0] == 3 else 35
        return smf.logit("arm ~ y", table).fit(maxiter=steps, disp=0)

    with pytest.warns(mm.FitWarning, match=r"not converge on 1 of 4 tables: tables\[3\]") as notes:
        TABLES.pool(analysis)
    assert notes.pop(mm.FitWarning).filename == __file__


X, Y = TRIAL["x"], TRIAL["y"]
NOT_ESTIMATES = {
    "t test": lambda: stats.ttest_ind(X, Y),
    "t tests by column": lambda: stats.ttest_1samp(TRIAL[["x", "y"]], 0),
    "pearson": lambda: stats.pearsonr(X, Y),
    "spearman": lambda: stats.spearmanr(X, Y),
    "ranks": lambda: stats.mannwhitneyu(X, Y),
    "anova": lambda: stats.f_oneway(X, Y),
    "fisher": lambda: stats.fisher_exact([[3, 5], [6, 2]]),
    "contingency": lambda: stats.chi2_contingency([[3, 5], [6, 2]]),
    "binomial": lambda: stats.binomtest(3, 10),
    "interval": lambda: stats.binomtest(3, 10).proportion_ci(),
    "two tests": lambda: [stats.shapiro(X), stats.shapiro(Y)],
    "f test": lambda: smf.ols("y ~ x", TRIAL).fit().f_test("x = 0"),
    "rates": lambda: sm.stats.test_poisson_2indep(10, 100, 15, 120),
    "z test": lambda: ztest(X, Y),
    "proportions": lambda: proportions_ztest([30, 45], [100, 100], alternative="larger"),
    "named": lambda: namedtuple("Result", "statistic p_value")(2.1, 0.04),
}


@pytest.mark.parametrize("name", NOT_ESTIMATES)
def test_a_tests_result_is_refused_with_the_remedy(name):
    with pytest.raises(TypeError, match=r"p-value.*squared standard error"):
        TABLES.pool(lambda table: NOT_ESTIMATES[name]())


def test_real_pairs_are_not_taken_for_tests():
    pairs = [
        optimize.curve_fit(lambda x, slope: slope * x, X, Y),
        namedtuple("Result", "statistic variance")(2.1, 0.04),
        (pd.Series({"pvalue": 0.2}), pd.Series({"pvalue": 0.01})),
        (0.0, 1.0),
        (100.0, 0.0),
    ]
    for pair in pairs:
        pooled = TABLES.pool(lambda table, pair=pair: pair)
        np.testing.assert_allclose(pooled["std_error"] ** 2, np.ravel(pair[1]))
