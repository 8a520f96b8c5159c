import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import mixmodels as mm
from mixmodels.results.arviz_objects import make_idata

FAITHFUL = mm.ampute(mm.datasets.load("faithful"), 0.2, random_seed=0)
QUIET = {"progressbar": False, "random_seed": 0}


@pytest.fixture(scope="module")
def model():
    return mm.gaussian_mixture(FAITHFUL, n_components=2)


@pytest.fixture(scope="module")
def posterior(model):
    return mm.sample(model, draws=500, **QUIET)


def scrambled(posterior):
    """The same draws, with labels swapped in one chain and at random in another."""
    draws = xr.Dataset(posterior.idata["posterior"].data_vars).copy(deep=True)
    swap = np.zeros((4, 500), bool)
    swap[1], swap[2] = True, np.random.default_rng(0).random(500) < 0.5
    for name in ("weights", "mu", "cov"):
        draws[name].values[swap] = draws[name].values[swap][:, ::-1]
    draws["z"].values[swap] = 1 - draws["z"].values[swap]
    return make_idata({"posterior": draws})


def test_answers_average_over_the_draws(posterior):
    """Equations 20 to 22, for a row that knows its waiting time alone."""
    weights, mu, cov = (
        posterior.idata["posterior"][name].to_numpy() for name in ("weights", "mu", "cov")
    )
    joint = weights * stats.norm.pdf(67.0, mu[..., 1], np.sqrt(cov[..., 1, 1]))
    shares = joint / joint.sum(-1, keepdims=True)
    means = mu[..., 0] + cov[..., 0, 1] / cov[..., 1, 1] * (67.0 - mu[..., 1])
    row = pd.DataFrame({"waiting": [67.0], "eruptions": [np.nan]})
    assert posterior.impute(row)["eruptions"][0] == pytest.approx((shares * means).sum(-1).mean())
    assert posterior.log_density(row)[0] == pytest.approx(np.log(joint.sum(-1).mean()))
    np.testing.assert_allclose(posterior.predict_proba(row).iloc[0], shares.mean((0, 1)))


def test_stored_cells_match_the_table_and_the_conditional_means(posterior):
    cells, missing = (
        posterior.idata["posterior"]["y_unobserved"].to_numpy(),
        FAITHFUL.isna().to_numpy(),
    )
    errors = (cells.mean((0, 1)) - posterior.impute().to_numpy()[missing]) / cells.std((0, 1))
    assert np.abs(errors).max() < 5 / np.sqrt(2000)
    places = posterior.idata["constant_data"]
    assert all(
        np.isnan(FAITHFUL.loc[row, column])
        for row, column in zip(
            places["missing_row"].values, places["missing_column"].values, strict=True
        )
    )


def test_chains_that_differ_only_by_labels_are_aligned_and_pass(model, posterior):
    idata = scrambled(posterior)
    assert mm.mpsrf(idata) > 5
    for aligned in (mm.relabel(idata), mm.Posterior.from_idata(model, idata).idata):
        for name in ("weights", "mu", "cov", "z"):
            np.testing.assert_allclose(
                aligned["posterior"][name], posterior.idata["posterior"][name]
            )
    assert mm.Posterior.from_idata(model, idata).diagnose().converged


def test_chains_in_different_modes_fail():
    """Two components for three clusters: each chain merges a different pair."""
    groups = np.repeat([0, 1, 2], 80)
    table = (
        np.random.default_rng(0).normal(size=(240, 2))
        + 12 * np.array([[0, 0], [1, 0], [0.5, 0.87]])[groups]
    )
    specification = mm.specify(table, n_components=2)
    runs = [
        mm.sample(specification, draws=300, tune=50, chains=2, init=groups == alone, **QUIET)
        for alone in (0, 1)
    ]
    assert all(run.diagnose().converged for run in runs)

    joined = xr.concat([xr.Dataset(run.idata["posterior"].data_vars) for run in runs], "chain")
    diagnosis = mm.Posterior.from_idata(
        specification, joined.assign_coords(chain=range(4))
    ).diagnose()
    assert not diagnosis.converged
    assert "different modes" in repr(diagnosis)


