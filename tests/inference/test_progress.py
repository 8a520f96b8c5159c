"""Bars are redrawn in terminals and notebooks, and seldom in logs."""

import io
import itertools
import sys
from types import SimpleNamespace

import pytest

import mixmodels as mm
from mixmodels.inference.progress import progress_bar
from tests.example_tables import clusters

STEPS = 1000


@pytest.fixture(autouse=True)
def slow_work(monkeypatch):
    """A second passes whenever a bar looks at the clock."""
    monkeypatch.setattr("tqdm.std.time", itertools.count().__next__)
    monkeypatch.setattr("tqdm.std.tqdm.monitor_interval", 0)


def count_redrawings(monkeypatch, is_terminal=False):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    with progress_bar("Fitting", STEPS, "sweep", True) as bar:
        for _ in range(STEPS):
            bar.update()
    return stream.getvalue().count("Fitting")


def test_a_log_gets_a_line_every_few_minutes(monkeypatch):
    assert 1 <= count_redrawings(monkeypatch) <= 5


def test_a_terminal_gets_a_moving_bar(monkeypatch):
    assert count_redrawings(monkeypatch, is_terminal=True) > STEPS / 2


def test_a_notebook_gets_a_moving_bar(monkeypatch):
    shell = SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    assert count_redrawings(monkeypatch) > STEPS / 2


@pytest.mark.filterwarnings("ignore::mixmodels.FitWarning")
def test_short_sampling_and_selection_leave_a_log_empty(capsys):
    mm.sample(mm.specify(clusters(), n_components=2), draws=5, tune=5, chains=1, random_seed=0)
    mm.select(clusters(), n_components=[1, 2], covariance="VVV", random_seed=0)
    logged = capsys.readouterr().err
    assert "Sampling" not in logged
    assert "Fitting" not in logged
