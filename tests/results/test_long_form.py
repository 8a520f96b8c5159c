"""Table 0 of the long form has a gap wherever a cell was imputed, or mice discards that cell."""

import io
import subprocess

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import mixmodels as mm
from benchmarks.field.peers import has_mice

N_ROWS, LIMIT = 200, 10.0


def measurements():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N_ROWS)
    y = (LIMIT + x + rng.normal(0, 0.5, N_ROWS)).round(2)
    y[:10] = np.nan
    return pd.DataFrame({"x": x, "y": y})


TRUTH = measurements()
IS_CENSORED = TRUTH["y"] <= LIMIT
NUMBERS = TRUTH.assign(y=TRUTH["y"].clip(lower=LIMIT))
TEXT = TRUTH.assign(y=TRUTH["y"].map(str, na_action="ignore").mask(IS_CENSORED, f"<{LIMIT}"))
AT_LIMIT = {"y": (LIMIT, None)}
CASES = {
    "numbers": (NUMBERS, AT_LIMIT),
    "nullable": (NUMBERS.convert_dtypes(), AT_LIMIT),
    "repeated index": (NUMBERS.set_axis([7] * N_ROWS), AT_LIMIT),
    "text": (TEXT, ["y"]),
    "categories": (TEXT.astype({"y": "category"}), ["y"]),
    "polars": (pl.from_pandas(TEXT), ["y"]),
}


def from_a_fit(table, censored, **options):
    fit = mm.fit_em(mm.specify(table, n_components=1, censored=censored, **options))
    return fit.impute_multiple(m=3, random_seed=0)


def regression(table):
    return smf.ols("y ~ x", table).fit()


def assert_only_measured_cells_come_first(tables):
    long = tables.to_long()
    assert long["y"].dtype.kind == "f"
    first = long[long[".imp"] == 0]
    np.testing.assert_array_equal(first["y"].astype(float), TRUTH["y"].mask(IS_CENSORED))
    np.testing.assert_array_equal(first["x"], TRUTH["x"])


@pytest.mark.parametrize("name", CASES)
def test_a_fits_censored_cells_are_gaps_in_table_0(name):
    assert_only_measured_cells_come_first(from_a_fit(*CASES[name]))


@pytest.mark.parametrize("name", ["numbers", "text"])
def test_the_default_imputers_censored_cells_are_gaps_in_table_0(name, short_chains):
    table, censored = CASES[name]
    tables = mm.impute_multiple(table, m=2, censored=censored, random_seed=0)
    assert_only_measured_cells_come_first(tables)
    assert_only_measured_cells_come_first(tables[:1])


def test_columns_that_are_carried_through_stay_whole():
    carried = {
        "band": ["<5", "5", None, ">5"] * (N_ROWS // 4),
        "day": pd.date_range("2020-01-01", periods=N_ROWS),
        "arrays": [np.arange(2)] * N_ROWS,
        "lists": pd.array([[1, 2]] * N_ROWS, pd.ArrowDtype(pa.list_(pa.int64()))),
        "key": 2**60 + np.arange(N_ROWS),
    }
    table = NUMBERS.assign(**carried)
    long = from_a_fit(table, AT_LIMIT, columns=["x", "y"]).to_long()
    for stacked in (long, mm.Imputations.from_long(long).to_long()):
        pd.testing.assert_frame_equal(stacked[list(carried)][:N_ROWS], table[list(carried)])


@pytest.mark.parametrize("name", ["numbers", "text"])
def test_a_long_form_with_limits_in_table_0_is_read(name):
    table, censored = CASES[name]
    tables = from_a_fit(table, censored)
    original = table.assign(**{".imp": 0, ".id": np.arange(1, N_ROWS + 1)})
    text = pd.concat([original, tables.to_long(include_original=False)]).to_csv(index=False)
    again = mm.Imputations.from_long(pd.read_csv(io.StringIO(text), float_precision="round_trip"))
    pd.testing.assert_frame_equal(again.pool(regression), tables.pool(regression))
    assert_only_measured_cells_come_first(again)


@pytest.mark.once
def test_mice_pools_the_imputations_of_censored_cells(tmp_path):
    if not has_mice():
        pytest.skip("it needs R's mice, which .ci/run installs")
    script = """
    imp <- mice::as.mids(read.csv("long.csv"))
    cat(summary(mice::pool(with(imp, lm(y ~ x))))$estimate)
    """
    for name in ("numbers", "text"):
        tables = from_a_fit(*CASES[name])
        tables.to_long().to_csv(tmp_path / "long.csv", index=False, na_rep="NA")
        printed = subprocess.check_output(["Rscript", "-e", script], cwd=tmp_path, text=True)
        estimates = np.array(printed.split(), float)
        np.testing.assert_allclose(estimates, tables.pool(regression)["estimate"], rtol=1e-6)
