"""A collection's word index: how it reads a text, and BM25 over it (Robertson and Zaragoza, 2009).

A row holds the postings of one term in one block of slots. So a change rewrites a few short rows
whatever the collection's size, and a search reads each term's rows in one run. A stored record is
taken out of the index by reading its text again, so the rules for words are part of the format.
"""

import functools
import itertools
import json
import re
import unicodedata
import zlib
from collections import defaultdict
from collections.abc import Collection, Container, Mapping, Sequence
from sqlite3 import Connection, DatabaseError

import numpy as np
from scipy import sparse

from a2lh import _core
from a2lh._base.for_tools import Array, Matrix
from a2lh._tools.collection.storage.database import AMONG, CHECKSUM_BYTES, RESIDUE, with_checksum
from a2lh._tools.collection.storage.tallies import Share, Tallies
from a2lh._tools.extractors.tfidf import is_unspaced, words_and_characters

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

SCHEMA = "CREATE TABLE words (term TEXT, block, postings, PRIMARY KEY (term, block)) WITHOUT ROWID"
BLOCK = _core.WORD_BLOCK
# BM25's usual constants: how soon the repeats of a term stop counting, and how much length costs.
_K1 = 1.2
_B = 0.75
_LENGTHS = ""  # The term whose rows hold each record's number of words.
_NUMBER = np.dtype("<u2")
_N_COUNTS = len(_core.TERM_COUNTS)
_N_POSTINGS = BLOCK * _N_COUNTS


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


