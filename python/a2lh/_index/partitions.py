"""Partitions of the codes, with which a search at a stated recall reads few of them."""

import numbers
from dataclasses import dataclass, replace
from typing import ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from a2lh import _core
from a2lh._base.container import Contents
from a2lh._base.progress import Progress
from a2lh._base.types import Array, Codes
from a2lh._data.codes import check_codes, pack_bits
from a2lh._index import margins
from a2lh._index.clustering import Stretch, partition
from a2lh._index.margins import Sample
from a2lh._index.planes import Planes
from a2lh._index.segments import Allocate, Segmented

# Each query of the measure reads all the codes. More of them give narrower margins.
_MOST_QUERIES = 2000
_STORED_QUERIES = 500  # In each of three groups.
_FEWEST_QUERIES = 200  # A smaller sample is not trusted alone.
_NOISE = 1 / 8  # The share of bits that are flipped to make stored codes resemble new ones.


def check_recall(recall: object) -> float:
    """No recall means an exact search, as a recall of 1 does."""
    if recall is None:
        return 1.0
    is_number = isinstance(recall, (float, numbers.Real)) and not isinstance(recall, bool)
    if is_number and 0 < cast(float, recall) <= 1:
        return float(cast(float, recall))
    raise ValueError(f"recall must be a number above 0 and at most 1, not {recall!r}")


def check_sample(queries: ArrayLike | None, n_bits: int) -> Codes | None:
    """The queries that the recall is to be measured on, in a copy of a bounded size."""
    if queries is None:
        return None
    codes = check_codes(queries, n_bits, "queries")
    if len(codes) == 0:
        raise ValueError("the sample of queries is empty; leave it out to measure on stored codes")
    return np.random.default_rng(0).choice(codes, min(len(codes), _MOST_QUERIES), replace=False)


@dataclass(frozen=True)
class Partitions(Segmented):
    queries: Codes | None = None  # The user's sample, which later segments are measured on too.
    n_items_seen: int = 0  # The index's size when that sample was given.

    # A smaller segment would be read almost whole, and these items take a scan a few microseconds.
    MOST_SCANNED = 16384
    ARRAYS: ClassVar = {
        "centres": (np.uint64, 3),
        "centre_references": (np.uint64, 2),
        "planes": (np.uint64, 3),
        "references": (np.uint64, 2),
        "starts": (np.uint32, 1),
        "members": (np.uint32, 1),
        "margins": (np.float32, 2),
        "n_blocks_read": (np.float32, 2),
    }
    OPTIONAL_ARRAYS: ClassVar = {
        "far_margins": (np.float32, 2),
        "usual_reaches": (np.float32, 1),
        "cells": (np.uint64, 3),
        "cell_references": (np.uint64, 2),
        "candidates": (np.uint64, 2),
    }

    @property
    def nbytes(self) -> int:
        return super().nbytes + (0 if self.queries is None else self.queries.nbytes)

    def before(self, position: int) -> Self:
        return replace(super().before(position), n_items_seen=0)

    def to_contents(self) -> Contents:
        contents = super().to_contents()
        sample = {} if self.queries is None else {"queries": self.queries}
        meta = contents.meta | {"n_items_seen": self.n_items_seen}
        return Contents(contents.kind, meta, {**contents.arrays, **sample})

    @classmethod
    def from_contents(cls, contents: Contents, n_bits: int) -> Self:
        loaded = super().from_contents(contents, n_bits)
        if "queries" not in contents.arrays:
            return loaded
        queries = check_codes(contents.array("queries", np.uint64, None, None), n_bits, "queries")
        return replace(loaded, queries=queries, n_items_seen=int(contents.meta["n_items_seen"]))

    @staticmethod
    def _native(first: int, n_bits: int, arrays: dict[str, Array]) -> _core.Partitions:
        return _core.Partitions.of(first, n_bits, margins.unmeasured(arrays["margins"]) | arrays)

    def _build(
        self, planes: Planes, first: int, count: int, n_threads: int, allocate: Allocate
    ) -> dict[str, Array]:
        items = Stretch(planes, first, count)
        with Progress() as progress:
            arrays = partition(items, n_threads, allocate, progress)
            samples = self._samples(items)
            return arrays | margins.measure(arrays, planes.n_bits, samples, n_threads, progress)

    def _samples(self, items: Stretch) -> list[Sample]:
        """The groups of queries that must each reach the recall."""
        given = [] if self.queries is None else [Sample(self.queries)]
        is_enough = self.queries is not None and len(self.queries) >= _FEWEST_QUERIES
        if is_enough and items.planes.n_items == self.n_items_seen:
            return given
        rng = np.random.default_rng(0)
        flips = pack_bits(rng.random((_STORED_QUERIES, items.planes.n_bits), np.float32) < _NOISE)

        def some(first: int, end: int) -> Codes:
            return items.read(first + rng.choice(end - first, _STORED_QUERIES, replace=False))

        # Later items may be of another kind, so the two halves are measured apart.
        middle = (items.size + 1) // 2
        return [
            *given,
            Sample(some(0, middle), are_stored=True),
            Sample(some(middle, items.size), are_stored=True),
            Sample(some(0, items.size) ^ flips),
        ]
