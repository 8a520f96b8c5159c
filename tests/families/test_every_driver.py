"""The t and factor families, through each way in and out."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mixmodels as mm
from mixmodels.cli import main
from mixmodels.sklearn import GaussianMixture
from tests.example_tables import low_rank

QUIET = {"progressbar": False, "random_seed": 0}
TRUTH = pd.DataFrame(low_rank(240, 6, n_clusters=2, rank=1, apart=3), columns=list("abcdef"))
TABLE = mm.ampute(TRUTH, 0.15, random_seed=0)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize(
        ("name", "own"), [("student_t_mixture", {"nu": 8}), ("factor_mixture", {"n_factors": 1})]
    ),
]


def assert_accurate(filled):
    """The noise is 0.5, and the columns' own spread is several times that."""
    assert np.sqrt(np.mean((np.asarray(filled) - TRUTH.values)[TABLE.isna()] ** 2)) < 0.8


def test_fits_are_saved_with_their_options_and_plotted(name, own, tmp_path):
    model = getattr(mm, name)(TABLE, n_components=2, **own)
    fit = mm.fit_em(model, method="map", n_init=3, random_seed=0)
    posterior = mm.sample(model, draws=50, tune=20, chains=2, init=fit, **QUIET)
    for each in (fit, posterior):
        each.save(tmp_path / "fit.nc")
        loaded = mm.load(tmp_path / "fit.nc")
        xr.testing.assert_equal(loaded.covariances(), each.covariances())
        pd.testing.assert_frame_equal(loaded.impute(), each.impute())
        assert_accurate(loaded.impute())
        assert loaded.impute_multiple(m=2, random_seed=0)[1].notna().all(axis=None)
        assert len(mm.plots.pairs(loaded, columns=["a", "b"]).axes) == 3
        assert mm.plots.cell(loaded, TABLE["a"].isna().idxmax(), "a").lines
    assert mm.load(tmp_path / "fit.nc").idata["posterior"].equals(posterior.idata["posterior"])


@pytest.mark.once
def test_sticks_find_the_clusters(name, own):
    model = mm.specify(TABLE, name, n_components=8, prior=mm.StickBreakingPrior(), **own)
    posterior = mm.sample(model, draws=200, tune=600, chains=2, **QUIET)
    assert (posterior.summary()["weight"] > 0.1).sum().item() == 2
    assert_accurate(posterior.impute())


@pytest.mark.once
def test_dask_gives_the_same_estimate_and_samples(name, own):
    parts = dd.from_pandas(TABLE, npartitions=3)
    local = mm.fit_em(mm.specify(TABLE, name, n_components=2, **own), n_init=3, random_seed=0)
    spread = mm.fit_em(mm.specify(parts, name, n_components=2, **own), init=local, max_iter=30)
    assert spread.loglik == pytest.approx(local.loglik, abs=1e-3)
    posterior = mm.sample(
        mm.specify(parts, name, n_components=2), draws=20, tune=10, chains=1, **QUIET
    )
    assert_accurate(posterior.impute().compute())


@pytest.mark.once
def test_interval_cells_are_filled(name, own):
    table = TABLE.assign(
        a=TABLE["a"].clip(upper=(limit := TRUTH["a"].quantile(0.8))),
        flag=TRUTH["b"] > TRUTH["b"].median(),
    )
    table = mm.ampute(table.astype({"flag": "boolean"}), 0.2, columns=["flag"], random_seed=1)
    model = mm.specify(
        table, name, n_components=2, ordinal="flag", censored={"a": (None, limit)}, **own
    )
    posterior = mm.sample(model, draws=60, tune=60, chains=2, **QUIET)
    filled = posterior.impute()
    assert (filled["a"][table["a"] == limit] > limit).all()
    assert (filled["flag"] == (TRUTH["b"] > TRUTH["b"].median()))[
        table["flag"].isna()
    ].mean() > 0.85
    assert np.isfinite(posterior.log_density(table[:5])).all()


@pytest.mark.once
def test_scikit_learn_and_the_command(name, own, tmp_path):
    fitted = GaussianMixture(2, model=name, n_init=3, random_state=0, **own).fit(TABLE)
    same = mm.fit_em(mm.specify(TABLE, name, n_components=2, **own), n_init=3, random_seed=0)
    assert fitted.bic(TABLE) == pytest.approx(same.bic, abs=0.01)
    assert fitted.covariances_.shape == (2, 6, 6)
    TABLE.to_csv(source := tmp_path / "in.csv", index=False)
    flags = ["--model", name.removesuffix("_mixture"), "--components", "2", "--seed", "0"]
    assert main(["impute", str(source), "-o", str(tmp_path / "out.csv"), *flags]) == 0
    assert_accurate(pd.read_csv(tmp_path / "out.csv"))