def replace_texts(connection: Connection, old: Mapping[int, str], new: Mapping[int, str]) -> None:
    """Give some slots their new texts, or none, in the place of those that they were indexed by."""
    by_block = defaultdict(list)
    for slot in sorted(old.keys() | new.keys()):
        if old.get(slot, "") != new.get(slot, ""):
            by_block[slot // BLOCK].append(slot)
    for block, slots in by_block.items():
        old_terms = _count_terms([old.get(slot, "") for slot in slots])[1] if old else []
        counts, new_terms, lengths = _count_terms([new.get(slot, "") for slot in slots])
        places = np.array(slots) % BLOCK
        _rewrite_postings(connection, block, places, counts, new_terms, old_terms)
        _rewrite_lengths(connection, block, places, lengths)


def _count_terms(texts: Sequence[str]) -> tuple[Matrix, list[str], Array]:
    """How often each text has each term, the terms, and each text's number of words."""
    chunks_by_text, chunks = _tally([text.split() for text in texts])
    words_by_chunk, words = _tally([*map(words_of_chunk, chunks)])
    terms_by_word, terms = _tally([*map(terms_of, words)])
    words_by_text = chunks_by_text @ words_by_chunk
    return words_by_text @ terms_by_word, terms, words_by_text.sum(axis=1)


def _tally(rows: Sequence[Sequence[str]]) -> tuple[Matrix, list[str]]:
    """A matrix of how often each row has each name, and the names of its columns."""
    numbers: defaultdict[str, int] = defaultdict(itertools.count().__next__)
    columns = np.fromiter(map(numbers.__getitem__, itertools.chain.from_iterable(rows)), np.int64)
    offsets = np.cumsum([0, *map(len, rows)])
    ones = np.ones(len(columns), np.int64)
    return sparse.csr_array((ones, columns, offsets), (len(rows), len(numbers))), [*numbers]


def _rewrite_postings(
    connection: Connection,
    block: int,
    places: Array,
    counts: Matrix,
    new_terms: list[str],
    old_terms: list[str],
) -> None:
    """Each posting is a key that sorts by its term's number, and then by its place."""
    terms = [*dict.fromkeys([*new_terms, *old_terms])]
    query = f"SELECT term, postings FROM words WHERE term {AMONG} AND block = ?"
    stored = dict(connection.execute(query, [json.dumps(terms), block]))
    bodies = [_body(stored[term], block) if term in stored else b"" for term in terms]
    postings = np.frombuffer(b"".join(bodies), _NUMBER)
    owners = np.repeat(np.arange(len(terms)), [len(body) // 2 for body in bodies])
    is_changed = np.zeros(BLOCK, bool)
    is_changed[places] = True
    kept = (owners * _N_POSTINGS + postings)[~is_changed[postings // _N_COUNTS]]

    levels = np.searchsorted(_core.TERM_COUNTS, counts.data, side="right") - 1
    new_postings = np.repeat(places, np.diff(counts.indptr)) * _N_COUNTS + levels
    added = counts.indices.astype(np.int64) * _N_POSTINGS + new_postings
    keys = np.sort(np.concatenate([kept, added]))

    data = (keys % _N_POSTINGS).astype(_NUMBER).tobytes()
    edges = 2 * np.searchsorted(keys, np.arange(len(terms) + 1) * _N_POSTINGS)
    new_bodies = (data[start:end] for start, end in itertools.pairwise(edges.tolist()))
    _write(connection, block, sorted(zip(terms, new_bodies, strict=True)), stored)


def _rewrite_lengths(connection: Connection, block: int, places: Array, lengths: Array) -> None:
    query = "SELECT postings FROM words WHERE term = ? AND block = ?"
    row = connection.execute(query, [_LENGTHS, block]).fetchone()
    every_length = np.zeros(BLOCK, _NUMBER) if row is None else _lengths(row[0], block)
    every_length[places] = np.minimum(lengths, np.iinfo(_NUMBER).max)
    body = np.trim_zeros(every_length, "b").tobytes()
    _write(connection, block, [(_LENGTHS, body)], [] if row is None else [_LENGTHS])


def _write(
    connection: Connection, block: int, bodies: Sequence[tuple[str, bytes]], held: Container[str]
) -> None:
    """``held`` are the terms that have had a row. A term's tally counts the blocks of its rows."""
    changes = ((term, bool(body) - (term in held)) for term, body in bodies)
    Tallies(connection).add(share_of(term, sign * (block + 1)) for term, sign in changes if sign)
    rows = ((term, block, with_checksum(body, block)) for term, body in bodies if body)
    connection.executemany("REPLACE INTO words VALUES (?, ?, ?)", rows)
    emptied = ((term, block) for term, body in bodies if not body)
    connection.executemany("DELETE FROM words WHERE term = ? AND block = ?", emptied)


def share_of(term: str, weight: float) -> Share:
    return f"w{term}", 0, weight


def _body(blob: object, block: int) -> bytes:
    if not isinstance(blob, bytes) or zlib.crc32(blob, block) != RESIDUE or len(blob) % 2:
        raise DatabaseError("a row of its word index fails its checksum")
    return blob[:-CHECKSUM_BYTES]


def _sizes(blobs: Sequence[bytes]) -> Array:
    """The number of postings in each row."""
    return (np.array([*map(len, blobs)], np.int64) - CHECKSUM_BYTES) // _NUMBER.itemsize


def _lengths(blob: object, block: int) -> Array:
    lengths = np.frombuffer(_body(blob, block), _NUMBER, -1)[:BLOCK]
    return np.pad(lengths, (0, BLOCK - len(lengths)))


class WordIndex:
    """What a reader keeps until the next change: each record's length, and the terms' tallies."""

    def __init__(self, connection: Connection, tallies: Tallies, n_slots: int) -> None:
        self._tallies_class = type(tallies)
        self._vouched: dict[str, float] = {}
        self._n_blocks = n_slots // BLOCK + 1
        lengths = np.zeros(self._n_blocks * BLOCK, np.float32)
        _, blocks, blobs = self._rows(connection, [_LENGTHS])
        for block, blob in zip(blocks, blobs, strict=True):
            lengths[block * BLOCK : (block + 1) * BLOCK] = _lengths(blob, block)
        self.has_words = lengths > 0
        self._n_texts = int(np.count_nonzero(self.has_words))
        mean_length = float(lengths.sum(dtype=np.float64)) / max(self._n_texts, 1)
        self._norms = _K1 * (1 - _B) + _K1 * _B / max(mean_length, 1) * lengths
        self._norms[~self.has_words] = np.inf

    def frequencies(self, connection: Connection, words: Collection[str]) -> dict[str, int]:
        """For those of the words that any record has, the number of such records."""
        count = f"sum(length(postings) - {CHECKSUM_BYTES}) / 2"
        query = (
            f"SELECT term, total(block + 1), {count} FROM words WHERE term {AMONG} GROUP BY term"
        )
        rows = connection.execute(query, [json.dumps([*words])]).fetchall()
        self._require(connection, words, {term: total for term, total, _ in rows})
        return {term: frequency or 0 for term, _, frequency in rows}

    def weight(self, frequency: Array | int) -> Array:
        """The inverse document frequency of a term that so many records have."""
        return np.log1p((np.maximum(self._n_texts - frequency, 0) + 0.5) / (frequency + 0.5))

    def search(
        self, connection: Connection, query: Mapping[str, float]
    ) -> tuple[Array, dict[str, float]]:
        """The score of each slot for some weighted terms, and what each known term can add.

        A record of the mean length that has each term once scores the sum of those amounts.
        """
        terms, blocks, blobs = self._rows(connection, query)
        sizes = _sizes(blobs)
        numbers = {term: number for number, term in enumerate(dict.fromkeys(terms))}
        owners = np.array([*map(numbers.__getitem__, terms)], np.int64)
        weights = self.weight(np.bincount(owners, sizes)) * [query[term] for term in numbers]
        by_row = ((_K1 + 1) * weights[owners]).astype(np.float32)
        scores = _core.bm25(blobs, sizes, np.array(blocks, np.int64), by_row, self._norms)
        return scores, dict(zip(numbers, weights.tolist(), strict=True))

    def having_all(self, connection: Connection, words: Sequence[str]) -> Array | None:
        """For each slot, whether it has all of some distinct words; or None, if no slot has."""
        _, blocks, blobs = self._rows(connection, words)
        # With norms of 0, a posting adds its weight whatever its count.
        norms = np.zeros(len(self._norms), np.float32)
        ones = np.ones(len(blobs), np.float32)
        counts = _core.bm25(blobs, _sizes(blobs), np.array(blocks, np.int64), ones, norms)
        has_all = counts == len(words)
        return has_all if words and has_all.any() else None

    def _require(
        self, connection: Connection, terms: Collection[str], totals: Mapping[str, float]
    ) -> None:
        """The file is asked only for a tally that has not yet been found to be this total."""
        if totals.keys() - {*terms}:
            raise DatabaseError("a row of its word index is malformed")
        doubted = [term for term in terms if totals.get(term, 0) != self._vouched.get(term)]
        if doubted:
            names = [share_of(term, 0)[0] for term in doubted]
            shares = [share_of(term, totals[term]) for term in doubted if term in totals]
            self._tallies_class(connection).require(names, shares, "word index")
            self._vouched.update((term, totals[term]) for term in doubted if term in totals)

    def _rows(
        self, connection: Connection, wanted: Collection[str]
    ) -> tuple[Sequence[str], Sequence[int], Sequence[bytes]]:
        query = f"SELECT term, block, postings FROM words WHERE term {AMONG}"
        rows = connection.execute(query, [json.dumps([*wanted])]).fetchall()
        terms, blocks, blobs = zip(*rows, strict=True) if rows else ((), (), ())
        is_typed = {*map(type, blocks)} <= {int} and {*map(type, blobs)} <= {bytes}
        if not (
            is_typed and 0 <= min(blocks, default=0) <= max(blocks, default=0) < self._n_blocks
        ):
            raise DatabaseError("a row of its word index is malformed")
        if {*map(zlib.crc32, blobs, blocks)} - {RESIDUE}:
            raise DatabaseError("a row of its word index fails its checksum")
        totals = dict.fromkeys(terms, 0)
        for term, block, _ in rows:
            totals[term] += block + 1
        self._require(connection, wanted, totals)
        return terms, blocks, blobs
