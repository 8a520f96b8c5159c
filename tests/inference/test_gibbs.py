import numpy as np
import pandas as pd
import pytest

import mixmodels as mm
from mixmodels.inference import gibbs
from mixmodels.results.fit import fitted_of

FAITHFUL = mm.ampute(mm.datasets.load("faithful"), random_seed=0)


@pytest.mark.parametrize("copies", [1, 40])
@pytest.mark.parametrize("model", ["gaussian_mixture", "cluster_weighted", "skew_normal_mixture"])
@pytest.mark.filterwarnings("ignore:All . components")
def test_a_seed_gives_the_same_draws_on_any_number_of_cores(model, copies):
    table = pd.concat([FAITHFUL] * copies)
    specification = mm.specify(table, model, n_components=2)
    options = {"draws": 4, "tune": 3, "thin": 1, "chains": 2, "progressbar": False}
    if copies > 1 and model == "skew_normal_mixture":  # the other cases cover the search
        options["init"] = table["waiting"] > 67
    one, two, other = (
        fitted_of(mm.sample(specification, cores=cores, random_seed=seed, **options)).draws
        for cores, seed in ((1, 0), (2, 0), (2, 1))
    )
    np.testing.assert_array_equal(one.hidden.cells, two.hidden.cells)
    np.testing.assert_array_equal(one.params["log_weights"], two.params["log_weights"])
    assert not np.isin(one.hidden.cells, other.hidden.cells).any()
    assert not np.isin(one.hidden.cells[0], one.hidden.cells[1]).any()


def test_an_interruption_keeps_the_draws_so_far(monkeypatch):
    specification = mm.specify(FAITHFUL, n_components=2)
    options = {"draws": 3000, "tune": 10, "chains": 2, "progressbar": False, "random_seed": 0}
    whole, advance = mm.sample(specification, **options), gibbs.Chain.advance

    def interrupted(chain, slots):
        if slots[-1] > 2990:
            raise KeyboardInterrupt
        advance(chain, slots)

    monkeypatch.setattr(gibbs.Chain, "advance", interrupted)
    with pytest.warns(mm.FitWarning, match="interrupted"):
        part = mm.sample(specification, **options)
    count = part.idata["posterior"].sizes["draw"]
    assert 0 < count < 3000
    kept, full = (fitted_of(each).draws.hidden.cells for each in (part, whole))
    np.testing.assert_array_equal(kept, full[:, :count])


def test_without_stored_latents_the_answers_are_the_same(monkeypatch):
    specification = mm.specify(FAITHFUL, n_components=2)
    options = {"draws": 300, "progressbar": False, "random_seed": 0}
    stored = mm.sample(specification, **options)
    monkeypatch.setattr("mixmodels.inference.dataset._PROBE_ROWS", 100)
    monkeypatch.setattr("mixmodels.fitting.STORED_VALUES", 0)
    monkeypatch.setattr("mixmodels.results.fitted.STORED_VALUES", 0)
    lean = mm.sample(specification, **options)
    assert set(lean.idata["posterior"]) == {"weights", "mu", "cov", "B"}
    pd.testing.assert_frame_equal(lean.impute(), stored.impute())
    pd.testing.assert_frame_equal(lean.predict_proba(), stored.predict_proba())
    assert lean.diagnose().converged


def test_tied_values_do_not_freeze_the_covariance():
    """A duplicated column puts every plain draw below the floor."""
    x, y = np.random.default_rng(0).normal(size=(2, 200))
    fit = mm.sample(
        mm.specify(np.column_stack([x, x, y]), n_components=1), progressbar=False, random_seed=0
    )
    variance = fit.idata["posterior"]["cov"].to_numpy()[..., 0, 2, 2]
    assert variance.mean() == pytest.approx(y.var(), rel=0.05)
    assert variance.std(1).min() > 0.7 * y.var() * np.sqrt(2 / 200)
