"""The public face of the index."""

import numbers
import threading
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from a2lh._base import container
from a2lh._base.checks import check_integer
from a2lh._base.machine import resolve_threads
from a2lh._base.public import public
from a2lh._base.types import Codes, Ids, PathLike
from a2lh._data.codes import check_codes, check_n_bits, native, words_for
from a2lh._index.ids import MAX_ID, IdsLike, check_ids
from a2lh._index.searcher import Searcher
from a2lh._index.snapshot import Snapshot


@public()
class HammingIndex:
    """Exact nearest neighbours of packed binary codes.

    Answers are sorted by distance, then by order of insertion, on every CPU and thread count.
    Any number of threads may search, add and remove at once; a search sees the index as it was
    when the search began.

    Parameters
    ----------
    n_bits : int
        The length of the codes.

    Examples
    --------
    >>> from a2lh import HammingIndex, pack_bits
    >>> index = HammingIndex(4)
    >>> index.add(pack_bits([[1, 1, 1, 1], [1, 0, 0, 0], [0, 0, 0, 0]]), ids=[10, 20, 30])
    >>> distances, ids = index.search(pack_bits([[1, 1, 0, 0]]), k=2)
    >>> distances.tolist(), ids.tolist()
    ([[1, 2]], [[20, 10]])
    """

    def __init__(self, n_bits: int) -> None:
        self._start_from(Snapshot.empty(check_n_bits(n_bits)))

    def _start_from(self, snapshot: Snapshot) -> Self:
        self._searcher = Searcher(snapshot)
        self._write_lock = threading.Lock()
        return self

    @property
    def _snapshot(self) -> Snapshot:
        return self._searcher.snapshot

    @property
    def n_bits(self) -> int:
        """The length of the codes."""
        return self._snapshot.planes.n_bits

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
        """The bytes that the index holds, in memory or mapped."""
        repeats = self._searcher.repeats
        return self._snapshot.nbytes + (0 if repeats is None else repeats.nbytes)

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
        searcher = self._searcher
        codes = searcher.database()[0].read_codes(searcher.snapshot.positions_of(check_ids(ids)))
        return codes[0] if isinstance(ids, numbers.Integral) else codes

    def __repr__(self) -> str:
        return f"<HammingIndex of {len(self):,} codes of {self.n_bits} bits>"

    def add(self, codes: ArrayLike, ids: IdsLike | None = None) -> None:
        """Add items. If any is refused, none is added.

        Parameters
        ----------
        codes : uint64 array of shape (n, ceil(n_bits / 64))
        ids : integers of shape (n,), optional
            Distinct, and not yet in the index. By default a running count from `next_id`.
        """
        checked = check_codes(codes, self.n_bits)
        given = None if ids is None else check_ids(ids)
        with self._write_lock:
            self._searcher = Searcher(self._snapshot.added(checked, given))

    def remove(self, ids: IdsLike) -> None:
        """Remove items; the others keep their ids. If any id is unknown, nothing is removed."""
        checked = check_ids(ids)
        with self._write_lock:
            self._searcher = Searcher(self._snapshot.removed(checked))

    def merge(self, other: "HammingIndex", *, keep_ids: bool = True) -> None:
        """Add the items of another index, in order, with their ids or with new running ones."""
        if not isinstance(other, HammingIndex) or other.n_bits != self.n_bits:
            raise ValueError(f"only an index of {self.n_bits} bits can be merged, not {other!r}")
        with self._write_lock:
            snapshot = self._snapshot
            for codes, ids in other._snapshot.batches():
                snapshot = snapshot.added(codes, ids if keep_ids else None)
            self._searcher = Searcher(snapshot)

    def search(
        self,
        queries: ArrayLike,
        k: int,
        *,
        allow: IdsLike | None = None,
        n_threads: int | None = None,
    ) -> tuple[NDArray[np.int32], Ids]:
        """Find the k nearest items of each query.

        Parameters
        ----------
        queries : uint64 array of shape (n_queries, ceil(n_bits / 64))
            A 1-D array is one query.
        k : int
        allow : integers, optional
            The eligible ids. Those that are not in the index are ignored.
        n_threads : int, optional
            By default, every core.

        Returns
        -------
        distances : int32 array of shape (n_queries, min(k, eligible items))
        ids : int64 array of the same shape
        """
        searcher = self._searcher
        distances, positions = searcher.nearest(
            self._queries(queries), check_integer("k", k, 0), *_options(allow, n_threads)
        )
        return distances, searcher.snapshot.ids.ids_at(positions)

    def range_search(
        self,
        queries: ArrayLike,
        radius: int,
        *,
        allow: IdsLike | None = None,
        n_threads: int | None = None,
    ) -> tuple[Ids, NDArray[np.int32], Ids]:
        """Find every item at a distance of at most ``radius``. The rest is as in `search`.

        Returns
        -------
        offsets : int64 array of shape (n_queries + 1,)
            The hits of query i stand from ``offsets[i]`` to ``offsets[i + 1]``.
        distances : int32 array of shape (n_hits,)
        ids : int64 array of shape (n_hits,)
        """
        searcher = self._searcher
        radius = min(check_integer("radius", radius, 0), self.n_bits)
        offsets, distances, positions = searcher.within(
            self._queries(queries), radius, *_options(allow, n_threads)
        )
        return offsets, distances, searcher.snapshot.ids.ids_at(positions)

    def search_weighted(
        self,
        values: ArrayLike,
        k: int,
        *,
        shortlist: int | None = None,
        allow: IdsLike | None = None,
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
        k = check_integer("k", k, 0)
        length = max(10 * k, 100) if shortlist is None else check_integer("shortlist", shortlist, k)
        searcher = self._searcher
        distances, positions = searcher.nearest_weighted(
            matrix.astype(np.float64), k, length, *_options(allow, n_threads)
        )
        return distances, searcher.snapshot.ids.ids_at(positions)

    def save(self, path: PathLike) -> None:
        """Write one file, atomically."""
        with self._write_lock:
            container.save(path, self._snapshot.to_contents())

    @classmethod
    def load(cls, path: PathLike, mmap: bool = False, *, verify: bool = False) -> Self:
        """Open a saved index.

        Parameters
        ----------
        path : path
        mmap : bool
            Map the file instead of reading it. Later changes stay in memory. The header and the
            file's length are checked, but the checksums of the codes and ids are not.
        verify : bool
            Check those too. Without ``mmap`` they are always checked.
        """
        snapshot = container.load(
            path, "index", Snapshot.from_contents, mapped=mmap, verify=verify or not mmap
        )
        return cls.__new__(cls)._start_from(snapshot)

    def __getstate__(self) -> dict[str, Any]:
        with self._write_lock:
            return {"file": container.dumps(self._snapshot.to_contents())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._start_from(container.loads(state["file"], "index", Snapshot.from_contents))

    def _queries(self, queries: ArrayLike) -> Codes:
        return native(check_codes(queries, self.n_bits, "queries"))


def _options(allow: IdsLike | None, n_threads: int | None) -> tuple[Ids | None, int]:
    return None if allow is None else check_ids(allow, "allow"), resolve_threads(n_threads)


# What follows is for the package's other layers, which must not reach into the index.


def snapshot_of(index: HammingIndex) -> Snapshot:
    return index._snapshot


def index_over(snapshot: Snapshot) -> HammingIndex:
    return HammingIndex(snapshot.planes.n_bits)._start_from(snapshot)


def require_length(index: HammingIndex, n_bits: int) -> None:
    """A file of packed codes does not tell their length, so an index of them may be longer."""
    if index.n_bits != n_bits and (
        index.n_bits != 64 * words_for(n_bits)
        or any(blocks[:, n_bits:].any() for blocks in index._snapshot.planes.used_blocks())
    ):
        raise ValueError(f"the index has codes of {index.n_bits} bits, but these have {n_bits}")
