"""How the word index reads a text: its words, and the terms by which each word is found.

A stored record is taken out of the index by reading its text again, so a change to these rules is a
change of the file's format.
"""

import functools
import re
import unicodedata

from a2lh._extractors.tfidf import is_unspaced, words_and_characters

_PIECE = "#"  # This starts a piece, and no word.
_PIECE_LENGTH = 3
_LONGEST_WORD = 64
# The accents of Latin, Greek and Cyrillic, and the optional vowel marks of Hebrew and Arabic.
_ACCENTS = re.compile("[\u0300-\u036f\u0591-\u05bd\u05bf-\u05c7\u0640\u064b-\u065f\u0670]")
_PLAIN_LETTERS = str.maketrans({"ł": "l", "ø": "o", "đ": "d", "\u0131": "i", "œ": "oe", "æ": "ae"})
_AFTER_ONE_LETTER = re.compile(r"(?<![\w'\u2019-])([a-z])[-\u2010\u2011](?=[a-z]{2})")
_WITH_SIGNS = re.compile(r"(?<!\w)[a-z]+[+#]+(?![\w+#])")
_EMOJI = re.compile("[\u2600-\u27bf\U0001f300-\U0001f3fa\U0001f400-\U0001faff]")
_FRACTION = re.compile(r"(?<![\d./])\d+[./]\d+(?![./]?\d)")
_DIGITS_OR_LETTERS = re.compile(r"\d+|\D+")
_IRREGULAR_PLURALS = {
    "children": "child",
    "feet": "foot",
    "geese": "goose",
    "knives": "knife",
    "leaves": "leaf",
    "loaves": "loaf",
    "mice": "mouse",
    "scarves": "scarf",
    "teeth": "tooth",
    "thieves": "thief",
    "wives": "wife",
}


def words_in(text: str) -> list[str]:
    """The words of a text, in order and with their repeats."""
    return [word for chunk in text.split() for word in words_of_chunk(chunk)]


@functools.lru_cache(maxsize=1 << 16)
def words_of_chunk(chunk: str) -> tuple[str, ...]:
    """The words of some text without spaces, in lower case, without accents and in the singular.

    "KX-44b" has the words kx, 44b, kx44b, 44 and b. A T-shirt is no shirt, C++ is not only C, and
    1.5 is not 15.
    """
    chunk = _AFTER_ONE_LETTER.sub(r"\1", _folded(chunk))
    words = words_and_characters(chunk)
    fractions = _FRACTION.findall(chunk)
    if len(words) > 1 and not fractions and not any(map(is_unspaced, words)):
        words.append("".join(words))
    parts = {part: None for word in words for part in _DIGITS_OR_LETTERS.findall(word)}
    known = {*words}
    words += [part for part in parts if part not in known]
    words += fractions + _WITH_SIGNS.findall(chunk) + _EMOJI.findall(chunk)
    return tuple(singular(word[:_LONGEST_WORD]) for word in words)


@functools.lru_cache(maxsize=1 << 16)
def pieces_of(word: str) -> tuple[str, ...]:
    """Each three characters in a row. They find a word by its start, its stem or a misspelling."""
    if is_unspaced(word):
        return ()
    padded = f"<{word}>"
    starts = range(len(padded) - _PIECE_LENGTH + 1)
    return tuple(_PIECE + padded[start : start + _PIECE_LENGTH] for start in starts)


def terms_of(word: str) -> tuple[str, ...]:
    return word, *pieces_of(word)


def singular(word: str) -> str:
    """A form that an English noun shares with its plural. Other endings are left to the pieces."""
    if word in _IRREGULAR_PLURALS:
        return _IRREGULAR_PLURALS[word]
    is_short = len(word) < 3 or (len(word) == 3 and not {*word}.isdisjoint("aeiou"))
    if is_short or not word.isalpha() or word.endswith(("ss", "us", "is")):
        return word
    if word.endswith(("elves", "halves", "calves", "wolves")):
        return f"{word[:-3]}f"
    if word.endswith(("sses", "shes", "ches", "xes")):
        return word[:-2]
    word = word.removesuffix("s")
    return f"{word[:-2]}y" if word.endswith("ie") and len(word) > 3 else word


def _folded(text: str) -> str:
    if text.isascii():
        return text.lower()
    decomposed = unicodedata.normalize("NFKD", text).casefold()
    plain = _ACCENTS.sub("", decomposed).translate(_PLAIN_LETTERS)
    return unicodedata.normalize("NFC", plain)
