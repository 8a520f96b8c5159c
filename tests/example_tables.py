"""Tables of every type and dtype that users bring, and what any completion of them must satisfy."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import xarray as xr

ROWS = 60
GAPS = np.arange(ROWS) % 7 == 3
HIGH = np.arange(ROWS) % 2 == 1


def clusters():
    """Two clusters, at 10 and 50 in every column, with gaps in `y`. `HIGH` tells them apart."""
    noise = np.random.default_rng(0).normal(size=(ROWS, 3))
    frame = pd.DataFrame(noise + np.where(HIGH, 50, 10)[:, None], columns=["x", "y", "z"])
    return frame.assign(y=frame["y"].mask(GAPS))


def _numbers(dtype, convert=lambda value: value):
    return lambda: clusters().assign(
        y=pd.Series([None if np.isnan(v) else convert(v) for v in clusters()["y"]], dtype=dtype)
    )


def _levels(dtype, low="low", high="high"):
    cells = [None if gap else high if up else low for gap, up in zip(GAPS, HIGH, strict=True)]
    return lambda: clusters().assign(level=pd.Series(cells, dtype=dtype))


def _carried(values, dtype=None):
    return lambda: clusters().assign(other=pd.Series(values, dtype=dtype))


def _polars():
    return pl.from_pandas(_levels("str")()).with_columns(
        count=pl.col("y").round().cast(pl.UInt8),
        single=pl.col("y").cast(pl.Float32),
        money=pl.col("y").cast(pl.Decimal(8, 2)),
        flag=pl.col("level") == "high",
        category=pl.col("level").cast(pl.Categorical),
        grade=pl.col("level").cast(pl.Enum(["low", "unused", "high"])),
        day=pl.date(2020, 1, 1),
        nested=pl.concat_list("x", "z"),
    )


_DAYS = pd.date_range("2020-01-01", periods=ROWS, name="day")
_PAIRS = pd.MultiIndex.from_product([list("abc"), range(ROWS // 3)], names=["site", None])

# In each, the second column (or the only one) is the `y` of `clusters`.
TABLES = {
    "float64": clusters,
    "float32": lambda: clusters().astype("float32"),
    "float16": lambda: clusters().astype("float16"),
    "nullable float": _numbers("Float64"),
    "nullable integer": _numbers("Int16", round),
    "unsigned": _numbers("UInt8", round),
    "arrow float": _numbers("float32[pyarrow]"),
    "arrow integer": _numbers("int64[pyarrow]", round),
    "arrow decimal": _numbers(pd.ArrowDtype(pa.decimal128(8, 2)), lambda v: Decimal(f"{v:.2f}")),
    "object floats": _numbers(object),
    "object integers": _numbers(object, round),
    "object decimals": _numbers(object, lambda v: Decimal(f"{v:.2f}")),
    "sparse": lambda: clusters().astype(pd.SparseDtype(float)),
    "text levels": _levels("str"),
    "nullable text": _levels("string"),
    "python text": _levels("string[python]"),
    "arrow text": _levels(pd.ArrowDtype(pa.string())),
    "arrow dictionary": _levels(pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
    "object levels": _levels(object),
    "mixed levels": _levels(object, 1, "many"),
    "categorical": _levels(pd.CategoricalDtype(["low", "unused", "high"], ordered=True)),
    "integer categories": _levels("category", 3, 7),
    "intervals": _levels("category", pd.Interval(0, 1), pd.Interval(1, 2)),
    "boolean": _levels("boolean", False, True),
    "arrow boolean": _levels("bool[pyarrow]", False, True),
    "object boolean": _levels(object, False, True),
    "zero or one": _levels(float, 0, 1),
    "dates": _carried(_DAYS),
    "zoned dates": _carried(_DAYS.tz_localize("Europe/Oslo")),
    "periods": _carried(_DAYS.to_period()),
    "durations": _carried(_DAYS - _DAYS[0]),
    "object dates": _carried(_DAYS.date),
    "object durations": _carried([datetime.timedelta(i) for i in range(ROWS)], object),
    "lists": _carried([[i, {"a": i}] for i in range(ROWS)]),
    "complex": _carried(np.arange(ROWS) * 1j),
    "huge identifiers": lambda: clusters().assign(id=np.arange(ROWS, dtype="u8") + 2**63),
    "date index": lambda: clusters().set_axis(_DAYS),
    "period index": lambda: clusters().set_axis(_DAYS.to_period()),
    "repeated index": lambda: clusters().set_axis(["b", "a"] * (ROWS // 2)),
    "row MultiIndex": lambda: clusters().set_axis(_PAIRS),
    "column MultiIndex": lambda: clusters().set_axis(_PAIRS[:3], axis=1),
    "repeated names": lambda: clusters().set_axis(["a", "a", "a"], axis=1),
    "odd names": lambda: clusters().set_axis([2.5, ("a", 1), None], axis=1),
    "NaN name": lambda: clusters().set_axis([1.0, np.nan, 0.0], axis=1),
    "series": lambda: clusters()["y"].set_axis(_DAYS),
    "array": lambda: clusters().to_numpy(),
    "float32 array": lambda: clusters().to_numpy("float32"),
    "object array": lambda: _levels(object)().to_numpy(),
    "vector": lambda: clusters()["y"].to_numpy(),
    "masked": lambda: np.ma.masked_invalid(clusters().to_numpy()),
    "masked integers": lambda: np.ma.masked_equal(clusters().fillna(-1).to_numpy(int), -1),
    "xarray": lambda: xr.DataArray(
        clusters().to_numpy(),
        {"day": _DAYS, "part": list("xyz"), "high": ("day", HIGH), "depth": 3.5},
        ("day", "part"),
        name="reading",
        attrs={"units": "mm"},
    ),
    "bare xarray": lambda: xr.DataArray(clusters()["y"].to_numpy()),
    "polars": _polars,
    "polars NaN": lambda: pl.from_pandas(clusters(), nan_to_null=False),
    "polars series": lambda: pl.from_pandas(clusters()["y"]),
}


def as_frame(table):
    if isinstance(table, pl.DataFrame | pl.Series | xr.DataArray):
        table = table.to_pandas()
    if isinstance(table, np.ma.MaskedArray):
        table = table.astype(float).filled(np.nan)
    return pd.DataFrame(table)


def assert_identical(one, two):
    assert type(one) is type(two)
    if isinstance(one, xr.DataArray):
        xr.testing.assert_identical(one, two)
    if isinstance(one, pl.DataFrame):
        assert one.schema == two.schema
    assert getattr(one, "dtype", None) == getattr(two, "dtype", None)
    pd.testing.assert_frame_equal(as_frame(one), as_frame(two), check_exact=True)


def assert_same_cells(one, two, where):
    rows = np.flatnonzero(where)
    np.testing.assert_equal(one.iloc[rows].tolist(), two.iloc[rows].tolist())


def assert_completes(filled, table, left_out=()):
    """The same type, labels, dtypes and observed cells, and no gap outside `left_out`."""
    assert type(filled) is type(table)
    assert filled.shape == table.shape
    for name in ("dtype", "schema", "name"):
        assert getattr(filled, name, None) == getattr(table, name, None)
    before, after = as_frame(table), as_frame(filled)
    pd.testing.assert_index_equal(after.index, before.index)
    pd.testing.assert_index_equal(after.columns, before.columns)
    if isinstance(table, pd.DataFrame):
        assert list(filled.dtypes) == list(table.dtypes)
    for (label, old), (_, new) in zip(before.items(), after.items(), strict=True):
        assert_same_cells(old, new, old.notna())
        assert label in left_out or not new.isna().any()


def low_rank(n, p, n_clusters=3, rank=5, apart=1, noise=0.5):
    rng = np.random.default_rng(0)
    labels, factors = np.arange(n) % n_clusters, rng.normal(size=(n, rank))
    means, loadings = rng.normal(0, apart, (n_clusters, p)), rng.normal(size=(n_clusters, rank, p))
    return (
        means[labels]
        + np.einsum("nh,nhp->np", factors, loadings[labels])
        + rng.normal(0, noise, (n, p))
    )
