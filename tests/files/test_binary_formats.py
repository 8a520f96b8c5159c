"""Workbooks and Parquet files keep everything except their gaps."""

import datetime
import io
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mixmodels.errors import DataError
from mixmodels.files import limits, read_table


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def edited(content, replacements):
    """A workbook with XML that openpyxl does not write itself."""
    with (
        zipfile.ZipFile(io.BytesIO(content)) as source,
        zipfile.ZipFile(result := io.BytesIO(), "w") as target,
    ):
        for name in source.namelist():
            part = source.read(name)
            for old, new in replacements.items():
                part = part.replace(old.encode(), new.encode())
            target.writestr(name, part)
    return result.getvalue()


def parquet(table):
    pq.write_table(table, content := io.BytesIO())
    return content.getvalue()


def test_a_workbook_keeps_its_other_sheets_and_cells(load, tmp_path):
    day = datetime.datetime(2024, 1, 31)
    rows = [["Survey"], [], [None, "day", "x", "g"], [None, None, "kg"], [None, day, 1.234, "a<b"]]
    rows += [[None, day, "#DIV/0!"], [None, day, "2,5", "c"]]
    table = load(workbook(Cover=[["About"]], Data=rows), "in.xlsx")
    np.testing.assert_array_equal(table.frame["x"], [1.234, np.nan, 2.5])
    assert table.frame["day"][0] == "2024-01-31"
    assert "--sheet Cover" in table.notes[0]
    table.write(table.frame.ffill(), tmp_path / "out.xlsx")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    rows[5] = rows[4]
    assert list(book["Data"].values) == [(*row, *[None] * (4 - len(row))) for row in rows]
    assert book["Cover"]["A1"].value == "About"


def test_formulas_and_their_results_survive(load, tmp_path):
    content = edited(
        workbook(Data=[["x", "y"], [0, 77], [4, 88]]),
        {
            't="n"><v>77</v>': 't="e"><f t="shared" ref="B2:B3" si="0">8/A2</f><v>#DIV/0!</v>',
            "<v>88</v>": '<f t="shared" si="0"/><v>2</v>',
        },
    )
    table = load(content, "in.xlsx")
    table.write(table.frame.fillna(3), tmp_path / "out.xlsx")
    assert read_table(tmp_path / "out.xlsx")["y"].tolist() == [3, 2]
    assert openpyxl.load_workbook(tmp_path / "out.xlsx").active["B3"].value == "=8/A3"


def test_a_formula_without_a_result_is_not_a_gap(load):
    with pytest.raises(DataError, match=r"Line 4 has '=SUM"):
        load(workbook(Data=[["x", "y"], [1, 2], [3, 4], [5, "=SUM(B2:B3)"]]), "in.xlsx")


def test_text_that_starts_with_an_equals_sign_stays_text(load, tmp_path):
    start = load("=x,n\n=1+1,1\n,2\n")
    start.write(start.frame, tmp_path / "start.xlsx")
    table = load((tmp_path / "start.xlsx").read_bytes(), "in.xlsx")
    table.write(table.frame.ffill(), tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    assert [cell.value for cell in cells] == ["=x", "=1+1", "=1+1"]
    assert {cell.data_type for cell in cells} == {"s"}


def test_a_gap_in_a_row_that_the_sheet_omits(load, tmp_path):
    table = load(workbook(Data=[["x"], [1], [], [3]]), "in.xlsx")
    table.write(table.frame.fillna(2), tmp_path / "out.xlsx")
    assert read_table(tmp_path / "out.xlsx")["x"].tolist() == [1, 2, 3]


def test_choosing_a_sheet(load):
    content = workbook(A=[["a"], [1]], B=[["b"], [2]])
    assert [load(content, sheet=s).frame.columns[0] for s in (None, "B", 2, "2")] == list("abbb")
    with pytest.raises(DataError, match="Choose from 'A', 'B'"):
        load(content, sheet="C")


def test_text_that_a_sheet_cannot_hold(load, tmp_path):
    table = load("g,n\na\x1bb,1\n")
    with pytest.raises(DataError, match="Row 2 of column 'g'"):
        table.write(table.frame, tmp_path / "out.xlsx")


def test_parquet_keeps_its_schema(load, tmp_path):
    columns = {
        "small": pa.array([1, None], pa.int8()),
        "long": pa.array([2**60 + 1, None]),
        "single": pa.array([0.1, np.nan], pa.float32()),
        "money": pa.array([Decimal("1.10"), None]),
        "level": pa.array(["a", None]).dictionary_encode(),
        "ok": pa.array([True, None]),
        "day": pa.array([datetime.date(2024, 1, 31), None]),
        "list": pa.array([[1], None]),
    }
    table = load(parquet(pa.table(columns)), "in.parquet")
    assert table.frame["long"][0] == 2**60 + 1
    filled = table.frame.ffill().assign(long=table.frame["long"], list=table.frame["list"])
    table.write(filled, tmp_path / "out.parquet")
    written = pq.read_table(tmp_path / "out.parquet")
    assert written.schema == pq.read_schema(tmp_path / "in.parquet")
    first, second = written.to_pylist()
    assert first["long"] == 2**60 + 1
    assert second == first | {"long": None, "list": None}


def test_parquet_keeps_a_pandas_index_and_widens_integers_for_fractions(load, tmp_path):
    frame = pd.DataFrame({"n": pd.array([1, None, -999], "Int64")}, index=["a", "b", "c"])
    table = load(frame.to_parquet(), "in.parquet", na=["-999"])
    table.write(table.frame.fillna(1.5), tmp_path / "out.parquet")
    assert pd.read_parquet(tmp_path / "out.parquet").to_dict() == {
        "n": {"a": 1, "b": 1.5, "c": 1.5}
    }


@pytest.mark.parametrize(
    ("name", "limit"), [("in.xlsx", "MAX_WORKBOOK_CELLS"), ("in.parquet", "MAX_CELLS")]
)
def test_damaged_and_oversized_files(load, monkeypatch, name, limit):
    is_workbook = name.endswith("xlsx")
    content = workbook(A=[["x"], [1], [2]]) if is_workbook else parquet(pa.table({"x": [1, 2]}))
    for damaged in (content[:-40], b"x,y\n1,2\n"):
        with pytest.raises(DataError, match="damaged"):
            load(damaged, name)
    for exceeded in (limit, "MAX_UNPACKED_BYTES"):
        with monkeypatch.context() as patch, pytest.raises(DataError, match="the limit is 1"):
            patch.setattr(limits, exceeded, 1)
            load(content, name)
