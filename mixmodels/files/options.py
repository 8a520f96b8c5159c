"""The options that settle how a file is read, as keywords and as command-line flags."""

import argparse
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from numbers import Integral

from mixmodels.errors import DataError

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_LIST_OPTIONS = ("na", "text", "skip")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What to assume about a file, as in `read_table`. Whatever is `None` is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    na: Sequence[str | float] = ()
    text: Sequence[str] = ()
    skip: Sequence[int] = ()
    keep_empty_rows: bool = False

    def __post_init__(self) -> None:
        for name in _LIST_OPTIONS:
            object.__setattr__(self, name, _as_tuple(getattr(self, name)))
        if self.delimiter in _DELIMITER_NAMES:
            object.__setattr__(self, "delimiter", _DELIMITER_NAMES[self.delimiter])
        if self.encoding is not None and not _is_encoding(self.encoding):
            raise _invalid("encoding", self.encoding, "a name such as utf-8 or cp1252")
        if self.delimiter is not None and not _is_delimiter(self.delimiter):
            raise _invalid("delimiter", self.delimiter, "one ASCII mark, 'tab' or 'space'")
        if self.decimal not in (None, ".", ","):
            raise _invalid("decimal", self.decimal, "'.' or ','")
        if self.thousands not in (None, ".", ",", " ", "'"):
            raise _invalid("thousands", self.thousands, "a point, comma, space or apostrophe")
        if self.thousands is not None and self.thousands == self.decimal:
            raise _invalid("thousands", self.thousands, "different from the decimal mark")
        if self.header is not None and not _is_count(self.header, 0):
            raise _invalid("header", self.header, "a line number from 1, or 0 for no header")
        if not all(_is_count(line, 1) for line in self.skip):
            raise _invalid("skip", self.skip, "line numbers from 1")


def _as_tuple(values: object) -> tuple[object, ...]:
    if values is None:
        return ()
    if isinstance(values, Iterable) and not isinstance(values, str):
        return tuple(values)
    return (values,)


def _is_encoding(name: str) -> bool:
    try:
        "a".encode(name)
    except (LookupError, TypeError, ValueError):
        return False
    return True


def _is_delimiter(mark: object) -> bool:
    if not isinstance(mark, str) or len(mark) != 1:
        return False
    return mark.isascii() and not mark.isalnum() and mark not in '"\r\n'


def _is_count(value: object, lowest: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= lowest


def _invalid(name: str, value: object, expected: str) -> DataError:
    return DataError(f"--{name} ({name}= in Python) must be {expected}, not {value!r}.")


def flag(name: str, value: str | int) -> str:
    """Spell an option for a message, both as a flag and as a keyword."""
    keyword = [value] if name in _LIST_OPTIONS else value
    return f"--{name} {shlex.quote(str(value))} ({name}={keyword!r})"


def add_read_flags(parser: argparse.ArgumentParser) -> None:
    """Add one flag for each field of `ReadOptions`."""
    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add("--encoding", metavar="NAME", help="text encoding, such as utf-8 or cp1252")
    add("--delimiter", metavar="MARK", help="mark between cells, or 'tab' or 'space'")
    add("--decimal", metavar="MARK", help="decimal mark: '.' or ','")
    add("--thousands", metavar="MARK", help="mark between groups of digits")
    add("--header", metavar="LINE", type=int, help="line with the column names; 0 for none")
    add("--sheet", metavar="NAME", help="sheet of a workbook, by name or number from 1")
    add("--na", metavar="CODE", action="append", help="code for a missing cell (repeatable)")
    add("--text", metavar="COLUMN", action="append", help="column to keep as text (repeatable)")
    add("--skip", metavar="LINE", type=int, action="append", help="line to leave out (repeatable)")
    add("--keep-empty-rows", action="store_true", help="take an empty row among the data for data")


def read_options(namespace: argparse.Namespace) -> ReadOptions:
    """Collect the flags that `add_read_flags` added."""
    values = {field.name: getattr(namespace, field.name) for field in fields(ReadOptions)}
    return ReadOptions(**values)
