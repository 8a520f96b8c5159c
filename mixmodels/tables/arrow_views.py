"""Arrow's `string_view` and `binary_view` types, which few functions of Arrow or pandas accept.

Columns of such types are read and filled as `large_string` or `large_binary`, which hold the same
values, and are then converted back.
"""

import pandas as pd
import pyarrow as pa


def type_without_views(arrow_type: pa.DataType) -> pa.DataType:
    """The type with each view replaced, at any depth. One without views is returned equal."""
    if pa.types.is_string_view(arrow_type):
        return pa.large_string()
    if pa.types.is_binary_view(arrow_type):
        return pa.large_binary()
    if pa.types.is_dictionary(arrow_type):
        value_type = type_without_views(arrow_type.value_type)
        return pa.dictionary(arrow_type.index_type, value_type, arrow_type.ordered)
    if pa.types.is_struct(arrow_type):
        return pa.struct([_field_without_views(field) for field in arrow_type])
    if pa.types.is_map(arrow_type):
        keys = _field_without_views(arrow_type.key_field)
        items = _field_without_views(arrow_type.item_field)
        return pa.map_(keys, items, arrow_type.keys_sorted)
    if pa.types.is_list(arrow_type):
        return pa.list_(_field_without_views(arrow_type.value_field))
    if pa.types.is_large_list(arrow_type):
        return pa.large_list(_field_without_views(arrow_type.value_field))
    if pa.types.is_fixed_size_list(arrow_type):
        return pa.list_(_field_without_views(arrow_type.value_field), arrow_type.list_size)
    return arrow_type


def _field_without_views(field: pa.Field) -> pa.Field:
    return field.with_type(type_without_views(field.type))


def cells_without_views(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return cells.cast(type_without_views(cells.type))


def has_views(dtype: object) -> bool:
    if not isinstance(dtype, pd.ArrowDtype):
        return False
    return type_without_views(dtype.pyarrow_dtype) != dtype.pyarrow_dtype


def frame_without_views(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame itself if it has no views, or else a copy that shares its other columns."""
    positions = [position for position, dtype in enumerate(frame.dtypes) if has_views(dtype)]
    if not positions and not has_views(frame.index.dtype):
        return frame
    frame = frame.copy(deep=False)
    for position in positions:
        frame.isetitem(position, _values_without_views(frame.iloc[:, position]))
    if has_views(frame.index.dtype):
        frame.index = pd.Index(_values_without_views(frame.index), name=frame.index.name)
    return frame


def _values_without_views(values: pd.Series | pd.Index) -> pd.arrays.ArrowExtensionArray:
    return _cast(values, type_without_views(values.dtype.pyarrow_dtype))


def with_views_of(original: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """Undo `frame_without_views(original)` on `frame`, whose cells may have changed since."""
    frame = frame.copy(deep=False)
    for position, dtype in enumerate(original.dtypes):
        if not has_views(dtype):
            continue
        column = frame.iloc[:, position]
        # A column of limits such as "<0.5" has become numbers, and stays so.
        if column.dtype == pd.ArrowDtype(type_without_views(dtype.pyarrow_dtype)):
            frame.isetitem(position, _cast(column, dtype.pyarrow_dtype))
    if has_views(original.index.dtype):
        frame.index = original.index
    return frame


def _cast(values: pd.Series | pd.Index, arrow_type: pa.DataType) -> pd.arrays.ArrowExtensionArray:
    # pandas' own `astype` fails on views.
    cells = pa.array(values.array)
    try:
        cells = cells.cast(arrow_type)
    except pa.ArrowNotImplementedError:  # pyarrow 17 has views, but no casts for them
        cells = pa.array(cells.to_pylist(), arrow_type)
    return pd.arrays.ArrowExtensionArray(cells)
