"""The cells of a text file or a sheet, before any of them is given a meaning."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

# Besides white space: zero-width spaces, and the padding and end marks of old exports.
PADDING = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x00\x1a"


@dataclass(frozen=True)
class CellGrid:
    """Trimmed and unquoted cells, row after row. Rows may differ in length.

    Attributes
    ----------
    cells : (n_cells,) strings
    offsets : (n_rows + 1,) position in `cells` at which each row starts
    lines : (n_rows,) line on which each row starts, from 1
    stored : (n_cells,) which cells a sheet stores as numbers; `None` for a text file
    """

    cells: pa.Array
    offsets: np.ndarray
    lines: np.ndarray
    stored: np.ndarray | None = None

    @property
    def is_sheet(self) -> bool:
        return self.stored is not None

    def lengths(self, rows: np.ndarray) -> np.ndarray:
        """The number of cells in each of `rows`."""
        return np.diff(self.offsets)[rows]

    def row(self, index: int) -> list[str]:
        return self.cells[self.offsets[index] : self.offsets[index + 1]].to_pylist()

    def positions(self, rows: np.ndarray, column: int) -> np.ma.MaskedArray:
        """Where a column's cells are in `cells`, masked in rows that end before it."""
        positions = self.offsets[rows] + column
        return np.ma.masked_array(positions, positions >= self.offsets[rows + 1])

    def column(self, rows: np.ndarray, column: int) -> pa.Array:
        """A column's cells in `rows`, with "" in rows that end before it."""
        return self.cells.take(pa.array(self.positions(rows, column))).fill_null("")


def as_mask(flags: pa.Array) -> np.ndarray:
    """Arrow booleans as NumPy booleans, with null as false."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)
