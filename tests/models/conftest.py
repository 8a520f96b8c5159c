import pytest


@pytest.fixture(autouse=True)
def all_graphs_are_uncompiled(uncompiled_graphs):
    """Every test in this folder uses that fixture."""
