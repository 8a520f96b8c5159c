"""Cells are hidden where, and as often as, the rule says."""

import numpy as np
import pandas as pd
import pytest

import mixmodels as mm
from tests.example_tables import TABLES, as_frame, assert_identical, assert_same_cells

ROWS = 4000
FULL = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 4)), columns=list("abcd"))
FULL["name"] = "n"


def test_completely_at_random():
    holed = mm.ampute(FULL, 0.2, random_seed=1)
    # Four binomial standard errors.
    np.testing.assert_allclose(holed.isna().mean(), [0.2] * 4 + [0], atol=4 * 0.4 / ROWS**0.5)
    assert_identical(holed.fillna(FULL), FULL)
    assert_identical(holed, mm.ampute(FULL, 0.2, random_seed=1))


@pytest.mark.parametrize("column", ["b", "a", "name"], ids=["MAR", "MNAR", "text"])
def test_a_rule_for_rows(column):
    holed = mm.ampute(FULL, lambda table: table["a"] > 0, columns=column)
    assert holed[column].isna().equals(FULL["a"] > 0)
    assert holed.drop(columns=column).notna().all(axis=None)


def test_a_rule_for_cells_is_matched_by_name():
    rule = FULL[["b", "a"]] > 1
    assert mm.ampute(FULL, rule).isna().equals(rule.reindex(columns=FULL.columns, fill_value=False))


def test_a_rate_for_each_column():
    holed = mm.ampute(FULL, {"b": 1.0, "a": 0.0, "name": 1.0})
    assert holed.isna().mean().tolist() == [0, 1, 0, 0, 1]


def test_each_row_keeps_a_number():
    assert (mm.ampute(FULL, 1.0).iloc[:, :4].count(axis=1) == 1).all()


def test_together():
    holed = mm.ampute(FULL, 0.5, together=True, random_seed=0)
    assert set(holed.iloc[:, :4].count(axis=1)) == {0, 4}


@pytest.mark.parametrize("kind", TABLES)
def test_any_table_keeps_its_type_and_other_cells(kind):
    table = TABLES[kind]()
    holed = mm.ampute(table, 0.3, random_seed=0)
    assert type(holed) is type(table)
    before, after = as_frame(table), as_frame(holed)
    assert after.isna().to_numpy().sum() > before.isna().to_numpy().sum()
    for (_, old), (_, new) in zip(before.items(), after.items(), strict=True):
        assert_same_cells(old, new, new.notna())
    assert_identical(table, TABLES[kind]())


@pytest.mark.parametrize("rate", [-0.1, 20, np.nan, [0.1, 0.2], "half", {"a": 2}])
def test_bad_rate(rate):
    with pytest.raises(mm.DataError, match="probability between 0 and 1"):
        mm.ampute(FULL, rate)


def test_bad_columns():
    with pytest.raises(mm.DataError, match="names 'e'"):
        mm.ampute(FULL, columns="e")
    with pytest.raises(mm.DataError, match="no numeric column"):
        mm.ampute(FULL[["name"]])


def test_holes_do_not_depend_on_data_from_the_same_seed():
    table = np.random.default_rng(3).random((ROWS, 2))
    hidden = table[np.isnan(mm.ampute(table, 0.2, random_seed=3))]
    assert hidden.mean() == pytest.approx(0.5, abs=4 / np.sqrt(12 * len(hidden)))
