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
_ACCENTS = re.compile("[\u0300-\u036f]")
_AFTER_ONE_LETTER = re.compile(r"(?<![\w'\u2019-])([a-z])[-\u2010\u2011](?=[a-z]{2})")
_WITH_SIGNS = re.compile(r"(?<!\w)[a-z]+[+#]+(?![\w+#])")
_DIGITS_OR_LETTERS = re.compile(r"\d+|\D+")


def words_in(text: str) -> list[str]:
    """The words of a text, in order and with their repeats."""
    return [word for chunk in text.split() for word in words_of_chunk(chunk)]


@functools.lru_cache(maxsize=1 << 16)
def words_of_chunk(chunk: str) -> tuple[str, ...]:
    """The words of some text without spaces, in lower case, without accents and in the singular.

    "KX-44b" has the words kx, 44b, kx44b, 44 and b. A T-shirt is no shirt, and C++ is not only C.
    """
    chunk = _AFTER_ONE_LETTER.sub(r"\1", _folded(chunk))
    words = words_and_characters(chunk)
    if not any(map(is_unspaced, words)):
        words.append("".join(words))
        words += [part for word in words for part in _DIGITS_OR_LETTERS.findall(word)]
        words = [*dict.fromkeys(filter(None, words))]
    words += _WITH_SIGNS.findall(chunk)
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
    if len(word) < 4 or not word.isalpha() or word.endswith(("ss", "us", "is")):
        return word
    if word.endswith(("sses", "shes", "ches", "xes")):
        return word[:-2]
    word = word.removesuffix("s")
    return f"{word[:-2]}y" if word.endswith("ie") and len(word) > 3 else word


def _folded(text: str) -> str:
    if text.isascii():
        return text.lower()
    decomposed = unicodedata.normalize("NFKD", text).casefold()
    return unicodedata.normalize("NFC", _ACCENTS.sub("", decomposed))
