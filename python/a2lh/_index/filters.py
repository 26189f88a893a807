"""`IdFilter`: a set of ids that is prepared once for many searches."""

from a2lh._base.public import public
from a2lh._base.types import Ids
from a2lh._index.ids import IdsLike, check_ids
from a2lh._index.searcher import Searcher
from a2lh._index.snapshot import Snapshot


@public()
class IdFilter:
    """The ids that a search may return. `HammingIndex.filter` makes one, and ``allow=`` takes it.

    It stays right when the index changes: the next search prepares it again. If it holds a quarter
    of the items or fewer, it keeps a copy of their codes, and a scan reads only those.

    Examples
    --------
    >>> index = HammingIndex(2)
    >>> index.add(pack_bits([[1, 1], [1, 0], [0, 0]]))
    >>> index.search(pack_bits([[1, 1]]), k=1, allow=index.filter([1, 2]))[1].tolist()
    [[1]]
    """

    def __init__(self, ids: IdsLike) -> None:
        self._ids = check_ids(ids).copy()
        self._prepared: Searcher | None = None

    def __repr__(self) -> str:
        return f"<IdFilter of {len(self._ids):,} ids>"

    def __reduce__(self) -> tuple[type, tuple[Ids]]:
        return IdFilter, (self._ids,)


def searcher_for(allow: IdFilter, snapshot: Snapshot) -> Searcher:
    if (prepared := allow._prepared) is None or prepared.snapshot is not snapshot:
        prepared = allow._prepared = Searcher.of_some(snapshot, allow._ids, reused=True)
    return prepared


def shifted(allow: IdFilter, offset: int) -> IdFilter:
    """The same filter for a shard, whose own ids are less by the offset."""
    return IdFilter(allow._ids - offset)
