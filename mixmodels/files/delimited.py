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
from mixmodels.files.grid import PADDING, Grid
from mixmodels.files.options import ReadOptions

_QUOTE, _CR, _LF = b'"\r\n'


@dataclass(frozen=True)
class DelimitedText:
    """A text file. Cell `i` of `grid` is `content[starts[i]:ends[i]]`, in UTF-8."""

    grid: Grid
    content: bytes
    starts: np.ndarray
    ends: np.ndarray
    delimiter: str
    encoding: Encoding

    def dress(self, texts: list[str], neighbours: np.ndarray) -> list[str]:
        """Quote and pad `texts` like most of the cells at `neighbours`."""
        models = [self.content[self.starts[i] : self.ends[i]] for i in neighbours[:100]]
        quoted = sum(model.lstrip().startswith(b'"') for model in models)
        # Quotes that the content forced are no habit of the file, so all must have them.
        always = 0 < quoted == len(models)
        pad = " " if sum(model.startswith(b" ") for model in models) > len(models) / 2 else ""
        special = re.compile(f'[{re.escape(self.delimiter)}"\r\n]')
        return [
            pad + ('"' + text.replace('"', '""') + '"' if always or special.search(text) else text)
            for text in texts
        ]

    def write(self, positions: np.ndarray, texts: list[str], path: Path) -> None:
        """Write the file with `texts` in the cells at `positions`."""
        order = np.argsort(positions)
        resume = [0, *self.ends[positions[order]].tolist()]
        pause = [*self.starts[positions[order]].tolist(), len(self.content)]
        pieces = [b""] * (2 * len(texts) + 1)
        pieces[::2] = [self.content[a:b] for a, b in zip(resume, pause, strict=True)]
        pieces[1::2] = [texts[i].encode() for i in order.tolist()]
        path.write_bytes(self.encoding.encode(b"".join(pieces).decode()))


def read_delimited(path: Path, options: ReadOptions, notes: list[str]) -> DelimitedText:
    text, encoding = decode(path.read_bytes(), options.encoding, notes)
    if re.match(r'\s*(<\?xml|<!doctype|<html|<table|\[\s*\{|\{\s*")', text, re.IGNORECASE):
        raise DataError("The file holds HTML, XML or JSON. Save the table as CSV, xlsx or Parquet.")
    default = "\t" if path.suffix.lower() == ".tsv" else ","
    delimiter = options.delimiter or declared_delimiter(text) or detect_delimiter(text, default)
    if delimiter != " ":
        marks = text.count(delimiter) + max(text.count("\n"), text.count("\r"))
        limits.check_limit(marks, limits.MAX_CELLS, "cells")
    content = text.encode()
    closed = content if content.endswith((b"\n", b"\r")) else content + b"\n"
    data = np.frombuffer(closed, np.uint8)

    is_break = data == _CR
    is_break[:-1] &= data[1:] != _LF
    is_break |= data == _LF
    breaks = np.flatnonzero(is_break)
    stops = np.flatnonzero(is_break | _delimiters(data, delimiter))
    limits.check_limit(len(stops), limits.MAX_CELLS, "cells")
    quotes = _enclosing_quotes(closed, delimiter, breaks)
    if len(quotes):
        stops = stops[np.searchsorted(quotes, stops) % 2 == 0]

    bounds = np.concatenate([[0], stops + 1])
    offsets = np.concatenate([[0], np.flatnonzero(is_break[stops]) + 1])
    limits.check_limit(np.diff(offsets).max(), limits.MAX_COLUMNS, "columns")
    lines = np.searchsorted(breaks, bounds[offsets[:-1]]) + 1
    pieces = pa.LargeStringArray.from_buffers(
        len(stops), pa.py_buffer(bounds), pa.py_buffer(closed)
    )
    cells = pc.utf8_trim(pieces, PADDING + delimiter)
    grid = Grid(_unquote(cells) if len(quotes) else cells, offsets, lines)
    ends = stops - ((data[stops] == _LF) & (data[np.maximum(stops - 1, 0)] == _CR))
    return DelimitedText(grid, content, bounds[:-1], ends, delimiter, encoding)


def _among(data: np.ndarray, characters: Iterable[str]) -> np.ndarray:
    table = np.zeros(256, bool)
    table[[ord(character) for character in characters]] = True
    return table[data]


def _delimiters(data: np.ndarray, delimiter: str) -> np.ndarray:
    found = data == ord(delimiter)
    if delimiter != " ":
        return found
    # A run of spaces is one delimiter, and none at either end of a line.
    first, after = np.flatnonzero(np.diff(found, prepend=False)).reshape(-1, 2).T
    inner = ~_among(data[first - 1], "\r\n") & ~_among(data[after], "\r\n")
    found[:] = False
    found[first[inner]] = True
    return found


def _enclosing_quotes(content: bytes, delimiter: str, breaks: np.ndarray) -> np.ndarray:
    """Positions of the quotes that open and close cells, in turn."""
    data = np.frombuffer(content, np.uint8)
    quotes = np.flatnonzero(data == _QUOTE)
    # Index -1, before a quote that starts the file, is the final line end.
    outside = np.concatenate([data[quotes[::2] - 1], data[quotes[1::2] + 1]])
    if len(quotes) % 2 == 0 and _among(outside, delimiter + '"\r\n').all():
        return quotes

    # Some quotes are padded with spaces, or are mere characters, as in 5" disk.
    edge = re.escape(delimiter) + r"\r\n"
    cell = rf'(?<![^{edge}]) *+(")(?:[^"]++|"")*+("?)(?=( *[{edge}])?)'
    enclosing = []
    for match in re.finditer(cell.encode(), content):
        runs_on = not match[3] and (b"\n" in match[0] or b"\r" in match[0])
        if not match[2] or runs_on:
            raise DataError(
                f"Line {np.searchsorted(breaks, match.start(1)) + 1} opens a quote that is not "
                "closed. Add the closing quote, or remove the opening one."
            )
        enclosing += [match.start(1), match.start(2)]
    return np.array(enclosing, np.int64)


def _unquote(cells: pa.Array) -> pa.Array:
    quoted = pc.and_(pc.starts_with(cells, '"'), pc.ends_with(cells, '"'))
    inner = pc.replace_substring(pc.utf8_slice_codeunits(cells, 1, -1), '""', '"')
    return pc.if_else(quoted, pc.utf8_trim(inner, PADDING), cells)
