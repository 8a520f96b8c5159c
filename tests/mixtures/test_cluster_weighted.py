import numpy as np
import pytest
from scipy import stats

import mixmodels as mm
from benchmarks.designs import cluster_weighted_design

QUIET = {"progressbar": False, "random_seed": 0}


@pytest.fixture(scope="module")
def design():
    return cluster_weighted_design(np.random.default_rng(0))


def test_an_informative_input_sends_imputations_to_the_right_cluster(design):
    complete, table, second = design
    hidden = table["y1"].isna()
    shares = {}
    for given in ("x1", "x2"):
        specification = mm.specify(
            table[[given, "y1", "y2"]], "cluster_weighted", n_components=12, inputs=given
        )
        tables = mm.sample(specification, draws=200, tune=300, chains=1, **QUIET).impute_multiple(
            random_seed=0
        )
        shares[given] = np.mean([(each["y1"] + each["y2"])[hidden] > 9.8 for each in tables])
    assert shares["x2"] == pytest.approx(second[hidden].mean(), abs=0.05)
    assert shares["x1"] < 0.4
    assert complete.notna().all().all()


def test_regression_form_and_predictions_follow_from_the_moments(design):
    table = design[1]
    fit = mm.fit_em(
        mm.specify(table, "cluster_weighted", n_components=2, inputs=["x1", "x2"]), random_seed=0
    )
    form, params = fit.regression(), fit.params
    x, y = np.array([1.5, 6.0]), np.array([5.0, 4.0])
    inputs, outputs, means = [], [], []
    for k in range(2):
        own = form.isel(component=k)
        means.append(own["intercepts"].to_numpy() + own["slopes"].to_numpy() @ x)
        normal = stats.multivariate_normal(params["mu"][k, :2], params["cov"][k, :2, :2])
        inputs.append(float(params["weights"][k]) * normal.pdf(x))
        outputs.append(stats.multivariate_normal(means[-1], own["residual_cov"]).pdf(y))
    row, joint = np.array([[*x, *y]]), np.multiply(inputs, outputs)
    shares = np.array(inputs) / sum(inputs)
    assert fit.log_density(row)[0] == pytest.approx(np.log(joint.sum()))
    np.testing.assert_allclose(fit.predict_proba(row)[0], joint / joint.sum())
    np.testing.assert_allclose(fit.predict_proba(row, inputs_only=True)[0], shares)

    predictive = fit.predict_outputs(row, level=0.8, draws=3000, random_seed=0).sel(row=0)
    np.testing.assert_allclose(predictive["mean"], shares @ means)
    normals = stats.norm(np.array(means)[:, 0], np.sqrt(form["residual_cov"][:, 0, 0]))
    tails = [shares @ normals.cdf(float(predictive[end][0])) for end in ("lower", "upper")]
    np.testing.assert_allclose(tails, [0.1, 0.9], atol=4 * np.sqrt(0.09 / 3000))


def test_the_number_occupied_moves_from_any_start_on_a_wide_table():
    rng = np.random.default_rng(0)
    groups = np.arange(600) % 3
    table = mm.ampute(
        rng.normal(size=(600, 18)) + rng.normal(0, 3, (3, 18))[groups], 0.1, random_seed=0
    )
    specification = mm.specify(table, "cluster_weighted", n_components=10)
    for labels in (np.zeros(600), np.arange(600) % 6):
        posterior = mm.sample(specification, draws=50, tune=250, chains=1, init=labels, **QUIET)
        assert np.median(posterior.idata["posterior"]["n_occupied"]) == 3


def test_a_binding_truncation_warns(design):
    with pytest.warns(mm.FitWarning, match="max_components"):
        mm.sample(
            mm.specify(design[1], "cluster_weighted", n_components=2), draws=10, tune=20, **QUIET
        )


def test_kl_divergence_of_two_normals_matches_its_closed_form(design):
    one, two = (
        mm.fit_em(mm.specify(each, n_components=1)) for each in (design[0], design[1].dropna())
    )
    (mu, cov), (nu, other) = (
        (fit.params["mu"].to_numpy()[0, 2:], fit.params["cov"].to_numpy()[0, 2:, 2:])
        for fit in (one, two)
    )
    ratio = np.linalg.solve(other, cov)
    exact = (
        np.trace(ratio)
        - 2
        - np.linalg.slogdet(ratio)[1]
        + (mu - nu) @ np.linalg.solve(other, mu - nu)
    ) / 2
    found = mm.kl_divergence(one, two, columns=["y1", "y2"], random_seed=0)
    assert abs(found.estimate - exact) < 4 * found.std_error < exact / 2
