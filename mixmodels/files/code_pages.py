"""Guessing the code page of a file that is not Unicode, even from a few words.

Each page that can decode the file is scored by how much the result looks like writing. If several
score alike, charset_normalizer's statistics choose among them.
"""

import re
import unicodedata

# The bytes in which words are sought, from a little before the first that is not ASCII, and the
# bytes of those words that are scored. More would be surer, but slower.
_SAMPLE_BYTES = 2**20
_LEAD_BYTES = 100
_SCORED_BYTES = 4000
# With fewer bytes of words, the statistics are trusted only to choose among Latin pages.
_ENOUGH_FOR_STATISTICS = 300
# Pages within this of the best score stay candidates. A wider margin relies more on statistics.
_SCORE_MARGIN = 0.05
# The share of an alphabet's commonest letters that earns a full score. A higher one is stricter
# with wrong pages, but also with rare words.
_USUAL_COMMON_SHARE = 0.75
# Western words seldom have three accented letters in a row. One such run is allowed among this
# many runs of accents. A lower number takes more files for Western.
_RUNS_PER_LONG_RUN = 10

_LATIN = ("cp1252", "cp1250", "cp1254", "cp1257", "mac_roman")
# Each alphabet's commonest letters, which make up most of any text in it.
_ALPHABETS = {
    "cp1251": "оеаинтсрвлкмдпуяыг",
    "cp1253": "αοιετνηυσρπκμςλάέίόή",
    "koi8_r": "оеаинтсрвлкмдпуяыг",
    "cp1256": "اليمونرتبةعدسق",
    "cp1255": "יוהלארתבמשנםע",
    "cp874": "านรอกเงมยลวดที่้ัิสตบุคหพช",
}
# The first bytes of each double-byte page's punctuation and everyday characters.
_EVERYDAY = {
    "cp949": rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "cp950": rb"[\xa1\xa2\xa4-\xc6].",
    "euc_jp": rb"[\xa1-\xa5\xb0-\xcf].",
}
_PAGES = (*_LATIN, *_ALPHABETS, *_EVERYDAY)  # where they tie, the likelier comes first
# Unicode lists the Hangul syllables in runs of 28, one for each ending. Few endings are usual.
_HANGUL_FINALS = 28
_USUAL_FINALS = (0, 1, 4, 8, 16, 17, 19, 20, 21)


def _is_everyday(character: str, page: str) -> bool:
    """Whether a character is among the frequent ones of a double-byte page."""
    if "가" <= character <= "힣":
        final = (ord(character) - ord("가")) % _HANGUL_FINALS
        if final not in _USUAL_FINALS:
            return False
    return bool(re.fullmatch(_EVERYDAY[page], character.encode(page, "replace"), re.DOTALL))


def _is_word(word: str, page: str) -> bool:
    """Whether a run of characters could be a word in the page's alphabet."""
    # A Latin word is mostly ASCII, and a word in another alphabet has no ASCII letter.
    if page in _LATIN and re.search(r"[^\x00-\x7f]{3}|^[^\x00-\x7f]{2}$", word):
        return False
    if page not in _LATIN and re.search("[A-Za-z]", word):
        return False
    # Unicode's category L holds the letters, and M the accents.
    is_spelled = all(unicodedata.category(character)[0] in "LM" for character in word)
    return is_spelled and word in (word.lower(), word.upper(), word.capitalize())


def _plausibility(text: str, page: str) -> float:
    """Roughly the share of the characters past ASCII that a writer would have put there."""
    non_ascii = [character for character in text if not character.isascii()]
    if page in _EVERYDAY:
        return sum(_is_everyday(character, page) for character in non_ascii) / len(non_ascii)
    words = [word for word in re.findall(r"[A-Za-z\x80-\U0010ffff]+", text) if _is_word(word, page)]
    share_in_words = sum(not character.isascii() for character in "".join(words)) / len(non_ascii)
    if page in _LATIN:
        return share_in_words
    n_common = sum(character.lower() in _ALPHABETS[page] for character in non_ascii)
    common_share = n_common / len(non_ascii)
    return share_in_words * min(common_share / _USUAL_COMMON_SHARE, 1)


def _looks_western(words: str) -> bool:
    """Whether words that were decoded as cp1252 show no sign of another page."""
    # Central European, Baltic and Turkish letters come out as these symbols and Icelandic letters.
    if re.search(r"[^\W\d][³¹£¥¿¡][a-z]|[ðþýÐÞÝ]", words):
        return False
    runs = re.findall(r"[^\x00-\x7f]+", words)
    return sum(len(run) > 2 for run in runs) <= len(runs) / _RUNS_PER_LONG_RUN


def _decodes(content: bytes, codec: str) -> bool:
    try:
        content.decode(codec)
    except UnicodeDecodeError:
        return False
    return True


def _non_ascii_cells(content: bytes) -> bytes:
    """The distinct cells with bytes past ASCII, joined by spaces. Others fit any page."""
    first = len(content) - len(content.lstrip(bytes(range(128))))
    sample = content[max(0, first - _LEAD_BYTES) : first + _SAMPLE_BYTES]
    cells = re.split(rb'[,;\t\r\n"]', sample)
    return b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))


def _best_scoring(words: bytes, pages: list[str]) -> list[str]:
    """The pages whose score is close to the best, or all of them if none can be scored."""
    scores = {}
    for page in pages:
        text = words[:_SCORED_BYTES].decode(page, "replace")
        if not text.isascii():
            scores[page] = _plausibility(text, page)
    if not scores:
        return pages
    threshold = max(scores.values()) - _SCORE_MARGIN
    return [page for page, score in scores.items() if score >= threshold]


def guess_code_page(content: bytes) -> str:
    """The name of the codec that most likely wrote `content`."""
    from charset_normalizer import from_bytes

    words = _non_ascii_cells(content)
    possible = [page for page in _PAGES if _decodes(content, page)]
    # A few accents are too little for statistics, and cp1252 is by far the likeliest page.
    if "cp1252" in possible and _looks_western(words.decode("cp1252")):
        return "cp1252"
    likely = _best_scoring(words, possible)
    if len(words) < _ENOUGH_FOR_STATISTICS and likely[0] not in _LATIN:
        return likely[0]
    best = from_bytes(words, cp_isolation=likely).best()
    return best.encoding if best else likely[0]
