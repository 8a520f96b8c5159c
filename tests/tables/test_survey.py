"""Columns get the right kind, and bad input an error that names the cause."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import mixmodels as mm
from mixmodels.tables.detection import detect_kind
from tests.example_tables import ROWS, TABLES, clusters

pytestmark = pytest.mark.filterwarnings("error")

TABLE = clusters().assign(word=["a", "b"] * (ROWS // 2))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame(), "empty"),
        (TABLE[:0], "empty: it has 0 rows"),
        ([], "empty"),
        (pd.DataFrame({"name": list("abcdefg")}), "no numeric column.*'name'"),
        (TABLE.replace(TABLE.loc[5, "x"], -np.inf), "'x' holds an infinite value in row 5"),
        (TABLE.assign(x=[-1.7e308, 1.7e308] * 30), "'x'.*too large"),
        (TABLE.assign(x=TABLE["x"] * 1e-200), "'x'.*too small"),
        (TABLE.assign(x=pd.Series([10**400, 1] * 30, dtype=object)), "'x'.*too large"),
        (TABLE.assign(x=[1e120, *TABLE["x"][1:] - 30]), "'x'.*too large"),
        (np.zeros((2, 2, 2)), "3 dimensions"),
        (np.float64(1), "0 dimensions"),
        ([[1, 2], [3]], "differ in length"),
        ({"a": [1, 2], "b": [3]}, "differ in length"),
        ("table.csv", "mm.read_table"),
        (Path("table.csv"), "mm.read_table"),
        (None, "NoneType is not a table"),
        (sparse.eye(3), "not a table"),
        (pl.LazyFrame({"a": [1]}), "LazyFrame is not a table"),
        (np.eye(3, 10_001) + 2, "10001 columns.*limit is 10000"),
    ],
)
@pytest.mark.parametrize("call", [mm.impute, lambda data: mm.specify(data, n_components=1)])
def test_bad_table(call, data, message):
    with pytest.raises(mm.DataError, match=message):
        call(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": 61}, r"more components \(61\) than rows \(60\)"),
        ({"columns": ["x", "w"]}, "columns= names 'w'"),
        ({"columns": ["x", "word"]}, "'word' cannot be modelled"),
        ({"categorical": "w"}, "categorical= names 'w'"),
        ({"categorical": "lists"}, "'lists' holds nested values"),
        ({"model": "class_conditional", "target": "w"}, "target= names 'w'"),
        ({"model": "class_conditional", "target": "same"}, "'same' has only one class"),
        ({"model": "cluster_weighted", "inputs": ["word"]}, "inputs= names 'word'"),
    ],
)
def test_bad_options(options, message):
    table = TABLE.assign(same="a", lists=[[1]] * ROWS)
    with warnings.catch_warnings(), pytest.raises(mm.DataError, match=message):
        warnings.filterwarnings("ignore", "The model leaves out")
        mm.specify(table, **{"n_components": 2} | options)


@pytest.mark.parametrize(
    "call",
    [
        lambda table, **options: mm.specify(table, n_components=1, **options),
        lambda table, **options: mm.select(
            table, n_components=[1, 2], covariance="VVV", n_init=1, progressbar=False, **options
        ),
    ],
    ids=["specify", "select"],
)
def test_columns_that_are_not_numeric_are_left_out_with_one_warning(call):
    table = TABLE[["x", "y", "word"]].assign(sick=np.arange(ROWS) % 3 == 0)
    with pytest.warns(mm.DataWarning, match=r"\['word', 'sick'\].*categorical=.*columns=") as notes:
        call(table)
    assert len(notes) == 1
    with pytest.warns(mm.DataWarning, match=r"\['sick'\]"):
        call(table, categorical="word")
    call(table, categorical=["word", "sick"])
    call(table, columns=["x", "y"])


def test_too_many_levels():
    table = pd.DataFrame({"x": np.arange(1001.0), "code": np.arange(1001)})
    with pytest.raises(mm.DataError, match="'code' has 1001 levels"):
        mm.specify(table, n_components=1, categorical="code")


def test_a_tuple_may_be_one_name():
    model = mm.specify(TABLES["column MultiIndex"](), n_components=1, columns=("a", 1))
    assert list(mm.fit_em(model).left_out) == [("a", 0), ("a", 2)]


@pytest.mark.parametrize(
    "rows",
    [
        [[1.5, "a"], [2.5, "a"], [None, "a"], [3.5, "a"]],
        [[1.5, "a"], [2.5, "a"], [np.nan, "a"], [3.5, "a"]],
        [{"x": 1.5, "k": "a"}, {"x": 2.5, "k": "a"}, {"k": "a"}, {"x": 3.5, "k": "a"}],
        np.array([(1.5, "a"), (2.5, "a"), (np.nan, "a"), (3.5, "a")], [("x", "f8"), ("k", "U1")]),
    ],
    ids=["None", "NaN", "dicts", "structured"],
)
def test_rows_of_mixed_cells_keep_their_numbers(rows):
    with pytest.warns(mm.DataWarning, match="not numeric"):
        filled = mm.fit_em(mm.specify(rows, n_components=1)).impute()
    assert np.asarray(filled)[2].tolist() == [pytest.approx(2.5), "a"]


@pytest.mark.parametrize(
    ("label", "cells", "kind"),
    [
        ("smoker", [0, 1, None, 1], "categorical"),
        ("rating", [1, 2, 3, 2], "numeric"),
        ("acid", [1, 2, 3, 4], "numeric"),
        ("userId", [1, 2, 3, 4], "an identifier"),
        ("Unnamed: 0", [0, 1, 2, 3], "an identifier"),
        ("site_id", [1, 2, 3] * 10, "categorical"),
        ("day", ["1/2/2020", "3 Feb 2020"] * 2, "dates or times"),
        ("size", [*map(str, range(20)), "big"], "numbers mixed with text such as 'big'"),
        ("size", [*range(20), "big"], "numbers mixed with text such as 'big'"),
        ("size", [f"{i / 2}" for i in range(20)] * 3, "numbers stored as text"),
        ("zip", ["01234", "01235"] * 3, "categorical"),
    ],
)
def test_kinds(label, cells, kind):
    assert detect_kind(label, pd.Series(cells)) == kind


@pytest.mark.filterwarnings("error")
def test_columns_that_meet_in_a_few_rows_are_not_called_apart():
    table = np.random.default_rng(0).normal(size=(1_000_000, 2))
    table[0::2, 0] = table[1::2, 1] = np.nan
    with pytest.warns(mm.DataWarning, match="never observed together"):
        mm.specify(table, n_components=1)
    table[1::400_000] = 1.0
    mm.specify(table, n_components=1)
