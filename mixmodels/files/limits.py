"""The largest files that are read, checked before their cells are held in memory."""

from mixmodels.errors import DataError

# Higher limits would admit larger tables, but let a small, compressed file use up the memory.
MAX_BYTES = 2**30
MAX_UNPACKED_BYTES = 2**31
MAX_CELLS = 100_000_000
MAX_WORKBOOK_CELLS = 20_000_000  # lower, since each cell of a sheet becomes a Python object
MAX_COLUMNS = 16_384  # as in a sheet


def check_limit(count: int, limit: int, unit: str) -> None:
    """Refuse a table that has more than `limit` of `unit`."""
    if count > limit:
        raise DataError(
            f"The table has at least {count:,} {unit}, and the limit is {limit:,}. "
            "Save only the rows and columns that you need, or split the file."
        )