@pytest.mark.slow
def test_a_converged_wide_fit_passes():
    rng = np.random.default_rng(0)
    table = mm.ampute(
        rng.normal(size=(600, 20)) + rng.normal(0, 2, (3, 20))[np.arange(600) % 3], random_seed=0
    )
    diagnosis = mm.sample(
        mm.specify(table, n_components=3), draws=500, tune=200, **QUIET
    ).diagnose()
    assert diagnosis.mpsrf > 1.1
    assert diagnosis.converged


@pytest.mark.slow
def test_arviz_reads_the_output(model, posterior):
    plt.switch_backend("agg")
    assert az.summary(posterior.idata, var_names=["mu"])["r_hat"].astype(float).max() < 1.02
    az.plot_trace(posterior.idata, var_names=["weights"])
    plot_predictive = az.plot_ppc_dist if hasattr(az, "plot_ppc_dist") else az.plot_ppc
    checked = posterior.to_idata(posterior_predictive=True, random_seed=0)
    plot_predictive(checked)
    plt.close("all")
    through_pymc = pm.sample_posterior_predictive(
        posterior.idata, model, progressbar=False, random_seed=0
    )
    for idata in (checked, through_pymc):
        replicates = idata["posterior_predictive"]["y_observed"]
        assert float(replicates.mean()) == pytest.approx(np.nanmean(FAITHFUL), rel=0.02)


def test_loo_prefers_two_components(posterior):
    single = mm.sample(mm.specify(FAITHFUL, n_components=1), draws=500, **QUIET)
    ranking = az.compare({"one": single.idata, "two": posterior.idata})
    assert list(ranking.index) == ["two", "one"]
    pointwise = posterior.idata["log_likelihood"]["y"].to_numpy()
    np.testing.assert_allclose(
        special.logsumexp(pointwise, (0, 1)) - np.log(2000), posterior.log_density()
    )
    np.testing.assert_allclose(pointwise.sum(-1), posterior.idata["sample_stats"]["loglik"])


@pytest.mark.slow
def test_loo_agrees_with_refitting():
    table = FAITHFUL.iloc[:40]
    prior = mm.HierarchicalPrior(
        mean=[3.5, 70], mean_sd=[2, 25], variance=[0.15, 35], min_variance=1e-6
    )

    def fitted(rows):
        return mm.sample(
            mm.specify(rows, n_components=2, prior=prior),
            draws=4000,
            thin=6,
            tune=100,
            chains=1,
            init=start,
            **QUIET,
        )

    start = mm.fit_em(mm.specify(table, n_components=2), random_seed=0)
    exact = [fitted(table.drop(row)).log_density(table.loc[[row]]).item() for row in table.index]
    loo = az.loo(fitted(table).idata, pointwise=True)
    found = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    assert np.abs(found - exact).mean() < 0.02
    assert float(found.sum()) == pytest.approx(sum(exact), abs=0.5)


def test_loo_copes_with_a_row_that_has_no_observed_cell():
    table = pd.concat([FAITHFUL, FAITHFUL.iloc[:1] * np.nan], ignore_index=True)
    idatas = [
        mm.sample(mm.specify(each, n_components=2), draws=300, **QUIET).idata
        for each in (table, FAITHFUL)
    ]
    with_row, without = (
        loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo for loo in map(az.loo, idatas)
    )
    assert with_row == pytest.approx(without, abs=1)


def test_reprs_escape_column_names():
    fit = mm.fit_em(
        mm.specify(
            FAITHFUL.rename(columns={"waiting": "<b>"}).assign(**{"<i>": "x"}), n_components=1
        )
    )
    assert "<b>" in repr(fit)
    assert "&lt;b&gt;" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()
    assert "<i>" not in fit._repr_html_()
