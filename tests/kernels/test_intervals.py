"""The kernels for interval cells, against SciPy and against rejection sampling."""

import numpy as np
import pytest
from scipy import special, stats

from mixmodels.kernels.compiler import kernel
from mixmodels.kernels.intervals import paths, sweep
from mixmodels.kernels.intervals.truncation import (
    BUFFER_SIZE,
    LOG_MASS,
    LOWER,
    POINT,
    SHARE,
    UPPER,
    measure,
    set_log_masses,
    set_points,
    set_shares,
)
from mixmodels.kernels.records import Predictions
from mixmodels.tables.kinds import Cells
from mixmodels.tables.patterns import group_rows
from tests.generative import z_limit

INF = np.inf
SHARES = np.array([1e-9, 1e-3, 0.1, 0.4, 0.5, 0.8, 0.999, 1 - 1e-7])


@kernel
def there_and_back(buffer, two_sided):
    count = len(buffer) // BUFFER_SIZE
    measure(buffer, count, two_sided)
    set_log_masses(buffer, count)
    set_points(buffer, count)
    set_shares(buffer, count)


def truncate(lower, upper):
    buffer = np.zeros((BUFFER_SIZE, 8))
    buffer[LOWER], buffer[UPPER], buffer[SHARE] = lower, upper, SHARES
    there_and_back(buffer, bool(np.isfinite(upper - lower)))
    return buffer[LOG_MASS, 0], buffer[POINT], buffer[SHARE]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "ends",
    [
        (-INF, INF),
        (-INF, 0),
        (-INF, 9),
        (-1, 2),
        (0.3, 0.31),
        (-40, 50),
        (5, INF),
        (12, 13),
        (30, INF),
        (30, 30.01),
        (30, 45),
        (35.9, INF),
        (37, INF),
        (100, 100.02),
        (3e3, INF),
    ],
)
def test_masses_and_quantiles_far_into_the_tails(ends, sign):
    lower, upper = np.sort(sign * np.array(ends, float))
    near, far = -ends[0], -ends[1]
    log_mass = special.log_ndtr(near) + np.log(
        -np.expm1(special.log_ndtr(far) - special.log_ndtr(near))
    )
    found, points, shares = truncate(lower, upper)
    tolerance = 1e-9 if ends[0] < 36 else 2e-3
    assert found == pytest.approx(log_mass, abs=tolerance)
    assert ((lower <= points) & (points <= upper)).all()
    np.testing.assert_allclose(stats.truncnorm.cdf(points, lower, upper), SHARES, atol=tolerance)
    np.testing.assert_allclose(shares, SHARES, atol=1e-8)


# Plain columns with two gaps, then cells that are measured, missing, one-sided and two-sided.
VALUES = np.array([np.nan, 0.3, np.nan, -0.2, np.nan, np.nan, np.nan, np.nan])
LIMITS = np.array([[-INF, INF]] * 5 + [[0.2, INF], [-0.8, 0.9], [-INF, 0.4]])


def problem(n_components, n_rows):
    rng = np.random.default_rng(n_components)
    roots = rng.normal(size=(n_components, 8, 8))
    cov, mu = (
        roots @ roots.swapaxes(1, 2) / 8 + 0.05 * np.eye(8),
        rng.normal(0, 0.5, (n_components, 8)),
    )
    log_weights = np.log(rng.dirichlet(np.full(n_components, 5.0)))
    values, limits = np.tile(VALUES, (n_rows + 1, 1)), np.tile(LIMITS, (n_rows + 1, 1, 1))
    values[-1, 3], limits[-1, 3:5] = np.nan, (0, 1)  # so that these two columns are not plain
    rows, order = group_rows(
        Cells.plain(values, np.zeros((n_rows + 1, 0), np.int32))._replace(limits=limits)
    )
    assert (order == np.arange(n_rows + 1)).all()
    ordered = mu.take(rows.order, 1), cov.take(rows.order, 1).take(rows.order, 2)
    return rows, paths.Normals(log_weights, np.zeros((0, n_components)), *ordered), mu, cov


def by_rejection(log_weights, mu, cov, count=300_000):
    """Labels and rows from the row's conditional, and its log density with that one's error."""
    rng, o = np.random.default_rng(0), ~np.isnan(VALUES)
    densities = np.exp(log_weights) * [
        stats.multivariate_normal.pdf(VALUES[o], m[o], c[np.ix_(o, o)])
        for m, c in zip(mu, cov, strict=True)
    ]
    labels, rows = rng.choice(len(mu), count, p=densities / densities.sum()), np.empty((count, 8))
    for k in range(len(mu)):
        free = rng.multivariate_normal(mu[k], cov[k], (labels == k).sum())
        rows[labels == k] = free + (VALUES[o] - free[:, o]) @ np.linalg.solve(
            cov[k][np.ix_(o, o)], cov[k][o]
        )
    kept = ((LIMITS[:, 0] < rows) & (rows < LIMITS[:, 1])).all(1)
    return labels[kept], rows[kept], np.log(densities.sum() * kept.mean()), kept.sum() ** -0.5


@pytest.mark.parametrize("n_components", [1, 3, 11])
def test_sweeps_and_densities_match_rejection_sampling(n_components):
    count, rng = 20_000, np.random.default_rng(1)
    rows, normals, mu, cov = problem(n_components, count)
    labels, completed = np.full(count + 1, -1, np.int32), np.zeros((count + 1, 8))
    for _ in range(20):
        sweep.draw_rows(
            rows, normals, labels, completed, np.zeros((0, 0)), np.zeros((0, 0, 2)), rng
        )
    assert (completed[:-1, [1, 3]] == VALUES[[1, 3]]).all()
    assert ((LIMITS[:, 0] <= completed) & (completed <= LIMITS[:, 1])).all()
    *expected, log_density, error = by_rejection(normals.log_weights, mu, cov)

    def features(labels, rows):
        latent = rows[:, np.isnan(VALUES)]
        one, two = np.tril_indices(latent.shape[1])
        return np.hstack(
            [labels[:, None] == np.arange(1, n_components), latent, latent[:, one] * latent[:, two]]
        )

    one, two = features(labels[:-1], completed[:-1]), features(*expected)
    scores = (one.mean(0) - two.mean(0)) / np.sqrt(one.var(0) / len(one) + two.var(0) / len(two))
    assert np.abs(scores).max() < z_limit(len(scores))

    shares = stats.qmc.Sobol(8, seed=0).random(8192)
    out = Predictions(np.zeros(2), np.zeros((2, n_components)), np.zeros((2, 8)))
    paths.average_paths(problem(n_components, 1)[0], normals, shares, special.ndtri(shares), out)
    assert out.log_density[0] == pytest.approx(log_density, abs=4 * error)
    np.testing.assert_allclose(
        out.responsibilities[0], np.bincount(expected[0]) / len(two), atol=2 * error
    )
