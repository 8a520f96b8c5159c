"""Parquet's INT96 timestamps keep their range and their digits."""

import io
import struct
from datetime import date, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mixmodels import cli
from mixmodels.errors import DataError
from mixmodels.files import read_table
from tests.example_tables import ROWS, clusters

MOMENTS = [datetime(9999, 12, 31, 23, 59, 59, 999_999), datetime(1, 1, 1), datetime(2024, 1, 31, 8)]
FAR = pa.array([*MOMENTS, None], pa.timestamp("us"))
FINE = pa.array([1_700_000_000_123_456_789, 1, 0, None], pa.timestamp("ns"))
JULIAN_DAY_BEFORE_YEAR_1 = 1_721_425


def int96_file(columns):
    """With no Arrow schema, as from Spark, and with each value's bytes in plain view."""
    options = {"store_schema": False, "compression": "none", "use_dictionary": False}
    content = io.BytesIO()
    pq.write_table(pa.table(columns), content, use_deprecated_int96_timestamps=True, **options)
    return content.getvalue()


def with_time_of_day(day, nanoseconds):
    """A file of one timestamp, which Arrow itself need not be able to write."""
    content = int96_file({"until": pa.array([day]).cast(pa.timestamp("us"))})
    julian_day = day.toordinal() + JULIAN_DAY_BEFORE_YEAR_1
    midnight = struct.pack("<qi", 0, julian_day)
    assert midnight in content
    return content.replace(midnight, struct.pack("<qi", nanoseconds, julian_day))


def test_each_column_keeps_its_values(load, tmp_path):
    columns = {
        "far": FAR,
        "fine": FINE,
        "list": pa.ListArray.from_arrays([0, 2, 2, 3, 4], FAR),
        "struct": pa.StructArray.from_arrays([FAR, pa.array([1, 2, 3, 4])], ["until", "n"]),
        "map": pa.MapArray.from_arrays([0, 1, 2, 3, 4], list("abcd"), FAR),
    }
    table = load(int96_file(columns), "in.parquet")
    assert table.frame["far"][:3].tolist() == MOMENTS
    assert table.frame["fine"][0].value == FINE[0].value
    table.write(table.frame, tmp_path / "out.parquet")
    assert pq.read_table(tmp_path / "out.parquet").to_pydict() == pa.table(columns).to_pydict()


@pytest.mark.parametrize("suffix", ["parquet", "csv", "xlsx"])
def test_the_command_carries_far_dates_through(suffix, tmp_path, short_chains):
    until = pa.concat_arrays([FAR] * (ROWS // len(FAR)))
    (tmp_path / "in.parquet").write_bytes(int96_file({**clusters(), "until": until}))
    output = tmp_path / f"out.{suffix}"
    assert cli.main(["impute", str(tmp_path / "in.parquet"), "-o", str(output)]) == 0
    written = read_table(output)["until"][:3]
    assert [datetime.fromisoformat(str(cell)) for cell in written] == MOMENTS


def test_a_far_date_with_nanoseconds_is_refused(load):
    with pytest.raises(DataError, match=r"'until'.*finer than a microsecond.*Export it again"):
        load(with_time_of_day(date(9999, 12, 31), 999_999_999), "in.parquet")


def test_a_negative_time_of_day_from_an_older_arrow(load):
    table = load(with_time_of_day(date(1960, 1, 2), -3600 * 10**9), "in.parquet")
    assert table.frame["until"][0] == pd.Timestamp("1960-01-01 23:00")


@pytest.mark.parametrize("day", [date(1677, 9, 21), date(2262, 4, 12), date(2500, 1, 1)], ids=str)
def test_dates_just_past_the_range_of_nanoseconds(load, day):
    table = load(with_time_of_day(day, 1000), "in.parquet")
    assert table.frame["until"].to_numpy()[0] == np.datetime64(f"{day}T00:00:00.000001")


def test_pandas_reads_back_a_far_date_with_its_zone(load, tmp_path):
    frame = pa.table({"until": FAR[:1].cast(pa.timestamp("us", "UTC"))}).to_pandas()
    table = load(frame.to_parquet(use_deprecated_int96_timestamps=True), "in.parquet")
    table.write(table.frame, tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), frame)
