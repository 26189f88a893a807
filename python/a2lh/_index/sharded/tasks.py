"""What runs on the workers, with one thread a task: Dask runs the shards side by side.

A shard never changes, so a task that alters one returns a new index.
"""

import dataclasses

import numpy as np

from a2lh._base.types import Array, Codes, Ids
from a2lh._index.filters import IdFilter
from a2lh._index.index import HammingIndex, index_over, snapshot_of


def build(
    n_bits: int,
    codes: Codes,
    ids: Ids | None,
    has_tables: bool,
    has_partitions: bool,
    sample: Codes | None,
) -> HammingIndex:
    index = HammingIndex(n_bits)
    index.add(codes, ids)
    return with_partitions(with_tables(index, has_tables), has_partitions, sample)


def with_tables(index: HammingIndex, has_tables: bool) -> HammingIndex:
    copy = index_over(dataclasses.replace(snapshot_of(index), tables=None))
    if has_tables:
        copy.build_tables(n_threads=1)
    return copy


def with_partitions(
    index: HammingIndex, has_partitions: bool, sample: Codes | None
) -> HammingIndex:
    copy = index_over(dataclasses.replace(snapshot_of(index), partitions=None))
    if has_partitions:
        copy.build_partitions(sample, n_threads=1)
    return copy


def holds(index: HammingIndex, offset: int, ids: Ids) -> Ids:
    return ids[snapshot_of(index).find(ids - offset) >= 0]


def without(index: HammingIndex, offset: int, ids: Ids) -> HammingIndex:
    return index_over(snapshot_of(index).removed(ids - offset).with_current_segments(1))


def search(
    index: HammingIndex,
    offset: int,
    allow: Ids | IdFilter | None,
    queries: Codes,
    k: int,
    recall: float,
) -> tuple[Array, Ids]:
    own = allow - offset if isinstance(allow, np.ndarray) else allow
    distances, ids = index.search(queries, k, recall=recall, allow=own, n_threads=1)
    return distances, ids + offset


def range_search(
    index: HammingIndex, offset: int, allow: Ids | IdFilter | None, queries: Codes, radius: int
) -> tuple[Ids, Array, Ids]:
    own = allow - offset if isinstance(allow, np.ndarray) else allow
    offsets, distances, ids = index.range_search(queries, radius, allow=own, n_threads=1)
    return offsets, distances, ids + offset


def count_hits(answer: tuple[Ids, Array, Ids]) -> int:
    return len(answer[2])
