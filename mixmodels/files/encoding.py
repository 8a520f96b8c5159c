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
# Some codecs write a byte-order mark themselves. These stand in for them, and write none.
_UNMARKED = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}
# The bytes that are searched for zeros and control characters. More would be surer, but slower.
_SAMPLE_BYTES = 2**16
# In UTF-16, every other byte of ASCII text is zero. So zeros must make up one in so many bytes at
# one parity, and be rare at the other. Looser limits would take binary data for text.
_BYTES_PER_EXPECTED_ZERO = 4
_BYTES_PER_STRAY_ZERO = 50
# Text may have a few control characters, and one in so many bytes. With more it is binary data.
_CONTROLS_ALLOWED = 2
_BYTES_PER_CONTROL = 25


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


def _unmarked_utf16(sample: bytes) -> str | None:
    """The codec, if the zero bytes show UTF-16 with no byte-order mark."""
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    has_many = max(even_zeros, odd_zeros) > len(sample) / _BYTES_PER_EXPECTED_ZERO
    is_one_sided = min(even_zeros, odd_zeros) < len(sample) / _BYTES_PER_STRAY_ZERO
    if not (has_many and is_one_sided):
        return None
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


def _is_mostly_utf8(content: bytes) -> bool:
    """Whether valid characters past ASCII are at least as many as invalid bytes."""
    valid_text = content.decode("utf-8", "ignore")
    n_invalid = len(content) - len(valid_text.encode())
    n_valid = len(valid_text) - len(valid_text.encode("ascii", "ignore"))
    return n_valid >= n_invalid


def _detect(content: bytes, notes: list[str]) -> str:
    """The codec of a file that has no byte-order mark."""
    sample = content[:_SAMPLE_BYTES]
    if utf16 := _unmarked_utf16(sample):
        return utf16
    n_controls = len(re.findall(rb"[\x00-\x08\x0e-\x19]", sample))
    if n_controls > max(_CONTROLS_ALLOWED, len(sample) / _BYTES_PER_CONTROL):
        raise DataError(
            "The file holds binary data, not text. Save the table as CSV, xlsx or Parquet, or "
            f"name its encoding, as in {flag('encoding', 'utf-32')}."
        )
    # Mostly valid UTF-8 is UTF-8 with a fault, which a code page would turn into nonsense.
    if content.isascii() or _is_mostly_utf8(content):
        return "utf-8"
    codec = guess_code_page(content)
    notes.append(
        f"The file is not UTF-8, and was read as {codec}. If letters look wrong, name the "
        "encoding with --encoding (encoding=)."
    )
    return codec
