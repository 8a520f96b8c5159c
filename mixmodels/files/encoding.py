"""Find the encoding of a text file, so that it can be read and written again."""

import codecs
import re
from dataclasses import dataclass

from mixmodels.errors import DataError
from mixmodels.files.code_pages import guess_code_page
from mixmodels.files.options import flag

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_UNMARKED = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}
_SAMPLE = 2**16


@dataclass(frozen=True)
class Encoding:
    """A codec, and the byte-order mark that the file began with."""

    codec: str
    mark: bytes = b""

    def encode(self, text: str) -> bytes:
        try:
            return self.mark + text.encode(self.codec)
        except UnicodeEncodeError as error:
            raise DataError(
                f"{text[error.start : error.end]!r} cannot be written in {self.codec}, the "
                "encoding of the input. Save the input as UTF-8, or write xlsx or Parquet."
            ) from error


def decode(content: bytes, codec: str | None, notes: list[str]) -> tuple[str, Encoding]:
    """Decode by the byte-order mark, else by `codec`, else by what the bytes suggest."""
    mark = next((mark for mark in _MARKS if content.startswith(mark)), b"")
    content = content[len(mark) :]
    codec = codecs.lookup(_MARKS.get(mark) or codec or _detect(content, notes)).name
    codec = _UNMARKED.get(codec, codec)
    try:
        text = content.decode(codec)
    except UnicodeDecodeError as error:
        before = content[: error.start].decode(codec, "replace")
        line = 1 + max(before.count("\n"), before.count("\r"))
        raise DataError(
            f"Line {line} has the byte 0x{content[error.start]:02x}, which is not valid {codec}. "
            f"Retype that character, or name the encoding, as in {flag('encoding', 'cp1252')}."
        ) from error
    return text, Encoding(codec, mark)


def _detect(content: bytes, notes: list[str]) -> str:
    start = content[:_SAMPLE]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x19]", start))
    if controls > max(2, len(start) / 25):
        raise DataError(
            "The file holds binary data, not text. Save the table as CSV, xlsx or Parquet, or "
            f"name its encoding, as in {flag('encoding', 'utf-32')}."
        )
    if content.isascii():
        return "utf-8"
    lenient = content.decode("utf-8", "ignore")
    invalid = len(content) - len(lenient.encode())
    valid = len(lenient) - len(lenient.encode("ascii", "ignore"))
    # Mostly valid UTF-8 is UTF-8 with a fault, which a code page would turn into nonsense.
    if valid >= invalid:
        return "utf-8"
    codec = guess_code_page(content)
    notes.append(
        f"The file is not UTF-8, and was read as {codec}. If letters look wrong, name the "
        "encoding with --encoding (encoding=)."
    )
    return codec
