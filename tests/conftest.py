import gc

import pytest


@pytest.fixture(scope="module", autouse=True)
def spare_the_collector():
    """Numba and PyMC leave millions of lasting objects, which every full collection would visit."""
    gc.freeze()


@pytest.fixture
def short_chains(monkeypatch):
    """For tests of what the default imputer does with a table, and not of its accuracy."""
    monkeypatch.setattr("mixmodels.imputation.named._MOST_SWEEPS", 40)
    monkeypatch.setattr("mixmodels.imputation.plan._ALL_SWEEPS", 270)
