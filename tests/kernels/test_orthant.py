"""Orthant probabilities and truncated moments, against closed forms, quadrature and sampling."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from mixmodels.kernels.orthant.moments import truncated_moments
from mixmodels.kernels.orthant.probabilities import MAX_DIMENSION, log_orthant

EPSILON = np.finfo(float).eps
# The stated errors of the log mass, mean and covariance, for a well-conditioned covariance.
STATED = {
    1: (1e-13, 1e-9, 1e-9),
    2: (1e-13, 1e-9, 1e-9),
    3: (1e-13, 1e-9, 1e-9),
    4: (1e-5, 1e-4, 1e-3),
    5: (1e-5, 1e-4, 1e-3),
    6: (1e-5, 1e-3, 3e-3),
    7: (1e-3, 3e-3, 3e-2),
    8: (1e-3, 3e-3, 3e-2),
}


def moments(means, cov):
    means = np.ascontiguousarray(means, dtype=float)
    count, size = means.shape
    out = (
        np.full(count, np.nan),
        np.full((count, size), np.nan),
        np.full((count, size, size), np.nan),
    )
    truncated_moments(means, np.ascontiguousarray(cov, dtype=float), *out)
    return out


def one_row(mean, cov):
    return [part[0] for part in moments([mean], cov)]


def errors(found, expected):
    """Relative errors of the mass (of its log, when that is large), mean and covariance."""
    units = np.sqrt(np.diag(expected[2]))
    return np.array(
        [
            abs(found[0] - expected[0]) / max(1, abs(expected[0])),
            np.abs(found[1] / expected[1] - 1).max(),
            np.abs((found[2] - expected[2]) / np.outer(units, units)).max(),
        ]
    )


def correlation(rng, size, smallest=1.0, n_small=1):
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    lengths = rng.uniform(0.2, 1.5, size)
    lengths[:n_small] *= smallest
    cov = axes * lengths @ axes.T
    cov = (cov + cov.T) / (2 * np.sqrt(np.outer(np.diag(cov), np.diag(cov))))
    np.fill_diagonal(cov, 1)
    return cov


def by_one_factor(mean, loadings):
    """With u = mean + loadings z + noise, the coordinates are independent given z."""
    factor, step = np.linspace(-60, 60, 6001, retstep=True)
    spread = np.sqrt(1 - loadings**2)
    limits = (mean + np.outer(factor, loadings)) / spread
    logs = stats.norm.logpdf(factor) + special.log_ndtr(limits).sum(axis=1)
    weights = special.softmax(logs)
    pull = np.sqrt(2 / np.pi) / special.erfcx(-limits / np.sqrt(2))
    given = spread * (limits + pull)
    first = weights @ given
    within = weights @ (spread**2 * (1 - pull * (limits + pull)))
    second = (given - first).T * weights @ (given - first) + np.diag(within)
    return special.logsumexp(logs) + np.log(step), first, second


def by_quadrature(mean, corr):
    """Adaptive Lobatto quadrature over the first coordinate, of results in one dimension fewer."""
    slope = corr[0, 1:]
    rest = corr[1:, 1:] - np.outer(slope, slope)

    def slices(x):
        logs, first, second = moments(mean[1:] + np.outer(x.ravel() - mean[0], slope), rest)
        return logs.reshape(x.shape) + stats.norm.logpdf(x - mean[0]), first, second

    legendre = np.polynomial.Legendre.basis(11)
    nodes = np.r_[-1, legendre.deriv().roots().real, 1]
    nodes, rule = (nodes + 1) / 2, 1 / (132 * legendre(nodes) ** 2)
    edges = np.r_[0, np.geomspace(1e-12, 1e4 * (1 + np.abs(mean).max()), 60)]
    for _ in range(60):
        start, width = edges[:-1, None], np.diff(edges)[:, None]
        x = start + width * nodes
        logs, first, second = slices(x)
        finer = slices(start + width * np.r_[nodes, 1 + nodes] / 2)[0]
        top = max(logs.max(), finer.max())
        weights = np.exp(logs - top) * width * rule
        halves = np.exp(finer - top) * width @ np.r_[rule, rule] / 2
        rough = np.abs(halves - weights.sum(axis=1)) > halves.sum() * EPSILON * (20 + abs(top))
        if not rough.any() or len(edges) > 400:
            break
        edges = np.sort(np.r_[edges, (start + width / 2)[rough, 0]])
    total = weights.sum()
    weights, values = weights.ravel() / total, np.c_[x.ravel(), first]
    centre = weights @ values
    cov = (values - centre).T * weights @ (values - centre)
    cov[1:, 1:] += np.tensordot(weights, second, 1)
    return top + np.log(total), centre, cov


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("smallest", [1, 1e-2, 1e-6])
def test_zero_means_give_the_arcsine_formulas(size, smallest):
    rng = np.random.default_rng(0)
    for _ in range(50):
        corr = correlation(rng, size, smallest)
        arcsines = np.arcsin(corr[np.triu_indices(size, 1)]).sum()
        expected = 0.5**size + arcsines / (2 ** (size - 1) * np.pi)
        assert_allclose(np.exp(one_row(np.zeros(size), corr)[0]), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("size", range(1, MAX_DIMENSION + 1))
@pytest.mark.parametrize("reach", [0.3, 2, 6])
def test_one_factor_integrals(size, reach):
    rng = np.random.default_rng(size)
    for _ in range(10):
        mean, loadings = reach * rng.normal(size=size), rng.uniform(-0.9, 0.9, size)
        corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
        found = errors(one_row(mean, corr), by_one_factor(mean, loadings))
        assert np.all(found < STATED[size]), found


def test_limits_and_correlations_that_are_exactly_zero_or_tied():
    for loadings in ([0, 0, 0], [0.5, 0.5, 0], [0.5, -0.5, 0.5]):
        loadings = np.array(loadings)
        corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
        for mean in itertools.product([-1, -0.25, 0, 0.25], repeat=3):
            found = errors(one_row(mean, corr), by_one_factor(np.array(mean), loadings))
            assert np.all(found < STATED[3]), (mean, found)


@pytest.mark.parametrize(("size", "n_small"), [(2, 1), (3, 1), (3, 2)])
@pytest.mark.parametrize("smallest", [1, 1e-2, 1e-6])
@pytest.mark.parametrize("reach", [1e-3, 1.5, 6, 50, 1000])
def test_quadrature_in_tails_and_near_singularity(size, n_small, smallest, reach):
    rng = np.random.default_rng(1)
    for _ in range(8):
        mean, corr = reach * rng.normal(size=size), correlation(rng, size, smallest, n_small)
        expected = by_quadrature(mean, corr)
        # Both sides carry the rounding of the correlations, and of the logs of their weights.
        inputs, logs = 10 * EPSILON / smallest, 100 * EPSILON * abs(expected[0])
        allowed = np.array([1e-13 * (1 + reach), 2e-9 + logs, 2e-9 + logs]) + inputs
        found = errors(one_row(mean, corr), expected)
        assert np.all(found < allowed), found


@pytest.mark.parametrize(("smallest", "allowed"), [(1, STATED[4]), (1e-6, (1e-2, 1e-2, 3e-2))])
def test_four_dimensions_against_quadrature(smallest, allowed):
    rng = np.random.default_rng(2)
    for _ in range(20):
        mean, corr = 2 * rng.normal(size=4), correlation(rng, 4, smallest)
        found = errors(one_row(mean, corr), by_quadrature(mean, corr))
        assert np.all(found < allowed), found


@pytest.mark.parametrize("size", range(1, MAX_DIMENSION + 1))
@pytest.mark.parametrize("rate", [1e4, 1e6])
@pytest.mark.parametrize("smallest", [1, 1e-3])
def test_far_tail_is_a_product_of_exponentials(size, rate, smallest):
    rng = np.random.default_rng(size)
    corr, rates = correlation(rng, size, smallest), rate * rng.uniform(0.5, 1, size)
    mean = -corr @ rates
    at_vertex = 0.5 * (mean @ rates - np.linalg.slogdet(2 * np.pi * corr)[1])
    expected = at_vertex - np.log(rates).sum(), 1 / rates, np.diag(rates**-2.0)
    # The limit ignores the curvature, and the weights carry the rounding of their logs.
    curvature = 10 * (np.abs(np.linalg.inv(corr)) / np.outer(rates, rates)).sum()
    allowed = np.array(STATED[size]) + curvature + 10 * EPSILON * abs(expected[0])
    allowed[0] = allowed[0] / abs(expected[0]) + 10 * EPSILON / smallest
    found = errors(one_row(mean, corr), expected)
    assert np.all(found < allowed), found


@pytest.mark.parametrize("size", [2, 3, 5, 8])
@pytest.mark.parametrize("smallest", [1, 1e-6])
def test_rejection_sampling(size, smallest):
    rng = np.random.default_rng(3)
    units = rng.uniform(0.1, 10, size)
    mean = units * rng.uniform(0, 1.5, size)
    cov = correlation(rng, size, smallest) * np.outer(units, units)
    log_mass, first, second = one_row(mean, cov)
    draws = rng.multivariate_normal(mean, cov, 300_000)
    inside = (draws > 0).all(axis=1)
    gaps = draws[inside] - first
    for sample in (inside - np.exp(log_mass), gaps, gaps[:, :, None] * gaps[:, None] - second):
        assert np.all(np.abs(sample.mean(axis=0)) < 4.5 * sample.std(axis=0) / len(sample) ** 0.5)


def test_bivariate_mass_matches_scipy():
    rng = np.random.default_rng(4)
    for _ in range(20):
        means, corr = rng.normal(size=(10, 2)), correlation(rng, 2, 0.1)
        expected = stats.multivariate_normal(cov=corr).cdf(means)
        assert_allclose(np.exp(moments(means, corr)[0]), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("size", range(1, MAX_DIMENSION + 1))
def test_extreme_inputs_give_valid_moments(size):
    rng = np.random.default_rng(5)
    for smallest, reach in itertools.product([1, 1e-3, 1e-6, 1e-10, 1e-15], [1e-4, 1, 30, 1e6]):
        corr = correlation(rng, size, smallest, rng.integers(1, max(size, 2)))
        means = reach * rng.normal(size=(100 if size < 4 else 8, size))
        log_mass, first, second = moments(means, corr)
        assert np.all(np.isfinite(log_mass) & (log_mass <= 0))
        assert np.all(np.isfinite(first) & (first > 0))
        assert_array_equal(second, second.transpose(0, 2, 1))
        spectrum = np.linalg.eigvalsh(second)
        assert np.all(spectrum[:, 0] >= -1e-14 * spectrum[:, -1])


@pytest.mark.parametrize("size", range(MAX_DIMENSION + 1))
def test_mass_alone_agrees_and_rows_are_independent(size):
    rng = np.random.default_rng(6)
    root = rng.normal(size=(size, size))
    means, cov = 5 * rng.normal(size=(20, size)), root @ root.T
    together = moments(means, cov)
    alone = np.full(len(means), np.nan)
    log_orthant(means, cov, alone)
    assert_allclose(alone, together[0], rtol=1e-13, equal_nan=False)
    for part, reversed_part in zip(together, moments(means[::-1], cov), strict=True):
        assert_array_equal(part, reversed_part[::-1])


def test_no_dimensions_have_mass_one():
    assert_array_equal(moments(np.empty((3, 0)), np.empty((0, 0)))[0], 0)


@pytest.mark.parametrize("size", range(1, 6))
def test_a_missing_mean_is_not_hidden(size):
    corr = correlation(np.random.default_rng(7), size)
    for column, other in itertools.product(range(size), [-20.0, 1.0]):
        mean = np.where(np.arange(size) == column, np.nan, other)
        assert np.isnan(one_row(mean, corr)[0])


def test_too_many_dimensions_are_refused():
    with pytest.raises(ValueError, match=f"limited to {MAX_DIMENSION} dimensions"):
        one_row(np.zeros(MAX_DIMENSION + 1), np.eye(MAX_DIMENSION + 1))
