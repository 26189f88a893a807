"""TF-IDF of words and of their pieces. It needs no download, and forgives typing errors."""

import functools
import itertools
import re
import string
import unicodedata
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from a2lh._base.for_tools import Matrix

TFIDF = "tfidf"
_MOST_TERMS = 50_000
_PIECE_LENGTHS = (3, 4)
_PIECE = "#"  # This starts a piece, and no word has it.
_CORRECTED_LENGTHS = range(4, 25)
_MISSPELT = 0.25  # How well a word is known that is one typing error away from a known one.
# Thai, Lao, Myanmar, Khmer, kana and Han are written without spaces. Hangul joins many words.
_UNSPACED = re.compile(
    "([\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af]+)"
)


def words_of(text: str) -> list[str]:
    """Runs of letters and digits, with their combining marks: in Hindi those are the vowels."""
    if text.isascii():
        return _words_cut_at_marks(text)
    kept = (
        c if c.isalnum() or (unicodedata.category(c)[0] == "M" and c != "\ufe0f") else " "
        for c in unicodedata.normalize("NFKC", text).casefold()
    )
    return "".join(kept).split()


def _words_cut_at_marks(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text).casefold())


def words_and_characters(text: str) -> list[str]:
    """In a script without spaces, each character and each pair of them counts as a word."""
    if text.isascii():
        return words_of(text)
    words: list[str] = []
    for word in words_of(text):
        parts = _UNSPACED.split(word)
        spaced = parts[::2]
        unspaced = parts[1::2]
        words += filter(None, spaced)
        for run in unspaced:
            words += [*run, *map("".join, itertools.pairwise(run))]
    return words


def is_unspaced(word: str) -> bool:
    return _UNSPACED.match(word) is not None


def misspellings(word: str) -> set[str]:
    """The words that have one letter more, less or changed, or two letters swapped."""
    if len(word) not in _CORRECTED_LENGTHS or not word.isalpha():
        return set()
    letters = {*string.ascii_lowercase, *word}
    found = set()
    for place in range(len(word) + 1):
        start = word[:place]
        rest = word[place:]
        found.add(start + rest[1:])
        found.add(start + rest[1:2] + rest[:1] + rest[2:])
        found.update(start + letter + end for letter in letters for end in (rest, rest[1:]))
    return found


def splitter(spec: dict[str, Any]) -> Callable[[str], list[str]]:
    """A collection's queries are split in the way that its vocabulary was."""
    if spec.get("pieces"):
        return words_and_characters
    return words_of if spec.get("marks") else _words_cut_at_marks


@functools.lru_cache(maxsize=1 << 16)
def _with_pieces(word: str) -> tuple[str, ...]:
    padded = f"<{word[:40]}>"
    starts = ((i, n) for n in _PIECE_LENGTHS for i in range(len(padded) - n + 1))
    return word, *(_PIECE + padded[i : i + n] for i, n in starts if not is_unspaced(word))


def _terms(words: Iterable[str]) -> set[str]:
    return set().union(*map(_with_pieces, words))


class Tfidf:
    """Each term counts once in a text. Collections of format version 1 have whole words only."""

    def __init__(self, spec: dict[str, Any]) -> None:
        self.spec = spec
        self.words_of = splitter(spec)
        self.columns = {term: column for column, term in enumerate(spec["words"])}
        self.weights = np.array(spec["weights"], np.float32)

    @classmethod
    def fit(cls, texts: Sequence[str]) -> "Tfidf":
        counts = Counter(term for text in texts for term in _terms(words_and_characters(text)))
        terms = sorted(sorted(counts), key=counts.__getitem__, reverse=True)[:_MOST_TERMS]
        weights = 1 + np.log((1 + len(texts)) / (1 + np.array([counts[term] for term in terms])))
        spec = {"name": TFIDF, "pieces": True, "words": terms}
        return cls(spec | {"weights": weights.round(4).tolist()})

    def features(self, texts: Sequence[str], *, is_query: bool = False) -> Matrix:
        """Rows of unit length; or of zeros, for a text without a known term."""
        known = self.columns.keys()
        rows = [sorted(map(self.columns.__getitem__, self._terms_of(t) & known)) for t in texts]
        return self._matrix(rows, len(known))

    def open_features(self, texts: Sequence[str]) -> Matrix:
        """The same with the unknown terms too, which are hashed to further columns."""
        n_known = len(self.columns)

        def column_of(term: str) -> int:
            found = self.columns.get(term)
            return n_known + zlib.crc32(term.encode(errors="replace")) if found is None else found

        rows = [sorted({*map(column_of, self._terms_of(text))}) for text in texts]
        return self._matrix(rows, n_known + 2**32)

    def familiarity(self, text: str) -> float:
        """The share of a text's words that are in the vocabulary, or nearly so."""
        words = self.words_of(text)
        n_known = sum(word in self.columns for word in words)
        if n_known == 0 and any(misspellings(word) & self.columns.keys() for word in words[:20]):
            return _MISSPELT
        return n_known / max(len(words), 1)

    def _terms_of(self, text: str) -> set[str]:
        return (_terms if self.spec.get("pieces") else set)(self.words_of(text))

    def _matrix(self, rows: list[list[int]], width: int) -> Matrix:
        """An unknown term weighs as much as the last of the vocabulary, which is the rarest."""
        counts = np.array([*map(len, rows)], np.int64)
        columns = np.fromiter(itertools.chain.from_iterable(rows), np.int64)
        weights = self.weights if len(self.weights) else np.ones(1, np.float32)
        values = weights[np.minimum(columns, len(weights) - 1)]
        owners = np.repeat(np.arange(len(rows)), counts)
        values /= np.sqrt(np.bincount(owners, values**2))[owners]
        offsets = np.concatenate([[0], np.cumsum(counts)])
        return sparse.csr_array((values, columns, offsets), (len(rows), width))
