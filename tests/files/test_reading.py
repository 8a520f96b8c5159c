"""Text files, as people save them, read as the clean table or stop with a remedy."""

import argparse
import codecs
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mixmodels.errors import DataError, DataWarning
from mixmodels.files import (
    ReadOptions,
    add_read_flags,
    limits,
    read_options,
    read_table,
)

ROOT = Path(__file__).parents[3]
CLEAN = "site,depth,mass\nCafé,1.5,1200\nNone,,3400\nCafé,2.25,560\n"
EXPECTED = pd.DataFrame(
    {"site": ["Café", "None", "Café"], "depth": [1.5, np.nan, 2.25], "mass": [1200, 3400, 560]}
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "separate accent": CLEAN.replace("é", "e\u0301", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "no last line end": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",,", ",NA,").replace(",", "   ").replace("\n", " \n "),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "decimal commas": EUROPEAN,
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u202f200"),
    "thousands apostrophes": CLEAN.replace("1200", "1'200"),
    "full-width digits": CLEAN.replace("560", "\uff15\uff16\uff10"),
    "exponent": CLEAN.replace("1200", "+1.2E3"),
    "spaces": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace("Café", ' "Café" '),
    "title": "Survey, spring\n\n" + CLEAN,
    "padded title": "Survey,,\nRows,3,\n,,\n" + CLEAN,
    "comments": "# Exported today\n# By: me\n" + CLEAN,
    "group names": ",Measured,\n" + CLEAN,
    "units": CLEAN.replace("mass\n", "mass\n,m,(kg)\n"),
    "no units": CLEAN.replace("mass\n", "mass\n,-,-\n"),
    "empty rows": CLEAN.replace("None", "\n,,\n  \nNone") + ",,\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "footnote": CLEAN + "\nSource: a survey\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_table_and_writes_back_unchanged(load, tmp_path, form):
    table = load(FORMS[form])
    assert_frame_equal(table.frame, EXPECTED)
    table.write(table.frame, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == (tmp_path / "in.csv").read_bytes()


@pytest.mark.parametrize(
    ("form", "note"),
    [("cp1252", "cp1252"), ("title", "Line 3"), ("units", "Line 2"), ("empty rows", "4 empty")],
)
def test_guesses_are_noted_and_warned_of(load, tmp_path, form, note):
    assert note in load(FORMS[form]).notes[0]
    with pytest.warns(DataWarning, match=note):
        read_table(tmp_path / "in.csv")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "path", sorted((ROOT / "mixmodels" / "datasets").glob("*.csv")), ids=lambda path: path.stem
)
def test_public_tables_read_as_in_pandas(path):
    assert_frame_equal(read_table(path), pd.read_csv(path), check_dtype=False)


@pytest.mark.parametrize(
    ("codec", "word"), [("cp1251", "Москва и область"), ("cp932", "東京都のデータです")]
)
def test_other_code_pages_are_guessed(load, codec, word):
    assert load(f"city,n\n{word},1\n".encode(codec)).frame["city"][0] == word


@pytest.mark.parametrize("gap", ["", "NA", "NaN", "n/a", ".", "?", "#DIV/0!", "#N/A", '""'])
def test_missing_cells(load, gap):
    frame = load(f"x,word,n\n1,a,5\n{gap},{gap},6\n3,b,7\n").frame
    assert frame.isna().sum().tolist() == [1, 1, 0]
    assert frame["x"].dtype == float


def test_extra_codes_match_by_value_and_by_text(load):
    frame = load("x,y\n-999.0,a\n2,unknown\nlost,a\n", na=[-999, "unknown", "lost"]).frame
    assert frame.isna().to_numpy().tolist() == [[True, False], [False, True], [True, False]]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("1.234 2.345 3.456", [1.234, 2.345, 3.456]),
        ("1 2 3 1000", [1, 2, 3, 1000]),
        ("1 1 1 3", [1, 1, 1, 3]),
        ("007 012 130", ["007", "012", "130"]),
        ("9007199254740993 1", [9007199254740993, 1]),
        ("1001 1002 1003 A17", ["1001", "1002", "1003", "A17"]),
        ("None Mild None Na", ["None", "Mild", "None", "Na"]),
        ("Part Total Part Total", ["Part", "Total", "Part", "Total"]),
        ("good poor good average", ["good", "poor", "good", "average"]),
        ("TRUE false True", [True, False, True]),
        ('5" "a,""b""" c', ['5"', 'a,"b"', "c"]),
        ('"two\nlines" c', ["two\nlines", "c"]),
        ("2024-01-31 2024-02-01", ["2024-01-31", "2024-02-01"]),
    ],
)
def test_ordinary_columns_read_with_no_fuss(load, cells, expected):
    table = load("id,n\n" + "".join(f"{c},{i * i}\n" for i, c in enumerate(cells.split(" "))))
    assert table.frame["id"].tolist() == expected
    assert table.notes == []


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ('"","x","y"\n"1",1.5,2\n"2",2.5,NA\n', ["", "x", "y"]),
        ('"x" "y"\n"1" 1.5 2\n"2" 2.5 3\n', ["", "x", "y"]),
        (",x\na,1\nb,2\n", ["", "x"]),
        ("x,x,\n1,2,3\n4,5,6\n", ["x", "x", ""]),
        ("0,1\n1.5,2\n3,4\n", ["0", "1"]),
        ("country,2019,2020\nPeru,1,2\nChad,3,4\n", ["country", "2019", "2020"]),
        ("city\nNew York\nSan Jose\n", ["city"]),
        ("a,b\nx;y,1\nz;w,2\n", ["a", "b"]),
    ],
)
def test_names_survive(load, content, names):
    frame = load(content).frame
    assert list(frame.columns) == names
    assert len(frame) == 2


