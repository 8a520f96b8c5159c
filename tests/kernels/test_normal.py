"""The scalar normal functions, against SciPy and quadrature."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from mixmodels.kernels.normal import cdf, draw_above, inverse_mills, log_cdf, positive_part

POINTS = np.concatenate([-np.logspace(-8, 150, 800), np.linspace(-37, 37, 1481)])
# Rounding x * x / 2 costs this much in exp(-x * x / 2), here and in SciPy alike.
ROUNDING = 2e-15 * (1 + np.clip(POINTS, -40, 40) ** 2)


@numba.njit
def evaluate(x):
    return cdf(x), log_cdf(x), inverse_mills(x), *positive_part(x)


@numba.njit
def draws(lower, size, rng):
    out = np.empty(size)
    for index in range(size):
        out[index] = draw_above(lower, rng)
    return out


@pytest.fixture(scope="module")
def values():
    return np.array([evaluate(x) for x in POINTS]).T


def test_cdf(values):
    expected = special.ndtr(POINTS)
    assert np.all(np.abs(values[0] - expected) <= ROUNDING * expected)


@pytest.mark.parametrize("column", [1, 3])
def test_log_cdf(values, column):
    error = np.abs(values[column] / special.log_ndtr(POINTS) - 1)
    assert np.all(error <= np.where(POINTS < 0, 2e-15, ROUNDING))


def test_inverse_mills(values):
    error = np.abs(values[2] * special.erfcx(-POINTS / np.sqrt(2)) / np.sqrt(2 / np.pi) - 1)
    assert np.all(error <= np.where(POINTS < 0, 2e-15, ROUNDING))


def test_infinite_arguments():
    assert evaluate(-np.inf)[:3] == (0, -np.inf, np.inf)
    assert evaluate(np.inf)[:3] == (1, 0, 0)


@pytest.mark.parametrize("mean", [-1e12, -1e6, -300.0, -20.0, -4.0, -0.5, 0.0, 1.0, 6.0])
def test_truncated_mean_and_variance(mean):
    unit = 1 / max(1, -mean)

    def integral(function):
        def integrand(t):
            return function(t * unit) * np.exp(t * unit * (mean - t * unit / 2))

        return integrate.quad(integrand, 0, 60, epsabs=0, epsrel=1e-13)[0]

    mass = integral(lambda u: 1)
    first = integral(lambda u: u) / mass
    second = integral(lambda u: (u - first) ** 2) / mass
    assert_allclose(evaluate(mean)[4:], [first, second], rtol=1e-13)


@pytest.mark.parametrize("lower", [-np.inf, -3.0, -0.41, -0.39, 0.0, 1.5, 8.0, 1e4])
def test_draws_follow_the_truncated_normal(lower):
    sample = draws(lower, 100_000, np.random.default_rng(0))
    assert sample.min() >= lower
    survival = np.exp(special.log_ndtr(-sample) - special.log_ndtr(-lower))
    assert stats.kstest(survival, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("lower", [1e200, np.inf, np.nan])
def test_draws_end_at_extreme_limits(lower):
    np.testing.assert_array_equal(draws(lower, 3, np.random.default_rng(0)), lower)
