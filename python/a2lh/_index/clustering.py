"""Sorting codes into partitions, in nearly linear time and a batch at a time."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from a2lh import _core
from a2lh._base.container import aligned_zeros
from a2lh._base.progress import Progress
from a2lh._base.types import Array, Codes, Ids
from a2lh._data.codes import words_for
from a2lh._index.planes import PLANE_WORDS, Planes, blocks_for
from a2lh._index.segments import Allocate

# There are this many centres times the root of the number of codes. More centres let a search read
# fewer codes, but the build takes longer, and a search reads whole blocks in any case.
_CENTRES_PER_ROOT = 3
_SMALLEST_MEAN_PARTITION = 64
# The centres are learned from a sample. More codes or rounds cost build time, and gain little.
_SAMPLED_PER_CENTRE = 32
_ROUNDS = 6

# With more centres than this, a code is compared with the cells, and then with its cell's
# candidates. cpp/partitions/blocks.hpp describes them.
_MOST_COMPARED = 8 * _core.BLOCK_ITEMS
_N_CELLS = 2 * _core.BLOCK_ITEMS
_N_CANDIDATES = 3 * _core.BLOCK_ITEMS
_BATCH_BYTES = 64 << 20


class Stretch(NamedTuple):
    """The items of one segment."""

    planes: Planes
    first: int
    size: int

    def read(self, places: Ids) -> Codes:
        return self.planes.read(self.first + places)

    def batches(self) -> Iterator[tuple[slice, Codes]]:
        step = max(_BATCH_BYTES // max(8 * words_for(self.planes.n_bits), 32), 1)
        for start in range(0, self.size, step):
            end = min(start + step, self.size)
            positions = np.arange(self.first + start, self.first + end, dtype=np.int64)
            yield slice(start, end), self.planes.read(positions)


class Blocks(NamedTuple):
    """Codes as a search reads them. cpp/partitions/blocks.hpp describes the layout."""

    planes: Array
    references: Codes

    @classmethod
    def empty(cls, n_codes: int, n_bits: int, allocate: Allocate = aligned_zeros) -> "Blocks":
        n_blocks = blocks_for(n_codes)
        planes = allocate((n_blocks, n_bits + n_bits.bit_length(), PLANE_WORDS), np.uint64)
        return cls(planes, np.zeros((n_blocks, words_for(n_bits)), np.uint64))

    @classmethod
    def of(cls, codes: Codes, n_bits: int) -> "Blocks":
        blocks = cls.empty(len(codes), n_bits)
        _core.pack_blocks(codes, n_bits, *blocks)
        return blocks


@dataclass(frozen=True)
class _Centres:
    codes: Codes
    cells: Codes | None
    n_bits: int
    n_threads: int

    @functools.cached_property
    def arrays(self) -> dict[str, Array]:
        """As a segment names them."""
        blocks = Blocks.of(self.codes, self.n_bits)
        arrays = {"centres": blocks.planes, "centre_references": blocks.references}
        if self.cells is None:
            return arrays
        cells = Blocks.of(self.cells, self.n_bits)
        candidates = _core.choose_candidates(self.cells, self.codes, _N_CANDIDATES, self.n_threads)
        return arrays | {
            "cells": cells.planes,
            "cell_references": cells.references,
            "candidates": candidates,
        }

    def assign(self, codes: Codes) -> Array:
        """The number of each code's partition."""
        own = self.arrays
        if self.cells is None:
            return _core.assign_to_centres(
                own["centres"],
                own["centre_references"],
                len(self.codes),
                self.n_bits,
                codes,
                self.n_threads,
            )
        cells = own["cells"], own["cell_references"], own["candidates"]
        return _core.assign_through_cells(*cells, self.codes, self.n_bits, codes, self.n_threads)


def partition(
    items: Stretch, n_threads: int, allocate: Allocate, progress: Progress
) -> dict[str, Array]:
    """The arrays of a segment of partitions, apart from its margins."""
    n_bits = items.planes.n_bits
    n_centres = min(
        int(_CENTRES_PER_ROOT * math.sqrt(items.size)), items.size // _SMALLEST_MEAN_PARTITION
    )
    n_sampled = min(n_centres * _SAMPLED_PER_CENTRE, items.size)
    sample = items.read(np.random.default_rng(0).choice(items.size, n_sampled, replace=False))
    centres = _learn_centres(sample, n_centres, n_bits, n_threads, progress)

    progress.stage("assigning codes", items.size)
    labels = allocate((items.size,), np.uint32)
    sizes = np.zeros(len(centres.codes), np.int64)
    for span, codes in items.batches():
        labels[span] = centres.assign(codes)
        sizes += np.bincount(labels[span], minlength=len(sizes))
        progress.advance(len(codes))

    progress.stage("sorting codes", items.size)
    starts = np.cumsum([0, *sizes], dtype=np.int64)
    next_slots = starts[:-1].copy()
    blocks = Blocks.empty(items.size, n_bits, allocate)
    members = allocate((items.size,), np.uint32)
    rows = _room_for_rows(blocks, allocate)
    for span, codes in items.batches():
        _core.scatter(codes, labels[span], span.start, next_slots, rows, members)
        progress.advance(len(codes))
    _core.pack_slots(rows, members, n_bits, *blocks, n_threads)
    return (
        centres.arrays
        | {"planes": blocks.planes, "references": blocks.references}
        | {"starts": starts.astype(np.uint32), "members": members}
    )


def _room_for_rows(blocks: Blocks, allocate: Allocate) -> Array:
    """A block's codes wait where its planes will be, unless their padding makes them too large."""
    n_blocks, n_words = blocks.references.shape
    own = blocks.planes.reshape(n_blocks, -1)
    needed = _core.BLOCK_ITEMS * n_words
    return own if own.shape[1] >= needed else allocate((n_blocks, needed), np.uint64)


def _learn_centres(
    sample: Codes, n_centres: int, n_bits: int, n_threads: int, progress: Progress
) -> _Centres:
    """They stand in an order in which neighbours are alike."""
    _, firsts = _core.distinct(sample)
    codes = sample[firsts[:n_centres]]
    cells = None
    if len(codes) > _MOST_COMPARED:
        few = sample[: 2 * _N_CELLS * _SAMPLED_PER_CENTRE]
        cells = _learn_centres(few, _N_CELLS, n_bits, n_threads, progress).codes
    progress.stage("learning centres", _ROUNDS * len(sample))
    for _ in range(_ROUNDS):
        if cells is None:  # Blocks of centres that are alike are compared faster.
            codes = codes[_core.chain_centres(codes)]
        labels = _Centres(codes, cells, n_bits, n_threads).assign(sample)
        _core.move_centres(codes, sample, labels, n_threads)
        progress.advance(len(sample))
    return _Centres(codes[_core.chain_centres(codes)], cells, n_bits, n_threads)
