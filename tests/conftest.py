import gc
import signal
import sys

import pytest


def pytest_configure():
    # A background job inherits a deaf ear to Ctrl-C, on which the tests of it would hang.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_runtest_setup(item):
    if item.get_closest_marker("once") and sys.version_info >= (3, 12):
        pytest.skip("it does not test PyMC, so one Python is enough")


@pytest.fixture(scope="module", autouse=True)
def spare_the_collector():
    """Numba and PyMC leave millions of lasting objects, which every full collection would visit."""
    gc.freeze()


@pytest.fixture
def short_chains(monkeypatch):
    """For tests of what the default imputer does with a table, and not of its accuracy."""
    monkeypatch.setattr("mixmodels.imputation.named._MOST_SWEEPS", 40)
    monkeypatch.setattr("mixmodels.imputation.budget._ALL_SWEEPS", 270)
