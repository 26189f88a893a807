"""The public face of the index."""

import dataclasses
import numbers
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from a2lh._base import container
from a2lh._base.checks import check_integer
from a2lh._base.machine import resolve_threads
from a2lh._base.pickles import public
from a2lh._base.types import Codes, Ids, PathLike
from a2lh._data.codes import check_codes, check_n_bits, check_space_id, native, words_for
from a2lh._index import changes
from a2lh._index.filters import IdFilter, searcher_for
from a2lh._index.folder import refuse_a_database, refuse_a_file_of_a_folder
from a2lh._index.homes import Home, InMemory
from a2lh._index.ids import MAX_ID, IdsLike, check_ids
from a2lh._index.joins import find_groups, find_pairs
from a2lh._index.partitions import Partitions, check_recall, check_sample
from a2lh._index.searcher import Searcher
from a2lh._index.segments import Tables
from a2lh._index.snapshot import Snapshot

_FLOAT32 = np.finfo(np.float32)


@public()
class HammingIndex:
    """Nearest neighbours of packed binary codes. A search is exact unless it states a recall.

    Answers are sorted by distance, then by order of insertion, on every CPU and thread count.
    Any number of threads may search, add and remove at once; a search sees the index as it was
    when the search began.

    This index lives in memory. `open` gives one that lives in a folder, which processes can share.

    Parameters
    ----------
    n_bits : int
        The length of the codes.
    space_id : str, optional
        The ``space_id_`` of the codes' model. Indexes of different spaces refuse to be mixed.

    Examples
    --------
    >>> from a2lh import HammingIndex, pack_bits
    >>> index = HammingIndex(4)
    >>> index.add(pack_bits([[1, 1, 1, 1], [1, 0, 0, 0], [0, 0, 0, 0]]), ids=[10, 20, 30])
    >>> distances, ids = index.search(pack_bits([[1, 1, 0, 0]]), k=2)
    >>> distances.tolist(), ids.tolist()
    ([[1, 2]], [[20, 10]])
    """

    def __init__(self, n_bits: int, *, space_id: str | None = None) -> None:
        self._home: Home = InMemory(Snapshot.empty(check_n_bits(n_bits), check_space_id(space_id)))

    @classmethod
    def _living_in(cls, home: Home) -> Self:
        index = cls.__new__(cls)
        index._home = home
        return index

    @classmethod
    def open(
        cls, folder: PathLike, n_bits: int | None = None, *, space_id: str | None = None
    ) -> Self:
        """Open an index that lives in a folder, which any number of processes may share.

        Each change is one transaction, and is on disk when its call returns. Each search sees
        every change that was made before it began, by any process. Changes never cluster, so call
        `optimize` now and then; a search warns once when that is overdue. The index may be used
        after a fork. Its pickle, or a copy from the module `copy`, opens the same folder again.

        The folder must be on a local file system. One that cannot be written can still be searched.
        A change raises `TimeoutError` if another keeps it waiting for 30 seconds. Opening reads the
        checksums of up to 32 MB of files; `save` and ``a2lh info`` read them all.

        Parameters
        ----------
        folder : path
            The index's own folder. Other files in it are left alone.
        n_bits : int, optional
            The length of the codes. With it, the index is created if there is none. An index of
            another length is refused.
        space_id : str, optional
            The ``space_id_`` of the codes' model. A new or empty index records it, unless it has
            one. An index of another space is refused. One whose items came with neither a space
            nor a revision draws a warning.

        Examples
        --------
        >>> with HammingIndex.open("products", n_bits=8) as index:
        ...     index.add(from_hex(["f0", "0f"]), ids=[7, 19])
        >>> with HammingIndex.open("products") as index:
        ...     index.search(from_hex(["f1"]), k=1)[1].tolist()
        [[7]]
        """
        from a2lh._index.folder.home import Folder  # It imports SQLite, which others need not.

        length = None if n_bits is None else check_n_bits(n_bits)
        return cls._living_in(Folder.open(Path(folder), length, check_space_id(space_id)))

    def close(self) -> None:
        """Let go of the index's files and memory. It cannot be used afterwards.

        A ``with`` block does this at its end. A filter holds on to what it was last used with,
        until it is deleted too.
        """
        self._home.close()

    def __enter__(self) -> Self:
        self._home.snapshot()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _snapshot(self) -> Snapshot:
        return self._home.snapshot()

    @property
    def n_bits(self) -> int:
        """The length of the codes."""
        return self._home.n_bits

    @property
    def ids(self) -> Ids:
        """The ids of the items, in order of insertion."""
        snapshot = self._snapshot
        return snapshot.ids.ids_at(snapshot.live_positions())

    @property
    def next_id(self) -> int:
        """The id that the next item gets by default: one past the largest ever held, or 0."""
        return self._snapshot.next_id

    @property
    def nbytes(self) -> int:
        """The bytes that the index holds, in memory or mapped, with its tables and partitions."""
        return self._snapshot.nbytes

    @property
    def space_id(self) -> str | None:
        """The space of the codes, if one was given: the ``space_id_`` of their model."""
        return self._snapshot.space_id

    @property
    def revision(self) -> str:
        """The latest revision that `add` was given; or else the space, or an empty string.

        An encoder knows all the classes of the items if its revision starts with this.
        """
        return self._snapshot.at_revision(None).revision

    @property
    def has_tables(self) -> bool:
        """Whether `build_tables` is in effect."""
        return self._snapshot.tables is not None

    @property
    def has_partitions(self) -> bool:
        """Whether `build_partitions` is in effect."""
        return self._snapshot.partitions is not None

    def __len__(self) -> int:
        return len(self._snapshot)

    def __iter__(self) -> Iterator[int]:
        return iter(self.ids.tolist())

    def __contains__(self, item: object) -> bool:
        if not isinstance(item, numbers.Integral) or not -MAX_ID - 1 <= int(item) <= MAX_ID:
            return False
        return bool(self._snapshot.find(np.array([item], np.int64))[0] >= 0)

    def __getitem__(self, ids: IdsLike) -> Codes:
        """The code of one id, of shape (n_words,), or the codes of several, one row each."""
        snapshot = self._snapshot
        codes = snapshot.planes.read(snapshot.positions_of(check_ids(ids)))
        return codes[0] if isinstance(ids, numbers.Integral) else codes

    def __repr__(self) -> str:
        if self._home.is_closed:
            return f"<closed HammingIndex of {self.n_bits} bits>"
        return f"<HammingIndex of {len(self):,} codes of {self.n_bits} bits>"

    def add(
        self,
        codes: ArrayLike,
        ids: IdsLike | None = None,
        *,
        replace: bool = False,
        revision: str | None = None,
        n_threads: int | None = None,
    ) -> None:
        """Add items. If any is refused, nothing changes.

        Parameters
        ----------
        codes : uint64 array of shape (n, ceil(n_bits / 64))
            Packed codes, as from `A2LH.encode`, `pack_bits`, `from_bytes` or `from_hex`.
        ids : integers of shape (n,), optional
            They must be distinct. By default they count on from `next_id`.
        replace : bool, default=False
            What to do with an id that is already in the index: give it the new code, or refuse
            the call. In the order of ties, a replaced item counts as newly added.
        revision : str, optional
            The `Encoder.revision` of the codes' model. The index keeps the latest, and refuses
            one from another fit, or from a copy of the model that learned other classes.
        n_threads : int, optional
            The most threads to use, if the call has to extend the tables or the partitions. The
            default is one per core. In a folder, only `optimize` extends them.
        """
        checked = check_codes(codes, self.n_bits)
        given = None if ids is None else check_ids(ids)
        if replace and given is None:
            raise ValueError("replace=True needs the ids of the items")
        changes.require_an_id_each(len(checked), given)
        threads = None if n_threads is None else resolve_threads(n_threads)
        plan = changes.addition(
            checked, len(checked) if given is None else given, replace, revision
        )
        self._home.commit(plan, len(checked), threads)

    def remove(self, ids: IdsLike) -> None:
        """Remove items. The others keep their ids.

        Parameters
        ----------
        ids : integers
            If any of them is not in the index, `UnknownIdError` is raised and nothing is removed.
        """
        self._home.commit(changes.removal(check_ids(ids)), 0, None)

    def merge(self, other: "HammingIndex", *, keep_ids: bool = True) -> None:
        """Add the items of another index, in their order. If any is refused, nothing changes.

        Parameters
        ----------
        other : HammingIndex
            Its codes must have the same length. If both record a space, it must be the same, and
            the `revision` of one must extend that of the other.
        keep_ids : bool, default=True
            Whether the items keep their ids, or get new ones that count on from `next_id`.
        """
        if not isinstance(other, HammingIndex) or other.n_bits != self.n_bits:
            raise ValueError(f"only an index of {self.n_bits} bits can be merged, not {other!r}")
        source = other._home.verified()
        self._home.commit(changes.merger(source, keep_ids), len(source), None)

    def optimize(self, n_threads: int | None = None) -> None:
        """Drop the removed items, and bring the tables and partitions up to date.

        Exact answers stay the same. In a folder, any process may call this while the others go on
        searching and changing the index, and it deletes the files that are no longer needed. There
        its work follows what has changed: in a stretch of more than 262,144 items, removed ones
        keep their room until they are a sixteenth of it. A second call waits for the first.

        Parameters
        ----------
        n_threads : int, optional
            The most threads to use. The default is one per core.

        Examples
        --------
        >>> with HammingIndex.open("stock", n_bits=8) as index:
        ...     index.add(from_hex(["f0", "0f"]))
        ...     index.remove([0])
        ...     index.optimize()
        ...     index.ids.tolist()
        [1]
        """
        self._home.optimize(resolve_threads(n_threads))

    def build_tables(self, *, n_threads: int | None = None) -> None:
        """Build hash tables, so that a search need not read every code. Answers stay the same.

        They help most for small radii, for large indexes, and where many items share a code. Each
        query takes the tables only if they look cheaper than the scan. They follow later changes,
        and are saved with the index. For 64-bit codes they take 30 to 40 bytes per item.

        Parameters
        ----------
        n_threads : int, optional
            The most threads to use. The default is one per core.

        Examples
        --------
        >>> index = HammingIndex(64)
        >>> index.add(from_hex(["ff00ff00ff00ff00", "ff00ff00ff00ff01", "0123456789abcdef"]))
        >>> index.build_tables()
        >>> index.range_search(from_hex(["ff00ff00ff00ff00"]), radius=2)[2].tolist()
        [0, 1]
        """
        self._restructure(n_threads, tables=Tables())

    def drop_tables(self) -> None:
        """Free the memory of the tables."""
        self._restructure(None, tables=None)

    def build_partitions(
        self, queries: ArrayLike | None = None, *, n_threads: int | None = None
    ) -> None:
        """Cluster the codes, so that a search that states a ``recall`` reads only a few clusters.

        The build also measures how many clusters each k and each recall need. The partitions
        follow later changes, and are saved with the index. They take one more copy of the codes
        and about 6 bytes per item. An index of fewer than 16,384 items is scanned until it grows.

        Parameters
        ----------
        queries : uint64 array of shape (n_queries, ceil(n_bits / 64)), optional
            A sample of real queries to measure the recall on; a thousand are plenty. Give it if
            the queries differ from the stored codes, as those of another modality do. Up to 2,000
            are kept with the index. By default, the measure uses stored codes.
        n_threads : int, optional
            The most threads to use. The default is one per core.

        Examples
        --------
        >>> index = HammingIndex(8)
        >>> index.add(from_hex(["f0", "0f", "f1"]))
        >>> index.build_partitions()
        >>> index.search(from_hex(["f1"]), k=2, recall=0.95)[1].tolist()
        [[2, 0]]
        """
        sample = check_sample(queries, self.n_bits)

        def with_new_partitions(snapshot: Snapshot) -> Snapshot:
            return dataclasses.replace(
                snapshot, partitions=Partitions((), sample, snapshot.n_slots)
            )

        self._home.restructure(with_new_partitions, resolve_threads(n_threads))

    def drop_partitions(self) -> None:
        """Free the memory of the partitions. Every search is then exact."""
        self._restructure(None, partitions=None)

    def filter(self, ids: IdsLike, exclude: bool = False) -> IdFilter:
        """Prepare a set of eligible ids, to pass as ``allow=`` to many searches.

        Parameters
        ----------
        ids : integers
            Those that are not in the index are ignored, until they are added to it.
        exclude : bool, default=False
            Whether the filter lets through every item but these, including those added later.
        """
        prepared = IdFilter(ids, exclude)
        searcher_for(prepared, self._snapshot)
        return prepared

    def pairs(
        self, radius: int, other: "HammingIndex | None" = None, *, n_threads: int | None = None
    ) -> tuple[Ids, Ids, NDArray[np.int32]]:
        """Find every pair of items at a distance of at most ``radius``.

        Parameters
        ----------
        radius : int
            The greatest distance, which is included.
        other : HammingIndex, optional
            The index of the right items. By default this index is joined with itself: each pair
            is then listed once, with the item that was added first on the left.
        n_threads : int, optional
            The most threads to use. The default is one per core.

        Returns
        -------
        left_ids, right_ids : int64 arrays of shape (n_pairs,)
        distances : int32 array of shape (n_pairs,)
            The pairs stand in the left items' order of insertion, and then as in `range_search`.

        Examples
        --------
        >>> index = HammingIndex(8)
        >>> index.add(from_hex(["f0", "0f", "f1"]))
        >>> [part.tolist() for part in index.pairs(radius=1)]
        [[0], [2], [1]]
        """
        snapshot = self._snapshot
        if other is not None:
            if not isinstance(other, HammingIndex) or other.n_bits != self.n_bits:
                raise ValueError(
                    f"only an index of {self.n_bits} bits can be joined, not {other!r}"
                )
            snapshot.in_space(other.space_id).at_revision(other.revision)
        right = None if other is None else other._snapshot
        return find_pairs(snapshot, right, self._radius(radius), resolve_threads(n_threads))

    def groups(self, radius: int, *, n_threads: int | None = None) -> list[Ids]:
        """Find the groups of items that are connected by steps of at most ``radius``.

        Parameters
        ----------
        radius, n_threads
            These are as in `pairs`. Two items of one group may be farther apart than the radius.

        Returns
        -------
        groups : list of int64 arrays
            The ids of each group of two or more. Groups and ids stand in order of insertion.

        Examples
        --------
        >>> index = HammingIndex(8)
        >>> index.add(from_hex(["f0", "0f", "f3", "f1"]))
        >>> [group.tolist() for group in index.groups(radius=1)]
        [[0, 2, 3]]
        """
        return find_groups(self._snapshot, self._radius(radius), resolve_threads(n_threads))

    def search(
        self,
        queries: ArrayLike,
        k: int,
        *,
        recall: float | None = None,
        allow: IdsLike | IdFilter | None = None,
        n_threads: int | None = None,
    ) -> tuple[NDArray[np.int32], Ids]:
        """Find the k nearest items of each query.

        Parameters
        ----------
        queries : uint64 array of shape (n_queries, ceil(n_bits / 64))
            A 1-D array is one query.
        k : int
            The number of neighbours. If fewer items are eligible, all of them are returned.
        recall : float, optional
            The mean share of the true k nearest to find, above 0 and at most 1. An item that ties
            with the true k-th counts as one of them. After `build_partitions`, a lower recall is
            faster. There are still k hits, in order and with their true distances, and a stored
            copy of the query is always found. The search is exact by default, above a recall of
            0.999, and wherever a scan is about as fast.
        allow : integers or IdFilter, optional
            The eligible ids. Those that are not in the index are ignored.
        n_threads : int, optional
            The most threads to use. The default is one per core.

        Returns
        -------
        distances : int32 array of shape (n_queries, min(k, eligible items))
        ids : int64 array of the same shape
        """
        searcher = self._home.searcher() if allow is None else self._searcher_for(allow)
        codes = check_codes(queries, self._home.n_bits, "queries")
        return searcher.nearest(codes, check_integer("k", k, 0), check_recall(recall), n_threads)

    def range_search(
        self,
        queries: ArrayLike,
        radius: int,
        *,
        allow: IdsLike | IdFilter | None = None,
        n_threads: int | None = None,
    ) -> tuple[Ids, NDArray[np.int32], Ids]:
        """Find every item at a distance of at most ``radius``.

        Parameters
        ----------
        radius : int
            The greatest distance, which is included.
        queries, allow, n_threads
            These are as in `search`.

        Returns
        -------
        offsets : int64 array of shape (n_queries + 1,)
            The hits of query i stand from ``offsets[i]`` to ``offsets[i + 1]``.
        distances : int32 array of shape (n_hits,)
        ids : int64 array of shape (n_hits,)
        """
        searcher = self._searcher_for(allow)
        codes = native(check_codes(queries, self.n_bits, "queries"))
        offsets, distances, positions = searcher.within(
            codes, self._radius(radius), resolve_threads(n_threads)
        )
        return offsets, distances, searcher.snapshot.ids.ids_at(positions)

    def search_weighted(
        self,
        values: ArrayLike,
        k: int,
        *,
        shortlist: int | None = None,
        recall: float | None = None,
        allow: IdsLike | IdFilter | None = None,
        n_threads: int | None = None,
    ) -> tuple[NDArray[np.float32], Ids]:
        """Rank by real-valued queries: a bit that differs costs the size of the query's value.

        Parameters
        ----------
        values : real array of shape (n_queries, n_bits)
            What `A2LH.project` returns.
        k, allow, n_threads
            As in `search`.
        shortlist : int, optional
            How many of the nearest items by Hamming distance are ranked again. By default
            ``max(10 * k, 100)``. With ``len(index)`` the answer is exact.
        recall : float, optional
            The mean share of that shortlist to find, as in `search`.

        Returns
        -------
        distances : float32 array of shape (n_queries, min(k, eligible items))
        ids : int64 array of the same shape
        """
        matrix = np.atleast_2d(np.asarray(values))
        if matrix.dtype.kind not in "if" or matrix.shape[1:] != (self.n_bits,):
            raise ValueError(
                f"values must be real numbers of shape (n, {self.n_bits}), as from project(), "
                f"not {matrix.dtype} of shape {matrix.shape}"
            )
        if not np.isfinite(matrix).all():
            raise ValueError("values contain NaN or infinity")
        matrix = matrix.astype(np.float64)
        totals = np.abs(matrix).sum(axis=1)
        if ((totals > _FLOAT32.max) | ((totals > 0) & (totals < _FLOAT32.tiny))).any():
            raise ValueError("the values are too large or too small to sum in float32; scale them")
        k = check_integer("k", k, 0)
        length = max(10 * k, 100) if shortlist is None else check_integer("shortlist", shortlist, k)
        return self._searcher_for(allow).nearest_weighted(
            matrix, k, length, check_recall(recall), resolve_threads(n_threads)
        )

    def save(self, path: PathLike) -> None:
        """Write the index to one file. Of an index in a folder, this is a copy of one moment.

        Parameters
        ----------
        path : path
            A file that is already there is replaced in one step.
        """
        refuse_a_file_of_a_folder(Path(path))
        container.save(path, self._home.verified().to_contents())

    @classmethod
    def load(cls, path: PathLike, mmap: bool = False, *, verify: bool = False) -> Self:
        """Open a saved index.

        Parameters
        ----------
        path : path
            A file from `save`.
        mmap : bool
            Map the file instead of reading it. Later changes stay in memory. The header and the
            file's length are checked, but the checksums of the codes and ids are not.
        verify : bool
            Check those too. Without ``mmap`` they are always checked.
        """
        refuse_a_database(Path(path))
        snapshot = container.load(
            path, "index", Snapshot.from_contents, mapped=mmap, verify=verify or not mmap
        )
        return cls._living_in(InMemory(snapshot))

    def __getstate__(self) -> dict[str, Any]:
        return self._home.pickled()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "file" in state:
            self._home = InMemory(container.loads(state["file"], "index", Snapshot.from_contents))
            return
        self._home = HammingIndex.open(state["folder"], space_id=state["space_id"])._home
        if self.n_bits != state["n_bits"]:
            raise ValueError(f"{state['folder']} now holds codes of another length")

    def _restructure(self, n_threads: int | None, **parts: Any) -> None:
        threads = resolve_threads(n_threads)
        self._home.restructure(lambda snapshot: dataclasses.replace(snapshot, **parts), threads)

    def _radius(self, radius: int) -> int:
        return min(check_integer("radius", radius, 0), self.n_bits)

    def _searcher_for(self, allow: IdsLike | IdFilter | None) -> Searcher:
        searcher = self._home.searcher()
        if allow is None:
            return searcher
        if isinstance(allow, IdFilter):
            return searcher_for(allow, searcher.snapshot)
        return Searcher.of_some(searcher.snapshot, check_ids(allow, "allow"))


# What follows is for the package's other layers, which must not reach into the index.


def snapshot_of(index: HammingIndex) -> Snapshot:
    return index._snapshot


def index_over(snapshot: Snapshot) -> HammingIndex:
    return HammingIndex._living_in(InMemory(dataclasses.replace(snapshot, numbering=object())))


def commit(index: HammingIndex, plan: changes.Plan, n_added: int) -> None:
    index._home.commit(plan, n_added, None)


def verified_snapshot_of(index: HammingIndex) -> Snapshot:
    return index._home.verified()


def require_length(index: HammingIndex, n_bits: int) -> None:
    """A file of packed codes does not tell their length, so an index of them may be longer."""
    if index.n_bits != n_bits and (
        index.n_bits != 64 * words_for(n_bits) or index._snapshot.planes.has_ones_from(n_bits)
    ):
        raise ValueError(f"the index has codes of {index.n_bits} bits, but these have {n_bits}")
