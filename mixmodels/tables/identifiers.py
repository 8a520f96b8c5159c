"""Recognising identifiers by the names of their columns, and the reasons for leaving them out.

There are four tests of a name. They differ on purpose, since a wrong answer has a different cost
in each, and each has different support from the cells.

- `names_key` is enough to leave a column of whole numbers out of the model, so it is strict.
- `names_counter` takes common words such as "sample", and so needs cells that never repeat.
- `names_unit` takes those of the counter's words that name a person, and only prompts a hint.
- `mentions_identifier` only lets a column that mixes numbers and words be read as text without
  complaint. So it takes more words, such as "code" and "zip", anywhere in the name.
"""

import re
from collections.abc import Hashable

# The most levels that a categorical column may have. Text with more is an identifier or free text.
# A higher limit admits more columns, at the cost of parameters for every level.
MAX_LEVELS = 1000

# What a `Column` gives as its `reason`, if it is left out as an identifier.
IDENTIFIER = "an identifier"
IDENTIFIER_OR_TEXT = "an identifier or free text"
TOO_MANY_LEVELS = f"{IDENTIFIER_OR_TEXT} (over {MAX_LEVELS} distinct values)"

_NUMBER_SUFFIX = r"([\W_]?(no|nr|num|number))?"
_KEY = re.compile(r"(?i:(.*[\W_])?(id|uuid|key))|(?i:id[\W_].*)|.*[a-z](Id|ID)")
# The last choice of word is empty, for a column with no name or with a name such as "number".
_COUNTER = re.compile(
    r"(?i)(unnamed.*|index|rownames?|row|record|case|subject|patient|sample|serial|obs|no|nr|#|)"
    rf"{_NUMBER_SUFFIX}\.?"
)
_UNIT = re.compile(rf"(?i)(subject|patient|participant){_NUMBER_SUFFIX}")
_MENTION = re.compile(r"(?i:(\b|_)(id|no|nr|code|key|ref|sku|zip)(\b|_))|[a-z]I[dD]$")


def names_key(label: str) -> bool:
    """Whether a label is that of a key, such as "id", "site_key" or "userId"."""
    return _KEY.fullmatch(label) is not None


def names_counter(label: str) -> bool:
    """Whether a label is usual for numbering the rows, such as "index" or "case no."."""
    return _COUNTER.fullmatch(label) is not None


def names_unit(label: Hashable) -> bool:
    """Whether a label names a unit of study that may have several rows, such as "patient"."""
    return _UNIT.fullmatch(str(label)) is not None


def mentions_identifier(label: str) -> bool:
    """Whether any word of a label suggests an identifier, as in "product code"."""
    return _MENTION.search(label) is not None


def is_identifier_reason(reason: str | None) -> bool:
    """Whether a `Column` with this `reason` was left out because it may be an identifier."""
    return reason in (IDENTIFIER, IDENTIFIER_OR_TEXT, TOO_MANY_LEVELS)
