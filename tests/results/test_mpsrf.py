import numpy as np
import pytest
import xarray as xr

import mixmodels as mm


def from_the_definition(draws):
    m, n, _ = draws.shape
    within = np.mean([np.cov(chain.T) for chain in draws], axis=0)
    between_over_n = np.cov(draws.mean(1).T)
    return (n - 1) / n + (m + 1) / m * np.linalg.eigvals(
        np.linalg.solve(within, between_over_n)
    ).real.max()


@pytest.fixture
def draws():
    rng = np.random.default_rng(0)
    return (rng.normal(size=(3, 200, 5)) + rng.normal(0, 0.3, (3, 1, 5))) @ rng.normal(size=(5, 5))


def test_it_matches_its_definition(draws):
    assert mm.mpsrf(draws) == pytest.approx(from_the_definition(draws), rel=1e-10)


def test_redundant_entries_and_units_change_nothing(draws):
    simplex = np.concatenate([draws[..., :2], 1 - draws[..., :2].sum(-1, keepdims=True)], axis=-1)
    symmetric = 1e9 * draws[..., [[2, 3], [3, 4]]]
    dataset = xr.Dataset(
        {
            "weights": (("chain", "draw", "k"), simplex),
            "cov": (("chain", "draw", "i", "j"), symmetric),
            "constant": (("chain", "draw"), np.full((3, 200), 0.1)),
        }
    )
    assert mm.mpsrf(dataset) == pytest.approx(from_the_definition(draws), rel=1e-8)
    assert mm.mpsrf(dataset, var_names="weights") == pytest.approx(
        from_the_definition(draws[..., :2])
    )


def test_stuck_chains_and_too_few_draws_are_not_hidden(draws):
    draws[..., 0] = np.arange(3)[:, None]
    assert mm.mpsrf(draws) == np.inf
    with pytest.raises(ValueError, match="two chains"):
        mm.mpsrf(draws[:1])
    with pytest.raises(ValueError, match="more draws"):
        mm.mpsrf(draws[:, :2])
