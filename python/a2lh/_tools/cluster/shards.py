"""The shards of a `ShardedIndex`: the manifest of their files, and what workers do with them.

Each task has one thread, since Dask runs the shards side by side. A shard never changes, so a task
that alters one returns a new index.
"""

import dataclasses
import re
import uuid
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from a2lh import FormatError, HammingIndex, IdFilter
from a2lh._base.for_tools import Array, Codes, Ids, check_integer, container
from a2lh._data.for_tools import check_n_bits, check_space_id
from a2lh._index.for_tools import MAX_ID, check_sample, index_over, snapshot_of

MANIFEST_FILE = "manifest.a2lh"
SHARD_FILE = re.compile(r"shard-[0-9a-f]{32}\.a2lh")
_KIND = "sharded index"


@dataclass(frozen=True)
class Entry:
    file: str
    size: int
    offset: int  # Added to the shard's own ids.

    @classmethod
    def new(cls, size: int, offset: int) -> "Entry":
        """Under a name that no earlier save has used, so the old index stays whole."""
        return cls(f"shard-{uuid.uuid4().hex}.a2lh", size, offset)

    def open(self, folder: Path, n_bits: int, mmap: bool, verify: bool = False) -> HammingIndex:
        if not (folder / self.file).exists():
            raise FormatError(
                f"the shard {self.file} is missing: {folder} is damaged, "
                "or has been saved anew and must be loaded again"
            )
        index = HammingIndex.load(folder / self.file, mmap, verify=verify)
        if (index.n_bits, len(index)) != (n_bits, self.size):
            raise FormatError(f"{folder / self.file} is not the shard that the manifest describes")
        return index


@dataclass(frozen=True)
class Manifest:
    n_bits: int
    next_id: int
    shards: list[Entry]
    has_tables: bool
    space_id: str | None
    has_partitions: bool
    sample: Codes | None  # The queries that the partitions of new shards are measured on.
    revision: str

    def save(self, folder: Path) -> None:
        meta = asdict(self)
        del meta["sample"]
        arrays = {} if self.sample is None else {"sample": self.sample}
        container.save(folder / MANIFEST_FILE, container.Contents(_KIND, meta, arrays))

    @classmethod
    def load(cls, folder: Path) -> "Manifest":
        if folder.is_file():
            # Whatever else it is, the container can say so.
            container.load(folder, _KIND, cls._from_contents)
            raise ValueError(f"a sharded index is a folder: give {folder.parent}, not {folder}")
        return container.load(folder / MANIFEST_FILE, _KIND, cls._from_contents)

    @classmethod
    def _from_contents(cls, contents: container.Contents) -> "Manifest":
        meta = contents.meta
        shards = []
        next_id = check_integer("next_id", meta["next_id"], 0, MAX_ID + 1)
        for shard in meta["shards"]:
            if not SHARD_FILE.fullmatch(shard["file"]):
                raise ValueError(f"{shard['file']!r} is not the name of a shard")
            size = check_integer("size", shard["size"], 0, MAX_ID)
            offset = check_integer("offset", shard["offset"], 0, min(next_id, MAX_ID))
            shards.append(Entry(shard["file"], size, offset))
        n_bits = check_n_bits(meta["n_bits"])
        sample = None
        if "sample" in contents.arrays:
            sample = check_sample(contents.array("sample", np.uint64, None, None), n_bits)
        return cls(
            n_bits,
            next_id,
            shards,
            has_tables=bool(meta.get("has_tables")),
            space_id=check_space_id(meta.get("space_id")),
            has_partitions=bool(meta.get("has_partitions")),
            sample=sample,
            revision=str(meta.get("revision", "")),
        )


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