def test_one_column_may_have_decimal_commas_and_empty_lines(load):
    np.testing.assert_array_equal(load("x\n1,5\n\n2,25\n\n").frame["x"], [1.5, np.nan, 2.25])


def test_long_integers_with_gaps_stay_text(load):
    assert load("a,b\n12345678901234567891,1\n,2\n").frame["a"][0] == "12345678901234567891"


@pytest.mark.parametrize(
    ("cells", "note"),
    [("5%,6%,7%", "with a unit"), ("male,Male,male,male", "'male' and 'Male'")],
)
def test_doubtful_text_is_noted(load, cells, note):
    assert note in load("x,n\n" + "".join(f"{cell},0\n" for cell in cells.split(","))).notes[0]


STRAY = "x,y\n1.5,1\n2.5,2\noops,3\n4.5,4\n"
SUMS = "x,y\n1,5\n2,7\n4,6\n7,18\n"


@pytest.mark.parametrize(
    ("content", "message", "remedy", "first_column"),
    [
        ("x;y\n1.234;1\n", r"Line 2.*--decimal \. \(decimal='\.'\)", {"decimal": "."}, [1.234]),
        ("x;y\n1.234;1\n", "--decimal ,", {"decimal": ","}, [1234]),
        ('x,y\n"1,234",1\n', "Line 2 has '1,234'", {"thousands": ","}, [1234]),
        (STRAY, r"Line 4 has 'oops'.*--na oops", {"na": "oops"}, [1.5, 2.5, np.nan, 4.5]),
        (STRAY, r"--skip 4 \(skip=\[4\]\)", {"skip": 4}, [1.5, 2.5, 4.5]),
        (STRAY, "--text x", {"text": "x"}, ["1.5", "2.5", "oops", "4.5"]),
        ("x\nlost\n1\n2\n", "Line 2 has 'lost'", {"skip": 2}, [1, 2]),
        ("x,g\n1,a\n2,b\n3,Total\n", "Line 4.*totals", {"skip": 4}, [1, 2]),
        ("x,g\n1,a\n2,b\n9,Total\n", "--text g", {"text": "g"}, [1, 2, 9]),
        ("x,g\n1,a\n3,b\n2,Mean\n", "Line 4.*totals", {"skip": 4}, [1, 3]),
        (SUMS, "Line 5.*totals", {"skip": 5}, [1, 2, 4]),
        ("1.5,2\n3,4\n", "--header 0", {"header": 0}, [1.5, 3]),
        ("1.5,2\n3,4\n", "--header 1", {"header": 1}, [3]),
        ('x,y\n1,"a\nb"\n2\n3,c\n', "Line 4 has 1 cell", {"skip": 4}, [1, 3]),
        ("x,y\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 cell", {"skip": 3}, [1, 6]),
        (b"x,y\n1,\xc3\xa9\n2,\xe9\n", "Line 3.*--encoding", {"encoding": "cp1252"}, [1, 2]),
    ],
)
def test_the_remedy_in_a_message_works(load, content, message, remedy, first_column):
    with pytest.raises(DataError, match=message):
        load(content)
    np.testing.assert_equal(load(content, **remedy).frame.iloc[:, 0].tolist(), first_column)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (" \n,,\n", {}, "empty"),
        ("x,y\n", {}, "no rows"),
        (bytes(range(256)), {}, "binary"),
        (b"\x1f\x8b\x08", {}, "gzip"),
        ('[{"x": 1}]', {}, "JSON"),
        ('x,y\n1,"a\n2,b\n', {}, "Line 2 opens a quote"),
        ('x,y\n1,"a\n2,"b"\n', {}, "Line 2 opens a quote"),
        ("x;y\n1,5;1\n2,5;2\n3.5;3\n", {}, "Line 4 has '3.5'"),
        (CLEAN, {"text": "size"}, "no column"),
        (CLEAN, {"header": 9}, "past the end"),
        (CLEAN, {"skip": 9}, "No row"),
        (CLEAN, {"sheet": "A"}, "does not apply"),
        (CLEAN, {"encoding": "klingon"}, "--encoding"),
        (CLEAN, {"delimiter": "ab"}, "--delimiter"),
        (CLEAN, {"decimal": ",", "thousands": ","}, "--thousands"),
    ],
)
def test_unusable_input(load, content, options, message):
    with pytest.raises(DataError, match=message):
        load(content, **options)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(DataError, match="folder"):
        read_table(tmp_path)
    with pytest.raises(DataError, match=r"absent\.csv: There is no such file"):
        read_table(tmp_path / "absent.csv")


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_CELLS", "MAX_COLUMNS"])
def test_limits(load, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(DataError, match="the limit is 2"):
        load(CLEAN)


def test_flags():
    parser = argparse.ArgumentParser()
    add_read_flags(parser)
    assert read_options(parser.parse_args([])) == ReadOptions()
    flags = ["--na", "-999", "--na", "x", "--delimiter", "tab", "--skip", "7"]
    expected = ReadOptions(na=["-999", "x"], delimiter="\t", skip=[7])
    assert read_options(parser.parse_args(flags)) == expected


def test_importing_loads_no_reader():
    code = "import sys, mixmodels.files; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert not {"openpyxl", "pyarrow", "charset_normalizer"} & set(loaded)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["возраст", "доход"]),
        ("cp1251", ["Город", "Цена", "Площадь"]),
        ("gbk", ["年龄", "收入", "城市", "性别"]),
        ("cp949", ["나이", "소득", "도시"]),
    ],
)
def test_short_files_in_code_pages(load, encoding, names):
    text = ",".join(names) + "\n" + (",".join("1" * len(names)) + "\n") * 3
    assert list(load(text.encode(encoding)).frame) == names
