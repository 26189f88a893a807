"""Partitions of the codes, and the measure of how many a search must read for a given recall.

A search first reads a few of the nearest partitions. It then reads each partition whose centre is
nearer than the k-th hit so far, plus a margin. cpp/partitions/margins.hpp describes the table of
those margins.
"""

import math
import numbers
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from a2lh import _core
from a2lh._base.container import Contents, aligned_zeros
from a2lh._base.machine import require_memory
from a2lh._base.progress import Progress
from a2lh._base.types import Array, Codes
from a2lh._data.codes import check_codes, pack_bits, words_for
from a2lh._index.planes import PLANE_WORDS, Planes, blocks_for
from a2lh._index.segments import Segmented

# Each query of the measure reads all the codes. More of them give narrower margins.
_MOST_QUERIES = 2000
_STORED_QUERIES = 500  # In each of three groups.
_FEWEST_QUERIES = 200  # A smaller sample is not trusted alone.
_QUERIES_AT_ONCE = 100  # Between these, the progress bar moves.
# The measured recall must exceed the stated one by this many standard errors. Each costs about a
# tenth of the search's time, and makes it rarer that other queries fall short.
_STANDARD_ERRORS = 2
# Where the first round finds nearly everything, the measure says little of harder queries. So the
# margin is widened for as long as that adds fewer blocks than this, which cost little.
_FEWEST_BLOCKS = 8
_NOISE = 1 / 8  # The share of bits that are flipped to make stored codes resemble new ones.

# There are this many centres times the root of the number of codes. More centres let a search read
# fewer codes, but the build takes longer, and a search reads whole blocks in any case.
_CENTRES_PER_ROOT = 3
_SMALLEST_MEAN_PARTITION = 64
# The centres are learned from a sample. More codes or rounds cost build time, and gain little.
_SAMPLED_PER_CENTRE = 32
_ROUNDS = 6
_CODES_AT_ONCE = 256 * _core.BLOCK_ITEMS  # Between these, the progress bar moves.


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


class _Sample(NamedTuple):
    queries: Codes
    are_stored: bool = False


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
        return _core.Partitions.of(first, n_bits, arrays)

    def _build(self, planes: Planes, first: int, count: int, n_threads: int) -> dict[str, Array]:
        # While they are built, there are two copies of the codes and three numbers for each.
        size = count * (16 * words_for(planes.n_bits) + 24)
        require_memory(size, "building the partitions", "search without them, or in shards")
        codes = planes.read(np.arange(first, first + count))
        with Progress() as progress:
            arrays = partition(codes, planes.n_bits, n_threads, progress)
            samples = self._samples(codes, planes)
            return arrays | _measure(arrays, planes.n_bits, samples, n_threads, progress)

    def _samples(self, codes: Codes, planes: Planes) -> list[_Sample]:
        """The groups of queries that must each reach the recall."""
        given = [] if self.queries is None else [_Sample(self.queries)]
        is_enough = self.queries is not None and len(self.queries) >= _FEWEST_QUERIES
        if is_enough and planes.n_items == self.n_items_seen:
            return given
        # Later items may be of another kind, so the two halves are measured apart.
        rng = np.random.default_rng(0)
        earlier, later = np.array_split(codes, 2)
        flips = pack_bits(rng.random((_STORED_QUERIES, planes.n_bits), np.float32) < _NOISE)
        return [
            *given,
            _Sample(rng.choice(earlier, _STORED_QUERIES, replace=False), are_stored=True),
            _Sample(rng.choice(later, _STORED_QUERIES, replace=False), are_stored=True),
            _Sample(rng.choice(codes, _STORED_QUERIES, replace=False) ^ flips),
        ]


def _measure(
    arrays: dict[str, Array],
    n_bits: int,
    samples: list[_Sample],
    n_threads: int,
    progress: Progress,
) -> dict[str, Array]:
    """The margin for each k and recall, and the blocks that the first sample then reads."""
    blank = np.zeros(_core.MARGINS_SHAPE, np.float32)
    segment = _core.Partitions.of(0, n_bits, arrays | {"margins": blank, "n_blocks_read": blank})
    progress.stage("measuring the recall", sum(len(sample.queries) for sample in samples))
    curves = [_Curves.of(segment, sample, n_threads, progress) for sample in samples]
    needed = np.max([curve.steps_needed() for curve in curves], axis=0)
    free = np.min([curve.steps_for_free() for curve in curves], axis=0)
    steps = np.maximum(needed, free)
    n_steps = curves[0].recall.shape[1]
    margins = (2 * (steps + 1) / n_steps - 1) * n_bits
    n_blocks = np.take_along_axis(curves[0].n_blocks, steps, axis=1)
    return {"margins": margins.astype(np.float32), "n_blocks_read": n_blocks.astype(np.float32)}


