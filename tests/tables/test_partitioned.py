"""Lazy answers keep every row once, however Dask's optimiser rearranges the partitions."""

import datetime

import dask
import dask.dataframe as dd
import pandas as pd
import pytest

import mixmodels as mm
from tests.example_tables import clusters

PREPARATIONS = {
    "selection": lambda table: table,
    "filter": lambda table: table[table["x"] > 10],
    "empty partitions": lambda table: table[table["x"] > 51],
    "astype": lambda table: table.astype({"x": "float32"}),
    "rename": lambda table: table.rename(columns={"x": "a"}).rename(columns={"a": "x"}),
    "concat": lambda table: dd.concat([table, table]),
}


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def fit():
    return mm.fit_em(mm.specify(clusters(), n_components=2), random_seed=0)


def selected_from_files(folder, n_files, **options):
    """Few of the files' columns, so that Dask reads several files as one partition."""
    wide = clusters().assign(**{f"unused_{number}": 0.0 for number in range(9)})
    dd.from_pandas(wide, npartitions=n_files).to_parquet(folder)
    return dd.read_parquet(folder, **options)[["x", "y", "z"]]


@pytest.mark.parametrize("preparation", PREPARATIONS)
@pytest.mark.parametrize(
    ("n_files", "options"),
    [(2, {}), (5, {"calculate_divisions": True}), (5, {"filesystem": "arrow"})],
    ids=["two files", "known divisions", "arrow reader"],
)
def test_answers_on_parquet_files_equal_those_in_memory(
    fit, tmp_path, preparation, n_files, options
):
    lazy = PREPARATIONS[preparation](selected_from_files(tmp_path, n_files, **options))
    frame = lazy.compute()
    filled = fit.impute(lazy)
    assert len(filled) == len(frame)
    pd.testing.assert_frame_equal(filled.compute(), fit.impute(frame))
    pd.testing.assert_series_equal(fit.log_density(lazy).compute(), fit.log_density(frame))


def test_a_fit_to_merged_partitions_draws_the_same_in_parts_as_in_whole(tmp_path):
    lazy = PREPARATIONS["filter"](selected_from_files(tmp_path, 4))
    fit = mm.fit_em(mm.specify(lazy, n_components=1), n_init=1, random_seed=0)
    (drawn,) = fit.impute_multiple(m=1, random_seed=0)
    whole = drawn.compute()
    pd.testing.assert_index_equal(whole.index, lazy.compute().index)
    parts = [drawn.partitions[number].compute() for number in range(drawn.npartitions)]
    pd.testing.assert_frame_equal(pd.concat(parts), whole)


def test_objects_are_not_turned_into_text(fit):
    day = datetime.date(2024, 1, 31)
    with dask.config.set({"dataframe.convert-string": False}):
        lazy = dd.from_pandas(clusters().assign(day=day), npartitions=2)
    assert set(fit.impute(lazy).compute()["day"]) == {day}
