"""Split a text file into cells, and put new text in some of them without touching the rest.

Parsers such as pandas' forget where each cell was and how it was quoted. Keeping the byte
range of every cell lets the output be the input, except in the cells that were filled.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixmodels.errors import DataError
from mixmodels.files import limits
from mixmodels.files.delimiters import declared_delimiter, detect_delimiter
from mixmodels.files.encoding import Encoding, decode
from mixmodels.files.grid import PADDING, CellGrid
from mixmodels.files.options import ReadOptions

_QUOTE = ord('"')
_CR = ord("\r")
_LF = ord("\n")
# The cells that show how a column is quoted and padded. More would be surer, but slower.
_STYLE_CELLS = 100


@dataclass(frozen=True)
class DelimitedText:
    """A text file. Cell `i` of `grid` is `content[starts[i]:ends[i]]`, in UTF-8."""

    grid: CellGrid
    content: bytes
    starts: np.ndarray
    ends: np.ndarray
    delimiter: str
    encoding: Encoding

    def format_like(self, texts: list[str], neighbours: np.ndarray) -> list[str]:
        """Quote and pad `texts` like most of the cells at `neighbours`."""
        examples = [self.content[self.starts[i] : self.ends[i]] for i in neighbours[:_STYLE_CELLS]]
        n_quoted = sum(example.lstrip().startswith(b'"') for example in examples)
        n_padded = sum(example.startswith(b" ") for example in examples)
        # Some cells need quotes for their content. Only if all have them is it the file's style.
        always_quotes = 0 < n_quoted == len(examples)
        padding = " " if n_padded > len(examples) / 2 else ""
        needs_quotes = re.compile(f'[{re.escape(self.delimiter)}"\r\n]')
        formatted = []
        for text in texts:
            if always_quotes or needs_quotes.search(text):
                text = '"' + text.replace('"', '""') + '"'
            formatted.append(padding + text)
        return formatted

    def write(self, positions: np.ndarray, texts: list[str], path: Path) -> None:
        """Write the file with `texts` in the cells at `positions`."""
        order = np.argsort(positions)
        starts = self.starts[positions[order]].tolist()
        ends = self.ends[positions[order]].tolist()
        pieces = []
        copied_to = 0
        for index, start, end in zip(order.tolist(), starts, ends, strict=True):
            pieces.append(self.content[copied_to:start])
            pieces.append(texts[index].encode())
            copied_to = end
        pieces.append(self.content[copied_to:])
        path.write_bytes(self.encoding.encode(b"".join(pieces).decode()))


def read_delimited(path: Path, options: ReadOptions, notes: list[str]) -> DelimitedText:
    """Decode a text file, find its delimiter, and split it into cells."""
    text, encoding = decode(path.read_bytes(), options.encoding, notes)
    if re.match(r'\s*(<\?xml|<!doctype|<html|<table|\[\s*\{|\{\s*")', text, re.IGNORECASE):
        raise DataError("The file holds HTML, XML or JSON. Save the table as CSV, xlsx or Parquet.")
    default = "\t" if path.suffix.lower() == ".tsv" else ","
    delimiter = options.delimiter or declared_delimiter(text) or detect_delimiter(text, default)
    if delimiter != " ":
        # A cheap count, to refuse a huge table before any array is made for it.
        n_marks = text.count(delimiter) + max(text.count("\n"), text.count("\r"))
        limits.check_limit(n_marks, limits.MAX_CELLS, "cells")
    return _split_cells(text.encode(), delimiter, encoding)


def _split_cells(content: bytes, delimiter: str, encoding: Encoding) -> DelimitedText:
    """Each cell stops at a delimiter or a line break that is not within quotes."""
    terminated = content if content.endswith((b"\n", b"\r")) else content + b"\n"
    data = np.frombuffer(terminated, np.uint8)
    is_break = _is_line_break(data)
    breaks = np.flatnonzero(is_break)
    stops = np.flatnonzero(is_break | _is_delimiter(data, delimiter))
    limits.check_limit(len(stops), limits.MAX_CELLS, "cells")
    quotes = _enclosing_quotes(terminated, delimiter, breaks)
    if len(quotes):
        n_quotes_before = np.searchsorted(quotes, stops)
        stops = stops[n_quotes_before % 2 == 0]

    bounds = np.concatenate([[0], stops + 1])  # the first byte of each cell, and the file's end
    row_offsets = np.concatenate([[0], np.flatnonzero(is_break[stops]) + 1])
    limits.check_limit(np.diff(row_offsets).max(), limits.MAX_COLUMNS, "columns")
    lines = np.searchsorted(breaks, bounds[row_offsets[:-1]]) + 1

    # Arrow shares the file's bytes, so each cell still has its stop until it is trimmed.
    untrimmed = pa.LargeStringArray.from_buffers(
        len(stops), pa.py_buffer(bounds), pa.py_buffer(terminated)
    )
    cells = pc.utf8_trim(untrimmed, PADDING + delimiter)
    if len(quotes):
        cells = _unquote(cells)
    stops_at_crlf = (data[stops] == _LF) & (data[np.maximum(stops - 1, 0)] == _CR)
    ends = np.where(stops_at_crlf, stops - 1, stops)
    grid = CellGrid(cells, row_offsets, lines)
    return DelimitedText(grid, content, bounds[:-1], ends, delimiter, encoding)


def _is_line_break(data: np.ndarray) -> np.ndarray:
    """Which bytes end a line: each LF, and each CR that no LF follows."""
    is_break = data == _CR
    is_break[:-1] &= data[1:] != _LF
    is_break |= data == _LF
    return is_break


def _among(data: np.ndarray, characters: Iterable[str]) -> np.ndarray:
    """Which bytes are among the ASCII `characters`."""
    table = np.zeros(256, bool)
    table[[ord(character) for character in characters]] = True
    return table[data]


def _is_delimiter(data: np.ndarray, delimiter: str) -> np.ndarray:
    """Which bytes are delimiters, whether or not they are within quotes."""
    is_mark = data == ord(delimiter)
    if delimiter != " ":
        return is_mark
    # A run of spaces is one delimiter, and none at either end of a line.
    run_starts, run_ends = np.flatnonzero(np.diff(is_mark, prepend=False)).reshape(-1, 2).T
    is_inner = ~_among(data[run_starts - 1], "\r\n") & ~_among(data[run_ends], "\r\n")
    is_delimiter = np.zeros(len(data), bool)
    is_delimiter[run_starts[is_inner]] = True
    return is_delimiter


def _enclosing_quotes(content: bytes, delimiter: str, breaks: np.ndarray) -> np.ndarray:
    """Positions of the quotes that open and close cells, in turn."""
    data = np.frombuffer(content, np.uint8)
    quotes = np.flatnonzero(data == _QUOTE)
    # In most files the quotes pair up, and each pair has a stop or another quote on both sides.
    # Index -1, before a quote that starts the file, is the final line end.
    outside = np.concatenate([data[quotes[::2] - 1], data[quotes[1::2] + 1]])
    if len(quotes) % 2 == 0 and _among(outside, delimiter + '"\r\n').all():
        return quotes

    # Some quotes are padded with spaces, or are mere characters, as in 5" disk.
    edge = re.escape(delimiter) + r"\r\n"
    quoted_cell = (
        rf'(?<![^{edge}]) *+(?P<opening>")'
        r'(?:[^"]++|"")*+'
        rf'(?P<closing>"?)(?=(?P<stop> *[{edge}])?)'
    )
    enclosing = []
    for match in re.finditer(quoted_cell.encode(), content):
        # A quote on a later line that does not end a cell belongs to another cell.
        runs_on = not match["stop"] and (b"\n" in match[0] or b"\r" in match[0])
        if not match["closing"] or runs_on:
            line = np.searchsorted(breaks, match.start("opening")) + 1
            raise DataError(
                f"Line {line} opens a quote that is not closed. "
                "Add the closing quote, or remove the opening one."
            )
        enclosing += [match.start("opening"), match.start("closing")]
    return np.array(enclosing, np.int64)


def _unquote(cells: pa.Array) -> pa.Array:
    quoted = pc.and_(pc.starts_with(cells, '"'), pc.ends_with(cells, '"'))
    inner = pc.replace_substring(pc.utf8_slice_codeunits(cells, 1, -1), '""', '"')
    return pc.if_else(quoted, pc.utf8_trim(inner, PADDING), cells)
