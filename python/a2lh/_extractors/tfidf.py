"""TF-IDF of words and of their pieces. It needs no download, and forgives typing errors."""

import difflib
import functools
import itertools
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from a2lh._base.types import Matrix

TFIDF = "tfidf"
_MOST_TERMS = 50_000
_PIECE_LENGTHS = (3, 4)
_PIECE = "#"  # This starts a piece, and no word has it.
_LEAST_LIKENESS = 0.75  # Between a misspelt word and a known one, as difflib measures it.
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


def _words_and_characters(text: str) -> list[str]:
    """In a script without spaces, each character and each pair of them counts as a word."""
    if text.isascii():
        return words_of(text)
    words: list[str] = []
    for word in words_of(text):
        spaced, unspaced = (parts := _UNSPACED.split(word))[::2], parts[1::2]
        words += filter(None, spaced)
        for run in unspaced:
            words += [*run, *map("".join, itertools.pairwise(run))]
    return words


def splitter(spec: dict[str, Any]) -> Callable[[str], list[str]]:
    """A collection's queries are split in the way that its vocabulary was."""
    if spec.get("pieces"):
        return _words_and_characters
    return words_of if spec.get("marks") else _words_cut_at_marks


@functools.lru_cache(maxsize=1 << 16)
def _with_pieces(word: str) -> tuple[str, ...]:
    padded = f"<{word[:40]}>"
    starts = ((i, n) for n in _PIECE_LENGTHS for i in range(len(padded) - n + 1))
    return word, *(_PIECE + padded[i : i + n] for i, n in starts if not _UNSPACED.match(word))


def _terms(words: Iterable[str]) -> set[str]:
    return set().union(*map(_with_pieces, words))


class Tfidf:
    """Each term counts once in a text. Collections of format version 1 have whole words only."""

    def __init__(self, spec: dict[str, Any]) -> None:
        self.spec, self.words_of = spec, splitter(spec)
        self._columns = {term: column for column, term in enumerate(spec["words"])}
        self._weights = np.array(spec["weights"], np.float32)

    @classmethod
    def fit(cls, texts: Sequence[str]) -> "Tfidf":
        counts = Counter(term for text in texts for term in _terms(_words_and_characters(text)))
        terms = sorted(sorted(counts), key=counts.__getitem__, reverse=True)[:_MOST_TERMS]
        weights = 1 + np.log((1 + len(texts)) / (1 + np.array([counts[term] for term in terms])))
        spec = {"name": TFIDF, "pieces": True, "words": terms}
        return cls(spec | {"weights": weights.round(4).tolist()})

    def features(self, texts: Sequence[str]) -> Matrix:
        """Rows of unit length; or of zeros, for a text without a known term."""
        known = self._columns.keys()
        rows = [sorted(map(self._columns.__getitem__, self._terms_of(t) & known)) for t in texts]
        return self._matrix(rows, len(known))

    def open_features(self, texts: Sequence[str]) -> Matrix:
        """The same with the unknown terms too, which are hashed to further columns."""
        n_known = len(self._columns)

        def column_of(term: str) -> int:
            found = self._columns.get(term)
            return n_known + zlib.crc32(term.encode(errors="replace")) if found is None else found

        rows = [sorted({*map(column_of, self._terms_of(text))}) for text in texts]
        return self._matrix(rows, n_known + 2**32)

    def knows(self, text: str) -> bool:
        """Whether some word is in the vocabulary, or is a typing error away from one that is."""
        words = self.words_of(text)
        if any(word in self._columns for word in words):
            return True
        return bool(self.spec.get("pieces")) and any(map(self._is_misspelt, words[:20]))

    def rare_words(self, text: str) -> set[str]:
        """The words that at most a few of the fitted texts had. The codes know little of them."""
        return {
            word
            for word in self.words_of(text)
            if word not in self._columns or self._weights[self._columns[word]] > self._rare_weight
        }

    @functools.cached_property
    def _rare_weight(self) -> float:
        return float(self._weights.max(initial=0)) - 1

    def _is_misspelt(self, word: str) -> bool:
        if len(word) < 4 or not word.isalpha():
            return False
        known = [w for w in self._columns if abs(len(w) - len(word)) < 3 and w[0] != _PIECE]
        return bool(difflib.get_close_matches(word, known, 1, _LEAST_LIKENESS))

    def _terms_of(self, text: str) -> set[str]:
        return (_terms if self.spec.get("pieces") else set)(self.words_of(text))

    def _matrix(self, rows: list[list[int]], width: int) -> Matrix:
        """An unknown term weighs as much as the last of the vocabulary, which is the rarest."""
        counts = np.array([*map(len, rows)], np.int64)
        columns = np.fromiter(itertools.chain.from_iterable(rows), np.int64)
        values = self._weights[np.minimum(columns, len(self._weights) - 1)]
        owners = np.repeat(np.arange(len(rows)), counts)
        values /= np.sqrt(np.bincount(owners, values**2))[owners]
        offsets = np.concatenate([[0], np.cumsum(counts)])
        return sparse.csr_array((values, columns, offsets), (len(rows), width))
