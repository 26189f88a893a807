"""All pairs of items within a radius, and the groups that such pairs connect."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from a2lh import _core
from a2lh._base.progress import Progress
from a2lh._base.types import Codes, Ids
from a2lh._index.searcher import Searcher, most_hits, require_room, too_many
from a2lh._index.segments import Tables
from a2lh._index.snapshot import Snapshot

_BATCH = 1 << 16
_QUERIES_WORTH_TABLES = 2000  # Building them costs about as much as scanning for this many.
_HITS_AT_ONCE = 1 << 23
_SAMPLED = 64
_DENSE = 200  # With this many neighbours to an item, groups are flooded and not paired up.

Pairs = tuple[Ids, Ids, NDArray[np.int32]]


def find_pairs(left: Snapshot, right: Snapshot | None, radius: int, n_threads: int) -> Pairs:
    """Ids and distances. Without ``right``, each item is paired with the later ones of ``left``."""
    searched = left if right is None else right
    positions = left.live_positions()
    parts: list[Pairs] = [(positions[:0], positions[:0], np.empty(0, np.int32))]
    if len(left) and len(searched):
        sample = left.planes.read(positions[:: -(-len(positions) // 1024)])
        n_hits = Searcher.of_all(searched).fewest_hits(sample, len(left), radius)
        remedy = "lower the radius, or ask for groups"
        require_room((n_hits - len(left)) // 2 if right is None else n_hits, remedy)
        room = most = most_hits()
        for part in _pairs_in_batches(left, positions, searched, right is None, radius, n_threads):
            room = room - len(part[0])
            if room < 0:
                raise too_many(most, remedy)
            parts.append(part)
    first, second, distances = map(np.concatenate, zip(*parts, strict=True))
    return left.ids.ids_at(first), searched.ids.ids_at(second), distances


def _pairs_in_batches(
    left: Snapshot, positions: Ids, right: Snapshot, later_only: bool, radius: int, n_threads: int
) -> Iterator[Pairs]:
    """Positions and distances. A batch is halved until its hits are few enough to hold."""
    with Progress() as progress:
        progress.stage("finding pairs", len(positions))
        if right.tables is None and len(positions) >= _QUERIES_WORTH_TABLES:
            right = replace(right, tables=Tables.build(right.planes, n_threads))
        if later_only and (pairs := _join_buckets(right, radius, n_threads)):
            yield pairs
            return
        index = right.native()
        first = 0
        size = _BATCH
        while first < len(positions):
            batch = positions[first : first + size]
            most = max(_HITS_AT_ONCE, 2 * len(right))
            after = batch if later_only else None
            hits = index.within(left.planes.read(batch), radius, after, most, n_threads)
            if hits is None:
                size = max(len(batch) // 8, 1)
                continue
            offsets, distances, found = hits
            yield np.repeat(batch, np.diff(offsets)), found, distances
            first += len(batch)
            size = min(2 * size, _BATCH) if 4 * len(found) < most else size
            progress.advance(len(batch))


def _join_buckets(snapshot: Snapshot, radius: int, n_threads: int) -> Pairs | None:
    """The fast way for a small radius. It needs every item in one segment, and none removed."""
    tables = snapshot.tables
    most = max(_HITS_AT_ONCE, 2 * len(snapshot))
    if not tables or len(tables.segments) != 1 or snapshot.n_removed or tables.end < len(snapshot):
        return None
    found = _core.self_join(tables.native[0], radius, most, n_threads)
    return None if found is None else (found[0], found[2], found[1].astype(np.int32))


def find_groups(snapshot: Snapshot, radius: int, n_threads: int) -> list[Ids]:
    """Equal codes are merged first, and no more pairs are held than one batch has."""
    positions = snapshot.live_positions()
    if len(positions) == 0:
        return []
    codes = snapshot.planes.read(positions)
    numbers, firsts = _core.distinct(codes)
    parents = np.arange(len(firsts))
    if radius > 0:
        distinct = Snapshot.empty(snapshot.planes.n_bits).appended(
            codes[firsts], range(len(firsts))
        )
        rest = _flood_dense_groups(distinct, codes[firsts], parents, radius, n_threads)
        for a, b, _ in _pairs_in_batches(
            rest, rest.live_positions(), rest, True, radius, n_threads
        ):
            _core.connect(parents, rest.ids.ids_at(a), rest.ids.ids_at(b))
    return split_into_groups(snapshot.ids.ids_at(positions), parents[numbers])


def split_into_groups(ids: Ids, roots: Ids) -> list[Ids]:
    """The ids that share each root, if there are at least two."""
    members = np.flatnonzero(np.bincount(roots)[roots] > 1)
    members = members[np.argsort(roots[members], kind="stable")]
    edges = np.flatnonzero(np.diff(roots[members], prepend=-1, append=-1)).tolist()
    ordered = ids[members]
    return [ordered[start:end] for start, end in itertools.pairwise(edges)]


def _flood_dense_groups(
    rest: Snapshot, codes: Codes, parents: Ids, radius: int, n_threads: int
) -> Snapshot:
    """While items have many neighbours, take whole groups out. Returns the items that are left.

    An item leaves as soon as it is found, so few of a dense group's pairs are ever looked at.
    """
    while len(rest) > _DENSE:
        positions = rest.live_positions()
        seeds = rest.ids.ids_at(positions[:: -(-len(positions) // _SAMPLED)])
        hits = rest.native().within(codes[seeds], radius, None, 2**62, n_threads)
        assert hits is not None
        degrees = np.diff(hits[0])
        if degrees.mean() < _DENSE:
            break
        for seed in seeds[degrees >= _DENSE].tolist():
            if rest.find(np.array([seed]))[0] >= 0:
                rest = _flood(rest, codes, parents, seed, radius, n_threads)
    return rest


def _flood(
    rest: Snapshot, codes: Codes, parents: Ids, seed: int, radius: int, n_threads: int
) -> Snapshot:
    waiting = np.array([seed])
    group = []
    size = 1
    while len(waiting) and len(rest):
        most = max(_HITS_AT_ONCE, 2 * len(rest))
        hits = rest.native().within(codes[waiting[:size]], radius, None, most, n_threads)
        if hits is None:
            size = max(size // 8, 1)
            continue
        group.append(rest.ids.ids_at(np.unique(hits[2])))
        rest = rest.removed(group[-1])
        waiting = np.concatenate([waiting[size:], group[-1]])
        size = min(4 * size, _BATCH)
    members = np.concatenate(group)
    parents[members] = members.min()
    return rest
