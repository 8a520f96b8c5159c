"""Find the mark that separates the cells of a text file."""

import csv
import io
import re
from collections import Counter
from itertools import islice

from mixmodels.files.spelling import is_number, is_word

_SAMPLE_CHARACTERS = 2**17 - 1  # The csv module refuses a longer field.
# The rows that are split, and the last rows and first columns in which numbers are counted. More
# would be surer, but slower.
_SAMPLE_ROWS = 200
_COUNTED_ROWS = 20
_COUNTED_COLUMNS = 50
# A mark that is absent from the first row must split this share of the rows. A lower share allows
# longer titles, but also splits more single columns of text.
_LEAST_SPLIT_SHARE = 0.25
# Rows of one length score 1, so to pass this over a quarter of the cells must be numbers too.
_LEAST_SCORE_FOR_SPACES = 1.25


def declared_delimiter(text: str) -> str | None:
    """The mark in a first line such as "sep=;", which Excel obeys."""
    match = re.match(r'"?sep=([,;|:\t ])"?[\r\n]', text)
    return match[1] if match else None


def detect_delimiter(text: str, default: str) -> str:
    """Choose the mark that gives rows of one length and the most numbers.

    `csv.Sniffer` is misled by title rows and decimal commas, and splits a single column
    at a letter, so each usual mark is tried with `csv.reader` instead.
    """
    sample = text[:_SAMPLE_CHARACTERS]
    lines = [line.strip() for line in sample.splitlines()[:_SAMPLE_ROWS] if line.strip()]
    if _is_column_of_numbers(lines):
        return "\t"
    scores = {mark: _score(_split(sample, mark)) for mark in "\t;,|"}
    best = max(scores, key=lambda mark: scores[mark])
    if scores[best] > 0:
        return best
    # Spaces also occur within a single column of words, so they need rows of numbers.
    rows = _split("\n".join(lines), " ")
    if _score(rows) > _LEAST_SCORE_FOR_SPACES and len(rows[0]) > 1:
        return " "
    return default


def _is_column_of_numbers(lines: list[str]) -> bool:
    """Whether the commas are those of one column, such as "1,5", under one name."""
    if len(lines) < 2 or re.search("[,;|\t]", lines[0]):
        return False
    return any("," in line for line in lines) and not any(map(is_word, lines[1:]))


def _split(sample: str, mark: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(sample, newline=None), delimiter=mark, skipinitialspace=True)
    return [row for row in islice(reader, _SAMPLE_ROWS) if "".join(row).strip()]


def _score(rows: list[list[str]]) -> float:
    """The share of rows with the commonest length, plus the share of cells that are numbers."""
    split_rows = [row for row in rows if len(row) > 1]
    if not split_rows:
        return 0.0
    if len(rows[0]) == 1 and len(split_rows) < max(2, _LEAST_SPLIT_SHARE * len(rows)):
        return 0.0
    n_agreeing = max(Counter(map(len, split_rows)).values())
    cells = [cell.strip() for row in split_rows[-_COUNTED_ROWS:] for cell in row[:_COUNTED_COLUMNS]]
    return n_agreeing / len(rows) + sum(map(is_number, cells)) / len(cells)