class _Curves(NamedTuple):
    """A row for each k, and a column for each step of the margin from -n_bits to n_bits."""

    recall: Array
    standard_error: Array
    n_blocks: Array

    @classmethod
    def of(
        cls, segment: _core.Partitions, sample: _Sample, n_threads: int, progress: Progress
    ) -> "_Curves":
        n_queries = len(sample.queries)
        gains = []
        for first in range(0, n_queries, _QUERIES_AT_ONCE):
            queries = sample.queries[first : first + _QUERIES_AT_ONCE]
            gains.append(segment.measure_gains(queries, sample.are_stored, n_threads))
            progress.advance(len(queries))
        means = np.sum(gains, axis=0).cumsum(axis=1) / n_queries
        found, squares, n_blocks = np.split(means, 3)
        k = 2.0 ** np.arange(len(found))[:, None]
        variance = np.maximum(squares - found**2, 0)
        return cls(found / k, np.sqrt(variance / n_queries) / k, n_blocks)

    def steps_needed(self) -> Array:
        """For each k and each recall of the table, the first step from which on it is reached."""
        recalls = 1 - 0.5 ** (np.arange(_core.MARGINS_SHAPE[1]) / _core.COLUMNS_PER_HALVING)
        assured = self.recall - _STANDARD_ERRORS * self.standard_error
        from_here_on = np.minimum.accumulate(assured[:, ::-1], axis=1)[:, ::-1]
        return np.array([np.searchsorted(row[:-1], recalls) for row in from_here_on])

    def steps_for_free(self) -> Array:
        """For each k, the last step that reads hardly more blocks than the first round does."""
        is_cheap = self.n_blocks <= self.n_blocks[:, :1] + _FEWEST_BLOCKS
        return is_cheap.sum(axis=1, keepdims=True) - 1


class Blocks(NamedTuple):
    """Codes as a search reads them. cpp/partitions/blocks.hpp describes the layout."""

    planes: Array
    references: Codes

    @classmethod
    def of(cls, codes: Codes, order: Array, n_bits: int) -> "Blocks":
        """The blocks of ``codes[order]``."""
        n_blocks = blocks_for(len(order))
        planes = aligned_zeros((n_blocks, n_bits + n_bits.bit_length(), PLANE_WORDS), np.uint64)
        references = np.zeros((n_blocks, codes.shape[1]), np.uint64)
        for first in range(0, len(order), _CODES_AT_ONCE):
            part = codes.take(order[first : first + _CODES_AT_ONCE], axis=0)
            blocks = slice(blocks_for(first), blocks_for(first + len(part)))
            _core.pack_blocks(part, n_bits, planes[blocks], references[blocks])
        return cls(planes, references)


def partition(codes: Codes, n_bits: int, n_threads: int, progress: Progress) -> dict[str, Array]:
    """The arrays of a segment of partitions, apart from its margins."""
    centres = _learn_centres(codes, n_bits, n_threads, progress)
    progress.stage("assigning codes", len(codes))
    labels = _assign(codes, centres, n_bits, n_threads, progress)
    members = np.argsort(labels, kind="stable").astype(np.uint32)
    # Ties fall to the earlier item, so a search wants each block in order of position.
    for first in range(0, len(members), _core.BLOCK_ITEMS):
        members[first : first + _core.BLOCK_ITEMS].sort()
    sizes = np.bincount(labels, minlength=len(centres))
    centre_blocks = Blocks.of(centres, np.arange(len(centres)), n_bits)
    item_blocks = Blocks.of(codes, members, n_bits)
    return {
        "centres": centre_blocks.planes,
        "centre_references": centre_blocks.references,
        "planes": item_blocks.planes,
        "references": item_blocks.references,
        "starts": np.cumsum([0, *sizes]).astype(np.uint32),
        "members": members,
    }


def _learn_centres(codes: Codes, n_bits: int, n_threads: int, progress: Progress) -> Codes:
    """Centres in an order in which neighbours are alike."""
    n_centres = min(
        int(_CENTRES_PER_ROOT * math.sqrt(len(codes))), len(codes) // _SMALLEST_MEAN_PARTITION
    )
    rng = np.random.default_rng(0)
    sample = rng.choice(codes, min(n_centres * _SAMPLED_PER_CENTRE, len(codes)), replace=False)
    _, firsts = _core.distinct(sample)
    centres = sample[firsts[:n_centres]]
    progress.stage("learning centres", _ROUNDS * len(sample))
    for _ in range(_ROUNDS):
        # Blocks of centres that are alike are also compared faster.
        centres = centres[_core.chain_centres(centres)]
        labels = _assign(sample, centres, n_bits, n_threads, progress)
        _core.move_centres(centres, sample, labels, n_threads)
    return centres[_core.chain_centres(centres)]


def _assign(codes: Codes, centres: Codes, n_bits: int, n_threads: int, progress: Progress) -> Array:
    """The number of each code's nearest centre."""
    blocks = Blocks.of(centres, np.arange(len(centres)), n_bits)
    labels = []
    for first in range(0, len(codes), _CODES_AT_ONCE):
        part = codes[first : first + _CODES_AT_ONCE]
        labels.append(_core.assign_to_centres(*blocks, len(centres), n_bits, part, n_threads))
        progress.advance(len(part))
    return np.concatenate(labels)
