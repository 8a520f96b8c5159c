"""Arrow's view types give the same answers as its other types for text and bytes."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mixmodels as mm
from mixmodels import cli
from tests.example_tables import GAPS, HIGH, ROWS, clusters

pytestmark = [
    pytest.mark.usefixtures("short_chains"),
    pytest.mark.filterwarnings("ignore::mixmodels.DataWarning"),
]

# A view holds up to twelve bytes in place, and points to longer text.
LEVELS = ["high, and longer than twelve bytes" if is_high else "low" for is_high in HIGH]
OBSERVED = [None if is_gap else level for is_gap, level in zip(GAPS, LEVELS, strict=True)]
VIEW = pa.string_view()


def arrow_table(cells, arrow_type):
    if pa.types.is_dictionary(arrow_type):
        encoded = pa.array(cells).dictionary_encode()
        levels = pa.array(encoded.dictionary.to_pylist(), arrow_type.value_type)
        column = pa.DictionaryArray.from_arrays(encoded.indices, levels)
    else:
        column = pa.array(cells, arrow_type)
    return pa.Table.from_pandas(clusters()).append_column("level", column)


def arrow_frame(cells, arrow_type):
    return arrow_table(cells, arrow_type).to_pandas(types_mapper=pd.ArrowDtype)


def assert_holds(column, cells, arrow_type):
    column = pa.array(column.array) if isinstance(column, pd.Series) else column
    assert column.type == arrow_type
    assert column.to_pylist() == cells


def run_command(table, folder, *flags):
    try:
        pq.write_table(table, folder / "in.parquet")
    except pa.ArrowNotImplementedError:
        pytest.skip("this pyarrow cannot put views in Parquet files")
    files = [str(folder / "in.parquet"), "-o", str(folder / "out.parquet")]
    assert cli.main(["impute", *files, "--seed", "0", *flags]) == 0
    return pq.read_table(folder / "out.parquet")


@pytest.mark.parametrize(
    "arrow_type", [VIEW, pa.large_string(), pa.dictionary(pa.int32(), VIEW)], ids=str
)
def test_text_in_a_frame_is_filled_and_keeps_its_type(arrow_type):
    filled = mm.impute(arrow_frame(OBSERVED, arrow_type), random_seed=0)
    assert_holds(filled["level"], LEVELS, arrow_type)


@pytest.mark.parametrize("arrow_type", [VIEW, pa.large_string()], ids=str)
@pytest.mark.parametrize("flags", [[], ["--text", "level"], ["--na", "unknown"]], ids=str)
def test_text_in_a_file_is_filled_and_keeps_its_type(arrow_type, flags, tmp_path):
    written = run_command(arrow_table(OBSERVED, arrow_type), tmp_path, *flags)
    assert_holds(written["level"], LEVELS, arrow_type)


def test_bytes_are_filled_as_categories(tmp_path):
    table = arrow_table(OBSERVED, pa.binary_view())
    expected = [level.encode() for level in LEVELS]
    written = run_command(table, tmp_path, "--categorical", "level")
    assert_holds(written["level"], expected, pa.binary_view())
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    filled = mm.impute(frame, categorical="level", random_seed=0)
    assert_holds(filled["level"], expected, pa.binary_view())


@pytest.mark.parametrize(
    ("cell", "arrow_type"),
    [
        (["a", None], pa.list_(VIEW)),
        ({"name": "a"}, pa.struct({"name": VIEW})),
        ([("key", "a")], pa.map_(VIEW, VIEW)),
    ],
    ids=["list", "struct", "map"],
)
def test_nested_views_are_carried_through(cell, arrow_type, tmp_path):
    cells = [None if is_gap else cell for is_gap in GAPS]
    assert run_command(arrow_table(cells, arrow_type), tmp_path)["level"].to_pylist() == cells
    filled = mm.impute(arrow_frame(cells, arrow_type), random_seed=0)
    assert_holds(filled["level"], cells, arrow_type)


def test_limits_become_numbers(tmp_path):
    cells = [
        "<5" if is_gap else f"{x:.2f}" for is_gap, x in zip(GAPS, clusters()["x"], strict=True)
    ]
    filled = mm.impute(arrow_frame(cells, VIEW), censored=["level"], random_seed=0)
    assert (filled["level"][GAPS] <= 5).all()
    assert (run_command(arrow_table(cells, VIEW), tmp_path)["level"].to_numpy()[GAPS] <= 5).all()


def test_polars_and_arrow_tables():
    table = arrow_table(OBSERVED, VIEW)
    assert mm.impute(pl.from_arrow(table), random_seed=0)["level"].to_list() == LEVELS
    assert mm.impute(table, random_seed=0)[:, -1].tolist() == LEVELS


def test_a_saved_fit_keeps_views_in_columns_and_index(tmp_path):
    names = [f"row {row}" for row in range(ROWS)]
    frame = arrow_frame(OBSERVED, VIEW)
    frame.index = pd.Index(pd.arrays.ArrowExtensionArray(pa.array(names, VIEW)))
    model = mm.specify(frame, n_components=2, categorical="level")
    mm.fit_em(model, random_seed=0).save(tmp_path / "fit.nc")
    filled = mm.load(tmp_path / "fit.nc").impute()
    assert_holds(filled["level"], LEVELS, VIEW)
    assert_holds(pa.array(filled.index.array), names, VIEW)


def test_cells_of_a_series_can_be_hidden():
    series = arrow_frame(LEVELS, VIEW)["level"]
    hidden = mm.ampute(series, GAPS.astype(float), columns=["level"], random_seed=0)
    assert_holds(hidden, OBSERVED, VIEW)
