import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.datasets import load_wine
from sklearn.decomposition import FactorAnalysis

import mixmodels as mm
from mixmodels.mixtures.parts import Objective
from mixmodels.mixtures.roots import from_roots, to_roots
from mixmodels.results.fit import fitted_of
from tests.example_tables import low_rank
from tests.inference.test_em import plain_em, value_of

QUIET = {"progressbar": False, "random_seed": 0}
TABLE = mm.ampute(low_rank(300, 8, n_clusters=2, rank=2) * np.arange(1, 9), 0.2, random_seed=0)


def specify(table, n_components=2, **options):
    return mm.specify(table, "factor_mixture", n_components=n_components, **options)


@pytest.mark.parametrize("rank", [1, 2])
def test_one_component_has_scikit_learns_likelihood(rank):
    table = stats.zscore(load_wine().data)
    theirs = FactorAnalysis(rank, tol=1e-9, svd_method="lapack").fit(table)
    fit = mm.fit_em(specify(table, 1, n_factors=rank))
    assert fit.loglik == pytest.approx(theirs.score_samples(table).sum(), abs=0.01)
    np.testing.assert_allclose(fit.params["cov"][0], theirs.get_covariance(), atol=0.005)


def test_densities_and_bounded_means_are_those_of_the_full_covariances():
    fit = mm.fit_em(specify(TABLE, n_factors=2), n_init=3, random_seed=0)
    weights, mu, cov = (fit.params[name].values for name in ("weights", "mu", "cov"))
    lower, rows = np.nanmin(TABLE[:, 0]), TABLE[np.isnan(TABLE[:, 0])][:10]
    found = zip(
        rows, fit.log_density(rows), fit.impute(rows, bounds={0: (lower, None)}), strict=True
    )
    for row, log_density, filled in found:
        o = ~np.isnan(row)
        scores = np.log(weights) + [
            stats.multivariate_normal.logpdf(row[o], mu[k, o], cov[k][o][:, o]) for k in (0, 1)
        ]
        assert log_density == pytest.approx(special.logsumexp(scores))
        slopes = cov[:, :, o] @ np.linalg.inv(cov[:, o][:, :, o])
        means, shares = (
            mu + np.einsum("kjo,ko->kj", slopes, row[o] - mu[:, o]),
            special.softmax(scores),
        )
        np.testing.assert_allclose(filled[1:], (shares @ means)[1:])
        sds = np.sqrt(cov[:, 0, 0] - (slopes[:, 0] * cov[:, 0, o]).sum(1))
        ends = (lower - means[:, 0]) / sds
        inside = stats.truncnorm.mean(ends, np.inf, means[:, 0], sds)
        assert filled[0] == pytest.approx(np.average(inside, weights=shares * stats.norm.sf(ends)))


@pytest.mark.parametrize(("method", "rank"), [("ml", 2), ("map", 2), ("map", None)])
def test_steps_never_fall_and_end_where_the_gradient_vanishes(method, rank):
    table = pd.DataFrame(TABLE).assign(sex=np.resize(["f", "m", None, "m"], len(TABLE)))
    model, objective = specify(table, n_factors=rank, categorical="sex"), Objective(method == "map")
    assert np.diff(plain_em(model, objective, 60)).min() > -1e-8
    fit = mm.fit_em(model, method=method, tol=1e-13, n_init=2, random_seed=0)
    params = fitted_of(fit).optimum.params
    vector = to_roots(model.mixture, params)
    for step in 1e-6 * np.eye(len(vector))[vector != 0]:
        up, down = (
            value_of(model, objective, from_roots(model.mixture, vector + each, params))[0]
            for each in (step, -step)
        )
        assert abs(up - down) / 2e-6 < 0.02
    for name in ("delta", "factor_variance") * (method == "map"):
        up, down = (
            model.mixture.log_prior(params | {name: params[name] * each})
            for each in (1.0001, 0.9999)
        )
        assert abs(up - down) / 2e-4 < 0.02


def test_select_compares_ranks():
    found = mm.select(
        TABLE, n_components=[1, 2], models="factor_mixture", n_factors=[1, 2, 3], n_init=2, **QUIET
    )
    assert found.table.loc[0, ["n_components", "n_factors", "n_parameters"]].tolist() == [2, 2, 63]
    assert "2 factors" in repr(found)
    assert len(mm.plots.criterion(found).lines) == 3


def test_gibbs_shrinks_unneeded_factors_and_diagnoses_what_no_rotation_alters():
    table = mm.ampute(low_rank(200, 20, n_clusters=1, rank=3), 0.2, random_seed=0)
    posterior = mm.sample(specify(table, 1), draws=400, tune=200, chains=2, **QUIET)
    sizes = np.linalg.svd(posterior.idata["posterior"]["loadings"], compute_uv=False).mean(
        (0, 1, 2)
    )
    assert len(sizes) == 10
    assert sizes[2] > 1.5 > 0.5 > sizes[3]
    found = posterior.diagnose().table
    assert not {"loadings", "factors", "factor_variance"} & set(found.index)
    assert found.loc[["mu", "cov", "noise"], "r_hat"].max() < 1.1


@pytest.mark.once
def test_too_few_factors_warn():
    with pytest.warns(mm.FitWarning, match="All 12 factors"):
        mm.sample(specify(low_rank(200, 40, n_clusters=1, rank=15), 1), draws=20, tune=20, **QUIET)


@pytest.mark.once
def test_a_wide_table_never_has_a_matrix_of_columns_by_columns(tmp_path):
    p = 2500
    table = mm.ampute(low_rank(30, p, n_clusters=1, rank=2), 0.2, random_seed=0)
    mm.sample(specify(TABLE, 1), draws=2, tune=2, chains=1, **QUIET).idata  # noqa: B018
    model = specify(table, 1, n_factors=2)
    tracemalloc.start()
    fit, posterior = (
        mm.fit_em(model, max_iter=200),
        mm.sample(model, draws=8, tune=5, chains=2, **QUIET),
    )
    texts, params = (
        (repr(fit), repr(posterior.diagnose()), fit.impute(), posterior.simulate(3)),
        fit.params,
    )
    assert "cov" not in posterior.idata["posterior"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * p * p
    assert "cov" in texts[1]
    loadings, noise = params["loadings"].values[0, :3], params["noise"].values[0, :3]
    for cov in (params["cov"][0, :3, :3], fit.covariances([0, 1, 2])[0]):
        np.testing.assert_allclose(cov, loadings @ loadings.T + np.diag(noise))
    assert posterior.covariances([0, 7]).shape == (2, 8, 1, 2, 2)
    with pytest.raises(mm.DataError, match="use factor_mixture"):
        mm.specify(table, n_components=1)


@pytest.mark.parametrize("rank", [0, 9, 1.5])
def test_a_bad_rank_is_refused(rank):
    with pytest.raises(ValueError, match="n_factors"):
        specify(TABLE, n_factors=rank)
