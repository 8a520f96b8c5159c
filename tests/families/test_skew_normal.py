import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixmodels as mm
from mixmodels.results.fit import fitted_of
from mixmodels.results.fitted import Fitted
from mixmodels.tables.patterns import group_rows
from mixmodels.tables.table import Table

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "skew_normal.json").read_text())
AIS = mm.datasets.load("ais")
LOCATION, SKEW = np.array([[0.0, 0.0], [9.0, 5.0]]), np.array([[3.0, -2.0], [-2.5, 3.0]])
SCALE = np.array([[[1.0, 0.5], [0.5, 1.0]], [[1.0, -0.4], [-0.4, 0.8]]])

pytestmark = pytest.mark.filterwarnings("ignore:The optimum lies")


def with_parameters(**variables):
    """An estimate that holds the given parameters."""
    count, p = np.shape(variables["skew"])
    table = np.random.default_rng(0).normal(1, 2, size=(30, p))
    fit = mm.fit_em(
        mm.specify(table, "skew_normal_mixture", n_components=count), tol=0, max_iter=1, n_init=1
    )
    variables = {"weights": np.ones(count) / count, "B": np.eye(p)} | variables
    fitted = fitted_of(fit)
    params = fitted.mixture.absorb({name: np.array(each) for name, each in variables.items()})
    return mm.Estimate(Fitted.of(fitted, fitted.optimum._replace(params=params)))


def simulate(n, location, skew, scale, seed=0):
    rng = np.random.default_rng(seed)
    z = (rng.random(n) < 0.35).astype(int)
    noise = np.einsum(
        "nij,nj->ni", np.linalg.cholesky(scale)[z], rng.normal(size=(n, skew.shape[1]))
    )
    return location[z] + skew[z] * np.abs(rng.normal(size=noise.shape)) + noise, z


def errors_by_sex(fit):
    wrong = ((fit.predict() == 0) != (AIS["sex"] == "male")).mean()
    return min(wrong, 1 - wrong)


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: f"{len(case['skew'])} columns")
def test_densities_and_means_match_the_reference(case):
    fit = with_parameters(**{name: [case[name]] for name in ("location", "scale", "skew")})
    rows = np.array([row["y"] for row in case["rows"]], float)
    np.testing.assert_allclose(
        fit.log_density(rows), [row["logpdf"] for row in case["rows"]], atol=1e-5
    )
    np.testing.assert_allclose(
        fit.impute(rows), [row["completed"] for row in case["rows"]], atol=5e-4
    )
    mixture, params = fitted_of(fit).mixture, fitted_of(fit).optimum.params
    for row, expected in zip(rows, case["rows"], strict=True):
        grouped, _ = group_rows(mixture.layout.encode(pd.DataFrame([row])))
        latent_mean = mixture.family.expect(grouped, params).total[0, len(row) :]
        np.testing.assert_allclose(latent_mean, expected["latent_mean"], atol=5e-4)


def test_zero_skewness_is_the_gaussian_mixture():
    table = mm.ampute(mm.datasets.load("iris").iloc[:, :4].to_numpy(), 0.3, random_seed=0)
    normal = mm.fit_em(mm.specify(table, n_components=2), random_seed=0)
    params = normal.params
    fit = with_parameters(
        weights=params["weights"], location=params["mu"], scale=params["cov"], skew=np.zeros((2, 4))
    )
    np.testing.assert_allclose(fit.log_density(table), normal.log_density(), atol=1e-9)
    np.testing.assert_allclose(fit.predict_proba(table), normal.predict_proba(), atol=1e-9)
    np.testing.assert_allclose(fit.impute(table), normal.impute(), atol=1e-9)


def test_one_column_is_scipys_skewnorm_far_into_the_tails():
    x = np.array([-300.0, -20, -1, 0.5, 4, 500])
    fit = with_parameters(location=[[1.0]], scale=[[[0.49]]], skew=[[2.0]])
    expected = stats.skewnorm.logpdf(x, 2.0 / 0.7, 1.0, np.sqrt(4.49))
    np.testing.assert_allclose(fit.log_density(x), expected, rtol=1e-11)


