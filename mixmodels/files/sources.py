"""Text files and workbooks that were read, and that can be written back with cells filled."""

import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from mixmodels.files.delimited import DelimitedText
from mixmodels.files.fills import Fill
from mixmodels.files.numerals import spell_numbers
from mixmodels.files.parsing import ParsedGrid

if TYPE_CHECKING:
    from mixmodels.files.workbook import Sheet


def _in_case_of(example: str, word: str) -> str:
    """The word in capitals or in small letters if `example` is, and else with a capital first."""
    if example == example.upper():
        return word.upper()
    if example == example.lower():
        return word.lower()
    return word.title()


@dataclass(frozen=True)
class TextSource:
    """A text file and the table that was read from it."""

    text: DelimitedText
    parsed: ParsedGrid

    @property
    def frame(self) -> pd.DataFrame:
        return self.parsed.frame

    @property
    def decimal(self) -> str:
        return self.parsed.decimal

    def keeps(self, output_format: str) -> bool:
        if output_format == "csv":
            return self.text.delimiter in (",", ";")
        if output_format == "tsv":
            return self.text.delimiter == "\t"
        return output_format == "text"

    def write(self, fills: list[Fill], path: Path) -> None:
        outline = self.parsed.outline
        positions = [np.empty(0, np.int64)]
        texts = []
        for fill in fills:
            cells = self.text.grid.offsets[outline.rows] + outline.columns[fill.column]
            observed = cells[self.frame.iloc[:, fill.column].notna().to_numpy()]
            positions.append(cells[fill.rows])
            texts += self.text.format_like(self._spell(fill.values, observed), observed)
        self.text.write(np.concatenate(positions), texts, path)

    def _spell(self, values: np.ndarray, observed: np.ndarray) -> list[str]:
        """The values as text, spelled as in the `observed` cells of their column."""
        if values.dtype == float:
            return spell_numbers(values, self.parsed.decimal)
        levels = pc.unique(self.text.grid.cells.take(observed)).to_pylist()
        if values.dtype == bool:
            return [_in_case_of(levels[0], str(value)) for value in values.tolist()]
        # Reading normalised the accents. Go back to the first spelling that the file has.
        spellings: dict[str, str] = {}
        for level in levels:
            spellings.setdefault(unicodedata.normalize("NFC", level), level)
        return [spellings.get(level, level) for level in map(str, values)]


@dataclass(frozen=True)
class SheetSource:
    """A sheet of a workbook and the table that was read from it."""

    sheet: "Sheet"
    parsed: ParsedGrid

    @property
    def frame(self) -> pd.DataFrame:
        return self.parsed.frame

    def keeps(self, output_format: str) -> bool:
        # Excel will not open a workbook with macros under the name of one without.
        return output_format == "xlsx" and b"vbaProject.bin" not in self.sheet.content

    def write(self, fills: list[Fill], path: Path) -> None:
        from mixmodels.files.sheet_patch import CellValues, write_patched

        outline = self.parsed.outline
        values: CellValues = defaultdict(dict)
        for fill in fills:
            rows = outline.rows[fill.rows].tolist()
            for row, value in zip(rows, fill.values.tolist(), strict=True):
                values[row + 1][outline.columns[fill.column] + 1] = value
        write_patched(self.sheet, values, path)
