"""A text's part in a search: BM25 over its words, the feedback from the best hits, and the formula

    score = (words + weight * meaning) / (1 + weight)

`words` is a record's BM25 as a share of the best one, and `meaning` is its cosine with the query.
The weight grows with the square of what the best record's words leave uncovered of the query.
Records that have every word of the query come before all the others.
The constants were chosen on homedepot, walmart_amazon, cranfield, stackoverflow and a part of
Banking77's training set, which `bench.text` scores.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from a2lh._base.for_tools import Array, Ids, quiet_products
from a2lh._tools.collection.coding.coder import Query, code_of
from a2lh._tools.collection.searching.view import View
from a2lh._tools.collection.storage.store import Store
from a2lh._tools.collection.storage.vectors import Layout
from a2lh._tools.collection.storage.words import WordIndex, pieces_of, singular, terms_of, words_in
from a2lh._tools.extractors.tfidf import misspellings


class _Trust(NamedTuple):
    """How much the meaning counts. More finds the right kind of record, and less the very one."""

    when_covered: float  # Its weight where a record has all of the query.
    when_uncovered: float  # What is added to that where no record has any of it.
    against_feedback: float  # The query's own vector against the mean of the best hits.


_FROM_WORDS_ALONE = _Trust(0.6, 4, 0.5)  # The codes were learned from just the same texts.
_TAUGHT = _Trust(1, 30, 3)  # Labels or a network know more than the words do.
_FEEDBACK_HITS = 10
_FEEDBACK_POWER = 6  # A higher power listens only to the best hit, and a lower one to all ten.
_MOST_WORDS = 500  # The index is asked for no more of a long text.
_MOST_CORRECTED = 8
# A word's pieces are far from independent, so each counts as their number to this power. Nearer
# to 0 favours long words and misspellings, and nearer to -1 whole words.
_PIECE_POWER = -0.6
_KNOWN_PIECES = 0.5  # A word counts as known if the best record has this share of its terms.
_ROWS = 64


@dataclass(frozen=True)
class WordScores:
    coverage: Array  # For each slot, its BM25 as a share of that of a record with the whole query.
    has_words: Array
    leaders: Ids  # The best slots, in descending order.
    weight: float
    has_every_word: Array | None  # For each slot. It is None if no record has.

    def candidates(self, count: int, eligible: Ids | None) -> Ids:
        """The best by BM25, and the best of those with every word, which may be long and low."""
        best = self.leaders[:count]
        if eligible is not None:
            best = eligible[_largest(self.coverage[eligible], count)]
        if self.has_every_word is None:
            return best
        whole = np.flatnonzero(self.has_every_word) if eligible is None else eligible
        whole = whole[self.has_every_word[whole]]
        return np.union1d(best, whole[_largest(self.coverage[whole], count)])

    def fused(self, slots: Ids, rows: Array, meaning: Array, layout: Layout) -> Array:
        """The scores of some records, whose stored rows have these cosines with the query."""
        coverage = self.coverage[slots]
        words = coverage / self.coverage[self.leaders[0]] if len(self.leaders) else coverage
        # A record that has only one of the two is judged by that one.
        is_wordless = ~self.has_words[slots]
        meaning = np.where((meaning == -1) & ~is_wordless, words, meaning)
        words = np.where(is_wordless, meaning, words)
        scores = (words + self.weight * meaning) / (1 + self.weight)
        if self.has_every_word is not None:
            scores = np.where(self.has_every_word[slots], (3 + scores) / 4, scores / 2)
        if is_wordless.any():
            has_features = np.any([layout.has(rows, name) for name in layout.whole], axis=0)
            scores[is_wordless & ~has_features] = -1
        return scores


def with_words(
    view: View, store: Store, query: Query, count: int
) -> tuple[Query, WordScores | None]:
    """The query after the feedback, and the scores of its words, unless nothing knows of them."""
    assert query.text is not None
    settings = view.settings
    index = view.word_index(store)
    typed, joined, corrections = _query_words(index, store, query.text)
    words = [*dict.fromkeys([*typed, *joined, *corrections])]
    terms = _weighted_terms(words)
    scores, weights = index.search(store.connection, terms)
    if query.without is not None:
        scores[query.without] = 0
    leaders = _largest(scores, max(count, _FEEDBACK_HITS))
    best_terms = _terms_of_record(view, store, leaders[:1])
    if not any(_is_known(word, weights, best_terms) for word in words):
        # A model that saw only these texts knows a word that has left them by nothing but chance.
        has_only_words = not (settings.layout.has_labels or settings.layout.whole)
        return replace(query, code=None) if has_only_words and query.is_text_alone else query, None

    # An unknown term means nothing to TF-IDF either, but a network may well understand it.
    unknown = 0.0 if settings.has_tfidf else sum(terms[t] for t in terms.keys() - weights.keys())
    total = sum(weights.values()) + unknown * float(index.weight(0)) or 1.0
    scores /= total
    held = sum(weights[term] for term in weights.keys() & best_terms) / total
    uncovered = max(1 - max(held, float(scores[leaders[:1]].sum())), 0)
    is_taught = settings.layout.has_labels or bool(settings.layout.given(query.vector))
    trust = _TAUGHT if is_taught else _FROM_WORDS_ALONE
    if query.is_text_alone and len(leaders):
        first = np.sort(leaders[:_FEEDBACK_HITS])
        shares = (scores[first] / scores[leaders[0]]) ** _FEEDBACK_POWER
        rows, places = view.rows(store, first)
        query = _moved(query, settings.layout, rows[places], shares / shares.sum(), trust)
    weight = trust.when_covered + trust.when_uncovered * uncovered**2
    required = typed
    if settings.has_tfidf:
        required = [word for word in dict.fromkeys(typed + corrections) if word in weights]
    has_every_word = index.having_all(store.connection, required)
    return query, WordScores(scores, index.has_words, leaders, weight, has_every_word)


def _query_words(
    index: WordIndex, store: Store, text: str
) -> tuple[list[str], list[str], list[str]]:
    """Its words, each two that some record writes as one, and the likeliest corrections."""
    words = [*dict.fromkeys(words_in(text))][:_MOST_WORDS]
    chunks = [words_in(chunk) for chunk in text.split()[:_MOST_WORDS]]
    pairs = [(a[0], b[0]) for a, b in itertools.pairwise(chunks) if len(a) == len(b) == 1]
    parts = {singular(left + right): (left, right) for left, right in pairs}
    known = index.frequencies(store.connection, [*words, *parts])
    joined = [word for word in parts if word in known]
    # "t shirt" is only another spelling of "T-shirt", but "a cross" is not one of "across".
    for whole in joined:
        left, right = parts[whole]
        if len(left) == 1 and left != "a" and whole.isalpha():
            words = [word for word in words if word not in (left, right, whole)] + [whole]
    corrections = []
    for word in [word for word in words if word not in known][:_MOST_CORRECTED]:
        spellings = {singular(spelling) for spelling in misspellings(word)}
        frequencies = index.frequencies(store.connection, sorted(spellings))
        corrections += sorted(frequencies, key=frequencies.__getitem__)[-1:]
    return words, joined, corrections


def _weighted_terms(words: list[str]) -> dict[str, float]:
    terms: dict[str, float] = {}
    for word in words:
        terms[word] = 1.0
        pieces = pieces_of(word)
        for piece in pieces:
            terms[piece] = max(terms.get(piece, 0), len(pieces) ** _PIECE_POWER)
    return terms


def _terms_of_record(view: View, store: Store, slots: Ids) -> set[str]:
    texts = (stored.words(view.settings.roles) for stored in store.records(slots.tolist()))
    words = {word for text in texts for word in words_in(text)}
    return set().union(*map(terms_of, words))


def _is_known(word: str, weights: dict[str, float], best_terms: set[str]) -> bool:
    terms = {*terms_of(word)}
    return word in weights or len(terms & best_terms) >= _KNOWN_PIECES * len(terms)


@quiet_products()
def _moved(query: Query, layout: Layout, rows: Array, shares: Array, trust: _Trust) -> Query:
    """Rocchio's feedback: the query moves towards the best hits, with their labels and photos."""
    vector = query.vector.copy()
    hits = layout.values(rows)
    for name in (None, "text"):
        span = layout.spans[name]
        own = vector[0, span]
        # The shared values are near 1 in size where the model is sure of them, and less elsewhere.
        size = math.sqrt(layout.n_bits) if name is None else float(np.linalg.norm(own)) or 1.0
        lengths = np.linalg.norm(hits[:, span], axis=1).clip(min=1)
        mean = (shares / lengths) @ hits[:, span]
        vector[0, span] = trust.against_feedback * query.familiarity / size * own + mean
    shared = vector[:, layout.spans[None]]
    return replace(query, code=code_of(shared) if shared.any() else None, vector=vector)


def _largest(scores: Array, count: int) -> Ids:
    """The places of the highest scores above 0, in descending order, and the earlier first."""
    # The maxima of many groups give a bound that spares sorting the rest.
    maxima = scores[: len(scores) // _ROWS * _ROWS].reshape(_ROWS, -1).max(axis=0)
    least = np.partition(maxima, -count)[-count] if count < len(maxima) else 0
    places = np.flatnonzero(scores >= least if least > 0 else scores > 0)
    return places[np.argsort(-scores[places], kind="stable")[:count]]