def test_simulated_and_imputed_rows_have_the_models_distribution():
    fit = with_parameters(weights=[0.65, 0.35], location=LOCATION, scale=SCALE, skew=SKEW)
    truth, _ = simulate(4000, LOCATION, SKEW, SCALE)
    assert stats.ks_2samp(fit.simulate(4000, 0) @ [1, 2], truth @ [1, 2]).pvalue > 1e-3
    completed = fitted_of(fit).predictor(None).draw_table(Table.of(truth * [1, np.nan]), 0, seed=0)
    other, _ = simulate(4000, LOCATION, SKEW, SCALE, seed=1)
    assert stats.ks_2samp(completed @ [1, 2], other @ [1, 2]).pvalue > 1e-3


@pytest.mark.once
def test_both_backends_recover_known_parameters():
    table = mm.ampute(simulate(2500, LOCATION, SKEW, SCALE)[0], 0.3, random_seed=0)
    specification = mm.specify(table, "skew_normal_mixture", n_components=2)
    estimate = mm.fit_em(specification, n_init=6, random_seed=0).params.sortby(
        "weights", ascending=False
    )
    draws = mm.sample(
        specification, draws=300, tune=300, chains=2, progressbar=False, random_seed=0
    )._variables()
    for name, truth in {
        "location": LOCATION,
        "skew": SKEW,
        "scale": SCALE,
        "weights": [0.65, 0.35],
    }.items():
        error = draws[name].std(("chain", "draw"))
        assert error.max() < 0.35
        assert (np.abs(draws[name].mean(("chain", "draw")) - np.array(truth)) < 4 * error).all()
        assert (np.abs(estimate[name].to_numpy() - truth) < 4 * error).all()


def test_the_default_fit_to_ais():
    specification = mm.specify(AIS[["BMI", "Bfat", "LBM"]], "skew_normal_mixture", n_components=2)
    with pytest.warns(mm.FitWarning, match="singular scale"):
        fit = mm.fit_em(specification, random_seed=0)
    assert fit.n_parameters == 25
    assert -1741 <= fit.loglik < -1739
    assert errors_by_sex(fit) <= 0.05
    assert np.isfinite(fit.log_density(np.array([[1e4, -1e4, 0.0], [-500, np.nan, 900]]))).all()


@pytest.mark.once
def test_default_chains_mix_on_incomplete_ais():
    table = mm.ampute(AIS[["BMI", "Bfat", "LBM"]], 0.2, random_seed=0)
    posterior = mm.sample(
        mm.specify(table, "skew_normal_mixture", n_components=2), progressbar=False, random_seed=0
    )
    assert posterior.diagnose().table.loc[["mu", "imputed cells"], "r_hat"].max() < 1.05


@pytest.mark.slow
def test_a_wide_table_is_sampled_but_refuses_exact_work():
    rng = np.random.default_rng(0)
    scale = np.tile(0.3 * np.eye(20) + 0.7, (2, 1, 1))
    truth, z = simulate(400, rng.normal(0, 1.5, (2, 20)), rng.choice([-1.0, 1.0], (2, 20)), scale)
    table = mm.ampute(truth, 0.2, random_seed=0)
    specification = mm.specify(table[:300], "skew_normal_mixture", n_components=2)
    with pytest.raises(mm.DataError, match=r"limited to 8 .* mm\.sample"):
        mm.fit_em(specification)
    posterior = mm.sample(
        specification, draws=60, tune=200, chains=1, progressbar=False, random_seed=0
    )
    hidden = np.isnan(table[300:])
    assert (posterior.predict(table[300:]) == z[300:]).mean() > 0.95
    # A cell's own skewness and noise leave it a standard deviation of 0.81 at best.
    assert np.sqrt(((posterior.impute(table[300:]) - truth[300:])[hidden] ** 2).mean()) < 0.97
    for refused in (posterior.log_density, lambda: posterior.to_idata(log_likelihood=True)):
        with pytest.raises(mm.DataError, match="limit is 8"):
            refused()
