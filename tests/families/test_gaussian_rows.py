"""The row kernels against row-by-row SciPy, on correlated and partly missing rows."""

import numba
import numpy as np
import pytest
from scipy import special, stats

from mixmodels.families.gaussian import rows as gaussian_rows
from mixmodels.families.gaussian import runs as gaussian_runs
from mixmodels.families.gaussian.conditionals import GaussianState
from mixmodels.kernels import lanes
from mixmodels.kernels.records import Latents, Predictions
from mixmodels.tables.kinds import Cells
from mixmodels.tables.patterns import group_rows, ungroup


def problem(n, p, k, rate, seed=0):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(k, p, p))
    cov = roots @ roots.swapaxes(1, 2) / p + 0.1 * np.eye(p)
    log_levels = np.log(rng.dirichlet(np.ones(3), k).T.copy())
    state = GaussianState(
        np.log(rng.dirichlet(np.ones(k) * 5)),
        log_levels,
        np.ones(1),
        rng.normal(size=(k, p)),
        cov,
        np.eye(p),
    )
    values = np.where(rng.random((n, p)) < rate, np.nan, rng.normal(size=(n, p)))
    return group_rows(Cells.plain(values, rng.integers(-1, 3, (n, 1))))[0], state


def by_hand(row, code, state):
    """The log density, the responsibilities, and each component's conditional moments."""
    o, m = ~np.isnan(row), np.isnan(row)
    scores, means, covs = state.log_weights + (code >= 0) * state.log_levels[code], [], []
    for k, (mu, cov) in enumerate(zip(state.mu, state.cov, strict=True)):
        if o.any():
            scores[k] += stats.multivariate_normal.logpdf(row[o], mu[o], cov[np.ix_(o, o)])
        gain = np.linalg.solve(cov[np.ix_(o, o)], cov[o]).T
        means.append(mu + gain @ (row - mu)[o])
        covs.append((cov - gain @ cov[o]) * np.outer(m, m))
    return special.logsumexp(scores), special.softmax(scores), np.array(means), np.array(covs)


@pytest.mark.parametrize(
    "shape",
    [
        (40, 1, 1, 0.3),
        (150, 3, 2, 0.0),
        (400, 4, 5, 0.15),
        (70, 5, 11, 0.5),
        (20, 70, 3, 0.3),
        (330, 2, 9, 0.3),
    ],
)
@pytest.mark.parametrize("kernels", [gaussian_rows, gaussian_runs])
def test_statistics_and_predictions_match_scipy(shape, kernels):
    rows, state = problem(*shape)
    (n, p), k, values = rows.values.shape, len(state.mu), ungroup(rows).values
    answers = [by_hand(row, code, state) for row, (code,) in zip(values, rows.codes, strict=True)]
    log_density, weights, means, covs = map(np.array, zip(*answers, strict=True))
    gaps = means - state.mu

    found = kernels.expected_statistics(rows, state)
    assert found.loglik[0] == pytest.approx(log_density.sum(), rel=1e-11)
    scatter = np.einsum("nk,nkij->kij", weights, covs + gaps[..., None] * gaps[..., None, :])
    np.testing.assert_allclose(found.count, weights.sum(0), atol=1e-9)
    np.testing.assert_allclose(found.total, np.einsum("nk,nki->ki", weights, gaps), atol=1e-9)
    np.testing.assert_allclose(found.scatter, scatter, atol=1e-9)
    np.testing.assert_allclose(found.level_counts, (rows.codes == [0, 1, 2]).T @ weights, atol=1e-9)

    out = Predictions(np.zeros(n), np.zeros((n, k)), np.zeros((n, p)))
    gaussian_rows.predict_rows(rows, state, np.tile([-np.inf, np.inf], (p, 1)), out)
    np.testing.assert_allclose(out.log_density, log_density, atol=1e-9)
    np.testing.assert_allclose(out.responsibilities, weights, atol=1e-10)
    missing = np.isnan(values)
    np.testing.assert_allclose(
        out.means[missing], np.einsum("nk,nki->ni", weights, means)[missing], atol=1e-9
    )


@pytest.mark.parametrize("k", [3, 10])
@pytest.mark.parametrize("kernels", [gaussian_rows, gaussian_runs])
def test_draws_follow_the_conditional_mixture(k, kernels):
    n, row = 40_000, np.array([0.4, np.nan, -0.7, np.nan, np.nan])
    _, state = problem(1, 5, k, 0.0)
    rows, _ = group_rows(Cells.plain(np.tile(row, (n, 1)), np.ones((n, 1))))
    latents = Latents(np.zeros(n, np.int32), np.zeros((n, 5)), np.zeros((n, 0)), rows.codes)
    found = kernels.draw_rows(rows, state, latents, np.random.default_rng(0))
    log_density, weights, means, covs = by_hand(row, 1, state)
    assert found.loglik[0] == pytest.approx(n * log_density)
    assert stats.chisquare(found.count, n * weights).pvalue > 1e-3
    assert (latents.completed[:, [0, 2]] == row[[0, 2]]).all()

    best, m = weights.argmax(), np.isnan(row)
    chosen = latents.completed[latents.labels == best]
    whitened = np.linalg.solve(
        np.linalg.cholesky(covs[best][np.ix_(m, m)]), (chosen - means[best])[:, m].T
    )
    np.testing.assert_allclose(whitened.mean(1), 0, atol=4 / np.sqrt(len(chosen)))
    np.testing.assert_allclose(np.cov(whitened), np.eye(3), atol=5 * np.sqrt(2 / len(chosen)))
    np.testing.assert_allclose(
        found.scatter[best], (chosen - state.mu[best]).T @ (chosen - state.mu[best])
    )


def test_vector_exp_and_log_are_accurate_to_rounding():
    @numba.njit
    def both(negative, positive):
        for i in range(len(negative) // lanes.WIDTH):
            lanes.store(negative, i, lanes.exp(lanes.load(negative, i)))
            lanes.store(positive, i, lanes.log(lanes.load(positive, i)))

    negative = np.append(-np.geomspace(1e-12, 299, 3997), [0.0, -400.0, -np.inf])
    positive = np.append(np.geomspace(1e-300, 1e300, 2000), np.linspace(0.5, 2, 2000))
    exps, logs = negative.copy(), positive.copy()
    both(exps, logs)
    np.testing.assert_allclose(exps, np.exp(negative), rtol=1e-15, atol=1e-170)
    np.testing.assert_allclose(logs, np.log(positive), rtol=1e-15)
