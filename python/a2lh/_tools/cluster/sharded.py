"""`ShardedIndex`: one index whose shards live on the workers of a Dask cluster."""

import contextlib
import dataclasses
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from a2lh import HammingIndex, IdFilter, UnknownIdError
from a2lh._base.for_tools import (
    Codes,
    Ids,
    PathLike,
    check_integer,
    dask,
    distributed,
    gather,
    large_graphs,
    listing,
    public,
    require_memory,
    ship,
)
from a2lh._data.for_tools import check_codes, check_n_bits, check_space_id, later_revision
from a2lh._index.for_tools import (
    MAX_ID,
    IdsLike,
    check_ids,
    check_recall,
    check_sample,
    n_edits_of,
    refuse_taken,
    shifted,
    sorted_without_repeats,
)
from a2lh._tools.cluster import shards as tasks
from a2lh._tools.cluster.shards import SHARD_FILE, Entry, Manifest


@dataclass(frozen=True)
class _Shard:
    future: Any  # Of a HammingIndex that never changes, so Dask can rebuild it on any worker.
    size: int
    offset: int  # Added to the shard's own ids, so that running ids take no memory.


@public("a2lh.cluster")
class ShardedIndex:
    """The answers of one `HammingIndex`, from shards on the workers.

    If a worker is lost, Dask rebuilds its shards from their sources. If it cannot, the search
    raises an error: an answer is never partial.

    Parameters
    ----------
    n_bits : int
        The length of the codes.
    client : distributed.Client, optional
        By default, the current one.
    space_id : str, optional
        The ``space_id_`` of the codes' model, which is kept and saved with the index.

    Attributes
    ----------
    revision : str
        This is as in `HammingIndex`.

    Examples
    --------
    >>> from distributed import Client
    >>> from a2lh.cluster import ShardedIndex
    >>> status = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    >>> with Client(processes=False, protocol="tcp://", host="127.0.0.1", **status):
    ...     index = ShardedIndex(8)
    ...     index.add(from_hex(["f0", "0f"]))
    ...     index.search(from_hex(["0e"]), k=1)[1].tolist()
    [[1]]
    """

    def __init__(self, n_bits: int, client: Any = None, *, space_id: str | None = None) -> None:
        self.space_id = check_space_id(space_id)
        self.revision = self.space_id or ""
        self._has_tables = False
        self._has_partitions = False
        self._sample: Codes | None = None
        self._filters: weakref.WeakKeyDictionary[IdFilter, tuple[int, dict[str, Any]]] = (
            weakref.WeakKeyDictionary()
        )
        self.n_bits = check_n_bits(n_bits)
        self._client = client or distributed.get_client()
        self._shards: list[_Shard] = []
        self._next_id = 0
        self._mapped = False

    @property
    def has_partitions(self) -> bool:
        """Whether `build_partitions` is in effect."""
        return self._has_partitions

    def __len__(self) -> int:
        return sum(shard.size for shard in self._shards)

    def __repr__(self) -> str:
        return f"<ShardedIndex of {len(self):,} codes in {len(self._shards)} shards>"

    def add(
        self,
        codes: Any,
        ids: IdsLike | None = None,
        *,
        replace: bool = False,
        revision: str | None = None,
    ) -> None:
        """Add a shard for each chunk of a Dask array, or one for a NumPy array.

        Parameters
        ----------
        codes, ids, replace, revision
            These are as in `HammingIndex.add`.
        """
        latest = later_revision(self.revision, revision)
        if replace and ids is None:
            raise ValueError("replace=True needs the ids of the items")
        if dask.is_dask_collection(codes):
            if codes.ndim != 2 or np.isnan(codes.shape).any():
                raise ValueError("codes must be a Dask matrix with known chunk sizes")
            sizes = codes.chunks[0]
            chunks = codes.rechunk({1: -1}).to_delayed()[:, 0]
        else:
            codes = check_codes(codes, self.n_bits).copy()
            sizes = (len(codes),)
            chunks = [ship(codes).value]
        given = None if ids is None else self._check_new_ids(ids, len(codes), replace)
        if len(codes) == 0:
            self.revision = latest
            return
        if given is None and self._next_id + len(codes) - 1 > MAX_ID:
            raise ValueError("the running count of ids would overflow int64: pass ids")

        shards = []
        first = 0
        for size, chunk in zip(sizes, chunks, strict=True):
            own = None if given is None else given[first : first + size].copy()
            with large_graphs():
                shard = dask.delayed(tasks.build)(
                    self.n_bits, chunk, own, self._has_tables, self._has_partitions, self._sample
                )
                future = self._client.compute(shard)
            shards.append(_Shard(future, size, self._next_id + first if given is None else 0))
            first += size
        self._check_sizes(shards)
        kept = self._without(self._ask(tasks.holds, given)) if replace else self._shards
        self._shards = kept + shards
        self.revision = latest
        self._next_id = (
            self._next_id + first if given is None else max(self._next_id, int(given.max()) + 1)
        )

    def remove(self, ids: IdsLike) -> None:
        """Remove items. If any id is unknown, nothing is removed.

        Parameters
        ----------
        ids : integers
            The ids of the items.
        """
        doomed = np.unique(check_ids(ids))
        by_shard = self._ask(tasks.holds, doomed)
        missing = np.setdiff1d(doomed, np.concatenate([doomed[:0], *by_shard]))
        if len(missing):
            raise UnknownIdError(f"these ids are not in the index: {listing(missing.tolist())}")
        self._shards = self._without(by_shard)

    def build_tables(self) -> None:
        """Have every shard build its tables, now and when it is added. See `HammingIndex`."""
        self._change_shards(tasks.with_tables, True)
        self._has_tables = True

    def drop_tables(self) -> None:
        """Free the memory of the shards' tables."""
        self._change_shards(tasks.with_tables, False)
        self._has_tables = False

    def build_partitions(self, queries: ArrayLike | None = None) -> None:
        """Have every shard build its partitions, now and when it is added.

        Parameters
        ----------
        queries : uint64 array of shape (n_queries, ceil(n_bits / 64)), optional
            This is as in `HammingIndex.build_partitions`.
        """
        sample = check_sample(queries, self.n_bits)
        self._change_shards(tasks.with_partitions, True, sample)
        self._has_partitions = True
        self._sample = sample

    def drop_partitions(self) -> None:
        """Free the memory of the shards' partitions. Every search is then exact."""
        self._change_shards(tasks.with_partitions, False, None)
        self._has_partitions = False
        self._sample = None

    def filter(self, ids: IdsLike, exclude: bool = False) -> IdFilter:
        """Prepare a set of eligible ids on the workers. See `HammingIndex.filter`.

        Parameters
        ----------
        ids : integers
            Those that are not in the index are ignored, until they are added to it.
        exclude : bool, default=False
            Whether the filter lets through every item but these, including those added later.
        """
        return IdFilter(ids, exclude)

    def _change_shards(self, function: Callable[..., HammingIndex], *arguments: Any) -> None:
        shards = [
            dataclasses.replace(s, future=self._submit(function, s.future, *arguments))
            for s in self._shards
        ]
        self._check_sizes(shards)
        self._shards = shards

    def _without(self, by_shard: Sequence[Ids]) -> list[_Shard]:
        shards = [
            dataclasses.replace(
                s,
                future=self._submit(tasks.without, s.future, s.offset, own),
                size=s.size - len(own),
            )
            if len(own)
            else s
            for s, own in zip(self._shards, by_shard, strict=True)
        ]
        self._check_sizes(shards)
        return shards

    def search(
        self,
        queries: ArrayLike,
        k: int,
        *,
        recall: float | None = None,
        allow: IdsLike | IdFilter | None = None,
    ) -> tuple[NDArray[np.int32], Ids]:
        """Find the k nearest items of each query, in all shards.

        Parameters
        ----------
        queries, k, recall, allow
            These and the result are as in `HammingIndex.search`.
        """
        checked = check_codes(queries, self.n_bits, "queries")
        k = check_integer("k", k, 0)
        n_hits = len(checked) * sum(min(k, shard.size) for shard in self._shards)
        require_memory(32 * n_hits, "merging this result", "lower k, or search fewer queries")
        parts = [HammingIndex(self.n_bits).search(checked, k)]
        found = self._start_search(tasks.search, allow, checked, k, check_recall(recall))
        parts += gather(self._client, found)
        distances, ids = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
        # The shards stand in order of insertion, so a stable sort keeps the order of ties.
        order = np.argsort(distances, axis=1, kind="stable")[:, :k]
        return np.take_along_axis(distances, order, 1), np.take_along_axis(ids, order, 1)

    def range_search(
        self, queries: ArrayLike, radius: int, *, allow: IdsLike | IdFilter | None = None
    ) -> tuple[Ids, NDArray[np.int32], Ids]:
        """Find every item at a distance of at most ``radius``, in all shards.

        Parameters
        ----------
        queries, radius, allow
            These and the result are as in `HammingIndex.range_search`.
        """
        checked = check_codes(queries, self.n_bits, "queries")
        parts = [HammingIndex(self.n_bits).range_search(checked, radius)]
        found = self._start_search(tasks.range_search, allow, checked, radius)
        n_hits = sum(gather(self._client, [self._submit(tasks.count_hits, part) for part in found]))
        require_memory(48 * n_hits, "merging this result", "lower the radius")
        parts += gather(self._client, found)
        offsets, distances, ids = zip(*parts, strict=True)
        owners = np.concatenate([np.repeat(np.arange(len(checked)), np.diff(o)) for o in offsets])
        merged = np.concatenate(distances)
        order = np.lexsort((merged, owners))
        return np.sum(offsets, axis=0), merged[order], np.concatenate(ids)[order]

    def save(self, folder: PathLike) -> None:
        """Have each worker write its shards into a folder that all of them can reach.

        The manifest is replaced last, so an interrupted save leaves the old index whole.

        Parameters
        ----------
        folder : path
            It is made if it does not exist. The shards of an index saved there are deleted.
        """
        root = Path(folder).resolve()
        root.mkdir(exist_ok=True)
        entries = [Entry.new(shard.size, shard.offset) for shard in self._shards]
        saves = [
            self._submit(HammingIndex.save, shard.future, root / entry.file)
            for shard, entry in zip(self._shards, entries, strict=True)
        ]
        gather(self._client, saves)
        paths = {root / entry.file for entry in entries}
        if not all(path.exists() for path in paths):
            raise ValueError(f"{folder} is not the same folder on the client and the workers")
        Manifest(
            self.n_bits,
            self._next_id,
            entries,
            self._has_tables,
            self.space_id,
            self._has_partitions,
            self._sample,
            self.revision,
        ).save(root)
        # From here on a lost shard is rebuilt from its file, and its old sources can go.
        self._shards = self.load(root, self._client, mmap=self._mapped)._shards
        for path in set(root.iterdir()) - paths:
            if SHARD_FILE.fullmatch(path.name):
                with contextlib.suppress(OSError):
                    path.unlink()

    @classmethod
    def load(
        cls, folder: PathLike, client: Any = None, *, mmap: bool = False, verify: bool = False
    ) -> Self:
        """Have the workers open the shards of a saved index.

        Parameters
        ----------
        folder : path
            A folder from `save`, which every worker can reach.
        client : distributed.Client, optional
            By default, the current one.
        mmap, verify
            These are as in `HammingIndex.load`.
        """
        root = Path(folder).resolve()
        manifest = Manifest.load(root)
        index = cls(manifest.n_bits, client, space_id=manifest.space_id)
        index.revision = later_revision(index.revision, manifest.revision)
        index._has_tables = manifest.has_tables
        index._has_partitions = manifest.has_partitions
        index._sample = manifest.sample
        index._next_id = manifest.next_id
        index._mapped = mmap
        index._shards = [
            _Shard(index._submit(e.open, root, index.n_bits, mmap, verify), e.size, e.offset)
            for e in manifest.shards
        ]
        index._check_sizes(index._shards)
        return index

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with large_graphs():
            return self._client.submit(function, *arguments, pure=False)

    def _start(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [self._submit(function, s.future, s.offset, *arguments) for s in self._shards]

    def _start_search(
        self, function: Callable[..., Any], allow: IdsLike | IdFilter | None, *arguments: Any
    ) -> list[Any]:
        """A prepared filter stays on the workers, once for each shard that still exists."""
        if not isinstance(allow, IdFilter):
            ids = None if allow is None else check_ids(allow, "allow")
            return self._start(function, ids, *arguments)
        n_edits = n_edits_of(allow)
        n_edits_seen, known = self._filters.get(allow, (None, {}))
        known = known if n_edits_seen == n_edits else {}
        own = {
            s.future.key: known.get(s.future.key) or self._submit(shifted, allow, s.offset)
            for s in self._shards
        }
        self._filters[allow] = n_edits, own
        return [
            self._submit(function, s.future, s.offset, own[s.future.key], *arguments)
            for s in self._shards
        ]

    def _ask(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return gather(self._client, self._start(function, *arguments))

    def _check_sizes(self, shards: Sequence[_Shard]) -> None:
        """Also waits for the shards, and raises whatever building them raised."""
        sizes = gather(self._client, [self._submit(len, shard.future) for shard in shards])
        if sizes != [shard.size for shard in shards]:
            raise ValueError("the chunks of the codes do not have the sizes that they declare")

    def _check_new_ids(self, ids: IdsLike, n_codes: int, replace: bool) -> Ids:
        given = check_ids(ids)
        if len(given) != n_codes:
            raise ValueError(f"there are {n_codes} codes but {len(given)} ids")
        sorted_without_repeats(given)
        if not replace:
            refuse_taken(np.concatenate([given[:0], *self._ask(tasks.holds, given)]))
        return given
