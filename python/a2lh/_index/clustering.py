"""Dividing codes into partitions, by k-means with majority votes."""

import math
from typing import NamedTuple

import numpy as np

from a2lh import _core
from a2lh._base.container import aligned_zeros
from a2lh._base.progress import Progress
from a2lh._base.types import Array, Codes
from a2lh._index.planes import PLANE_WORDS, blocks_for

# There are this many centres times the root of the number of codes. More centres let a search read
# fewer codes, but the build takes longer, and a search reads whole blocks in any case.
_CENTRES_PER_ROOT = 3
_SMALLEST_MEAN_PARTITION = 64
# The centres are learned from a sample. More codes or rounds cost build time, and gain little.
_SAMPLED_PER_CENTRE = 32
_ROUNDS = 6
_CODES_AT_ONCE = 256 * _core.BLOCK_ITEMS  # Between these, the progress bar moves.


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
