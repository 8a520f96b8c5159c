"""Guessing the code page of a file that is not Unicode, even from a few words."""

import re
import unicodedata

_SAMPLE, _ENOUGH_FOR_STATISTICS, _CLOSE = 2**20, 300, 0.05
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
_USUAL_FINALS = (0, 1, 4, 8, 16, 17, 19, 20, 21)  # of a Hangul syllable's 28


def _is_everyday(character: str, page: str) -> bool:
    if "가" <= character <= "힣" and (ord(character) - ord("가")) % 28 not in _USUAL_FINALS:
        return False
    return bool(re.fullmatch(_EVERYDAY[page], character.encode(page, "replace"), re.DOTALL))


def _is_word(word: str, page: str) -> bool:
    if page in _LATIN and re.search(r"[^\x00-\x7f]{3}|^[^\x00-\x7f]{2}$", word):
        return False
    if page not in _LATIN and re.search("[A-Za-z]", word):
        return False
    is_spelled = all(unicodedata.category(each)[0] in "LM" for each in word)
    return is_spelled and word in (word.lower(), word.upper(), word.capitalize())


def _plausibility(text: str, page: str) -> float:
    """Roughly the share of the characters past ASCII that a writer would have put there."""
    foreign = [each for each in text if not each.isascii()]
    if page in _EVERYDAY:
        return sum(_is_everyday(each, page) for each in foreign) / len(foreign)
    words = [word for word in re.findall(r"[A-Za-z\x80-\U0010ffff]+", text) if _is_word(word, page)]
    share = sum(not each.isascii() for each in "".join(words)) / len(foreign)
    if page in _LATIN:
        return share
    common = sum(each.lower() in _ALPHABETS[page] for each in foreign) / len(foreign)
    return share * min(common / 0.75, 1)


def _looks_western(words: str) -> bool:
    """A few accents are too little for statistics, and cp1252 is by far the likeliest page."""
    runs = re.findall(r"[^\x00-\x7f]+", words)
    in_words = re.search(r"[^\W\d][³¹£¥¿¡][a-z]|[ðþýÐÞÝ]", words)
    return not in_words and sum(len(run) > 2 for run in runs) <= len(runs) / 10


def _decodes(content: bytes, codec: str) -> bool:
    try:
        content.decode(codec)
    except UnicodeDecodeError:
        return False
    return True


def guess_code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    # Digits say nothing about a code page, so only cells with other bytes are judged.
    first = len(content) - len(content.lstrip(bytes(range(128))))
    cells = re.split(rb'[,;\t\r\n"]', content[max(0, first - 100) : first + _SAMPLE])
    words = b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    possible = [page for page in _PAGES if _decodes(content, page)]
    if "cp1252" in possible and _looks_western(words.decode("cp1252")):
        return "cp1252"
    texts = {page: words[:4000].decode(page, "replace") for page in possible}
    scores = {page: _plausibility(text, page) for page, text in texts.items() if not text.isascii()}
    likely = [page for page in scores if scores[page] >= max(scores.values()) - _CLOSE] or possible
    if len(words) < _ENOUGH_FOR_STATISTICS and likely[0] not in _LATIN:
        return likely[0]
    best = from_bytes(words, cp_isolation=likely).best()
    return best.encoding if best else likely[0]
