"""Output keeps the input's form, or converts it, and never damages a file."""

import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from mixmodels.errors import DataError
from mixmodels.files import check_output, open_table, read_table
from mixmodels.files.atomic import replace_atomically


def test_only_filled_cells_change(load, tmp_path):
    form = 'Title\r\n\r\nx;n;ok;g\r\nkg;;;\r\n1,50; 7;TRUE;"é"\r\n{}\r\n2,0; ?;TRUE;"b"\r\n'
    table = load(form.format("NA; ;;").encode("utf-16"))
    table.frame.iloc[1] = [1.23456789, 8.0, False, "é"]
    table.frame.iloc[0, 0] = 99.0
    table.write(table.frame, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == form.format('1,235; 8;FALSE;"é"').encode("utf-16")


@pytest.mark.parametrize(("offset", "scale"), [(0, 1e-12), (0, 1e12), (1e9, 1e-3), (0, 1)])
def test_rounding_keeps_the_spread(load, tmp_path, offset, scale):
    values = offset + scale * np.array([1.1, 2.3, 0.4, 1.23456789])
    table = load("x\n" + "".join(f"{value}\n" for value in values[:3]) + "NA\n")
    table.write(pd.DataFrame({"x": values}), tmp_path / "out.csv")
    assert abs(read_table(tmp_path / "out.csv")["x"][3] - values[3]) < scale / 100


@pytest.mark.parametrize("source", ["csv", "tsv", "xlsx", "parquet"])
@pytest.mark.parametrize("target", ["csv", "tsv", "xlsx", "parquet"])
def test_every_conversion(load, tmp_path, source, target):
    start = load("x,n,ok,g,zip\n1.5,1,true,=1+1,007\n,,,,012\n2.5,3,false,b,130\n", "start.txt")
    start.write(start.frame, tmp_path / f"in.{source}")
    table = open_table(tmp_path / f"in.{source}")
    assert_frame_equal(table.frame, start.frame)
    filled = table.frame.ffill()
    table.write(filled, tmp_path / f"out.{target}")
    assert_frame_equal(read_table(tmp_path / f"out.{target}"), filled, check_dtype=False)


def test_repeated_names_are_numbered_for_parquet(load, tmp_path):
    table = load("x,x,x.1\n1,2,3\n")
    table.write(table.frame, tmp_path / "out.parquet")
    assert list(pd.read_parquet(tmp_path / "out.parquet")) == ["x", "x.2", "x.1"]


def test_a_filled_table_must_keep_its_shape(load, tmp_path):
    table = load("x,y\n1,2\n3,\n")
    with pytest.raises(DataError, match="shape"):
        table.write(table.frame.dropna(), tmp_path / "out.csv")


def test_check_output(tmp_path):
    source = tmp_path / "in.csv"
    source.touch()
    (tmp_path / "soft.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    for name in ("in.csv", "soft.csv", "hard.csv"):
        with pytest.raises(DataError, match="is the input"):
            check_output(source, tmp_path / name, overwrite=False)
        check_output(source, tmp_path / name, overwrite=True)
    for name, message in [("no/out.csv", "not exist"), ("out.pdf", "format"), (".", "folder")]:
        with pytest.raises(DataError, match=message):
            check_output(source, tmp_path / name, overwrite=True)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(DataError, match="disk full"), replace_atomically(path) as temporary:
        temporary.write_text("half")
        raise OSError("disk full")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_permissions_are_normal_or_kept(tmp_path):
    (tmp_path / "normal").touch()
    (tmp_path / "private").touch(0o600)
    for name in ("new", "private"):
        with replace_atomically(tmp_path / name) as temporary:
            temporary.write_text("x")
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "normal").stat().st_mode
    assert (tmp_path / "private").stat().st_mode & 0o777 == 0o600


ROWS = st.lists(
    st.tuples(
        st.integers(-(10**6), 10**6),
        st.none() | st.integers(-(10**8), 10**8).map(lambda cents: cents / 100),
        st.sampled_from([None, "café", "a, b", "c;d", 'say "hi"', "two\nlines", "None", "=A1"]),
        st.sampled_from([None, True, False]),
    ),
    max_size=8,
)
DIALECTS = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "delimiter": st.sampled_from(",;\t|"),
        "line_end": st.sampled_from(["\n", "\r\n", "\r"]),
        "marks": st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0")]),
        "gap": st.sampled_from(["", "NA", "n/a", ".", "?", "#N/A"]),
        "pad": st.sampled_from(["", " "]),
        **dict.fromkeys(["quote_all", "title", "units", "empty_row"], st.booleans()),
    }
)
NAMES = ["count", "mass", "label", "passed"]


def lines_of(rows, dialect):
    """The cells of each line of the file, as they are spelled."""
    marks = str.maketrans(dict(zip(".,", dialect["marks"], strict=True)))

    def spell(value):
        if type(value) in (int, float):
            text = format(value, ",.2f" if isinstance(value, float) else ",").translate(marks)
        else:
            text = dialect["gap"] if value is None else str(value)
        if dialect["quote_all"] or set(text) & {dialect["delimiter"], '"', "\n"}:
            text = '"' + text.replace('"', '""') + '"'
        return dialect["pad"] + text

    lines = [["Field survey"], []] * dialect["title"] + [NAMES]
    lines += [["", "kg", "", ""]] * dialect["units"] + rows[:1] + [[]] * dialect["empty_row"]
    return [[spell(value) for value in line] for line in lines + rows[1:]]


@pytest.mark.once
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(rows=ROWS, dialect=DIALECTS)
def test_any_dialect_reads_clean_and_keeps_observed_text(tmp_path_factory, rows, dialect):
    rows = [(1, 0.25, "plain", True), *rows]
    lines = lines_of(rows, dialect)
    end, delimiter = dialect["line_end"], dialect["delimiter"]
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    text = "".join(delimiter.join(line) + end for line in lines)
    path.write_bytes(text.encode(dialect["encoding"]))
    clean = pd.DataFrame(rows, columns=NAMES).astype({"passed": "boolean"})

    table = open_table(path)
    assert_frame_equal(table.frame, clean, check_exact=True)

    fills = dict(zip(NAMES, rows[0], strict=True))
    table.write(table.frame.fillna(fills), path)
    assert_frame_equal(open_table(path).frame, clean.fillna(fills), check_exact=True)
    # With the gaps taken out, the pieces of the input follow one another in the output.
    written, start = path.read_bytes().decode(dialect["encoding"]), 0
    for piece in marked_text(rows, dialect).split("\0"):
        start = written.find(piece, start)
        assert start >= 0
        start += len(piece)
    assert start == len(written)


def marked_text(rows, dialect):
    """The file's text with NUL in place of each missing cell."""
    lines = lines_of(rows, dialect | {"gap": "\0"})
    cells = [["\0" if "\0" in cell else cell for cell in line] for line in lines]
    return "".join(dialect["delimiter"].join(line) + dialect["line_end"] for line in cells)
