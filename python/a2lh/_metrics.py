"""Measures of how well codes rank a database. An item is relevant if it shares a label."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from a2lh import _core
from a2lh._base.checks import check_choice, check_integer
from a2lh._base.machine import resolve_threads
from a2lh._base.pickles import WithDefaults, public
from a2lh._base.threads import quiet_products
from a2lh._base.types import Array, Codes, Sparse
from a2lh._data.codes import check_codes, check_n_bits, native
from a2lh._data.labels import on_shared_classes, parse_labels

_QUERIES_AT_ONCE = 4096


@public("a2lh.metrics")
@dataclass(frozen=True)
class RankingScores(WithDefaults):
    """What `score_ranking` measured.

    Attributes
    ----------
    map : float
        Mean average precision over the whole database.
    map_at : dict of int to float
        The same over the first n items, divided by the relevant items among them.
    precision_at : dict of int to float
        The share of the first n items that are relevant.
    precision_by_radius, recall_by_radius : arrays of shape (n_bits + 1,)
        Of the items within each Hamming radius, inclusive.
    precision_where_found : array of shape (n_bits + 1,)
        The precision by radius among only those queries that find any item within the radius.
        A precision-recall curve needs this one: the other counts an empty answer as 0.

    Examples
    --------
    >>> database = pack_bits([[1, 1], [1, 0], [0, 0]])
    >>> scores = score_ranking(database[:1], database, ["cat"], ["cat", "dog", "cat"], at=[2])
    >>> scores.recall_by_radius[:3].tolist()
    [0.5, 0.5, 1.0]
    """

    map: float
    map_at: dict[int, float]
    precision_at: dict[int, float]
    precision_by_radius: NDArray[np.float64]
    recall_by_radius: NDArray[np.float64]
    precision_where_found: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))


@public("a2lh.metrics")
def score_ranking(
    queries: ArrayLike,
    database: ArrayLike,
    query_labels: Any,
    database_labels: Any,
    *,
    at: Iterable[int] = (),
    ties: Literal["average", "database"] = "average",
    n_bits: int | None = None,
    n_threads: int | None = None,
) -> RankingScores:
    """Measure how well the Hamming distance ranks a database for each query.

    Parameters
    ----------
    queries, database : uint64 arrays of shape (n, ceil(n_bits / 64))
        Packed codes.
    query_labels, database_labels : labels
        The labels of each item, in any form that `A2LH.fit` takes.
    at : integers, optional
        The depths n for mAP and precision at n. One beyond the database means all of it.
    ties : {"average", "database"}, default="average"
        Take the mean over every order of equal distances, or put the earlier item first.
    n_bits : int, optional
        The length of the codes. Without it, the curves by radius run on to a multiple of 64.
    n_threads : int, optional
        The most threads to use. The default is one per core.

    Examples
    --------
    >>> database = pack_bits([[1, 1], [1, 0], [0, 0]])
    >>> scores = score_ranking(database[:1], database, ["cat"], ["cat", "dog", "cat"], at=[2])
    >>> round(scores.map, 3), scores.precision_at
    (0.833, {2: 0.5})
    """
    left, right, n_bits = _check_ranking(queries, database, n_bits)
    of_queries, of_items = _check_labels(left, right, query_labels, database_labels)
    requested = [check_integer("at", n, 1) for n in (at if isinstance(at, Iterable) else [at])]
    depths = {n: min(n, len(right)) for n in requested}
    cutoffs = sorted({*depths.values(), len(right)})
    average = _averages_ties(ties)

    members = of_items.T.tocsr()
    threads = resolve_threads(n_threads)
    totals: list[Any] = [0.0] * 5
    for first in range(0, len(left), _QUERIES_AT_ONCE):
        rows = slice(first, first + _QUERIES_AT_ONCE)
        parts = _core.score_ranking(
            left[rows], right, of_queries[rows], members, cutoffs, average, threads
        )
        # The kernel marks the precision within an empty radius as negative.
        each = (*parts[:2], np.maximum(parts[2], 0), parts[3], parts[2] >= 0)
        totals = [total + part.sum(axis=0) for total, part in zip(totals, each, strict=True)]
    average_precision, precision, by_radius, recall, found = (total / len(left) for total in totals)
    return RankingScores(
        map=float(average_precision[-1]),
        map_at={n: float(average_precision[cutoffs.index(d)]) for n, d in depths.items()},
        precision_at={n: float(precision[cutoffs.index(d)]) for n, d in depths.items()},
        precision_by_radius=by_radius[: n_bits + 1],
        recall_by_radius=recall[: n_bits + 1],
        precision_where_found=(by_radius / np.maximum(found, 1e-300))[: n_bits + 1],
    )


@public("a2lh.metrics")
def mean_average_precision(
    queries: ArrayLike,
    database: ArrayLike,
    query_labels: Any,
    database_labels: Any,
    *,
    at: int | None = None,
    ties: Literal["average", "database"] = "average",
    n_threads: int | None = None,
) -> float:
    """Compute the mean average precision (mAP) of a Hamming ranking.

    Parameters
    ----------
    queries, database, query_labels, database_labels, ties, n_threads
        These are as in `score_ranking`.
    at : int, optional
        Count only this many first hits. By default the whole database counts.

    Examples
    --------
    >>> from a2lh import pack_bits
    >>> database = pack_bits([[1, 1], [1, 1], [0, 0]])
    >>> mean_average_precision(pack_bits([[1, 1]]), database, ["cat"], ["dog", "cat", "dog"])
    0.75
    """
    depths = () if at is None else (at,)
    scores = score_ranking(
        queries, database, query_labels, database_labels, at=depths, ties=ties, n_threads=n_threads
    )
    return scores.map if at is None else scores.map_at[at]


@public("a2lh.metrics")
def chance_level(query_labels: Any, database_labels: Any) -> float:
    """Compute the expected mAP of a random ranking.

    Parameters
    ----------
    query_labels, database_labels : labels
        The labels of each item, in any form that `A2LH.fit` takes.

    Examples
    --------
    >>> chance_level(["cat"], ["cat", "dog"])
    0.75
    """
    of_queries = parse_labels(query_labels)
    of_items = parse_labels(database_labels)
    queries, database = (np.zeros((len(part), 1), np.uint64) for part in (of_queries, of_items))
    return mean_average_precision(queries, database, of_queries, of_items)


@public("a2lh.metrics")
def ndcg(
    queries: ArrayLike,
    database: ArrayLike,
    query_labels: Any,
    database_labels: Any,
    *,
    at: int = 100,
    ties: Literal["average", "database"] = "average",
    n_threads: int | None = None,
) -> float:
    """Compute the normalised discounted cumulative gain, with graded relevance.

    A hit's gain is the Jaccard overlap of its labels with the query's, and is divided by
    log2(rank + 1). The best possible ranking scores 1.

    Parameters
    ----------
    queries, database, query_labels, database_labels, ties, n_threads
        These are as in `score_ranking`.
    at : int, default=100
        The number of hits that count.

    Examples
    --------
    >>> database = pack_bits([[1, 1], [0, 0]])
    >>> round(ndcg(database[:1], database, [["cat", "sofa"]], [["cat"], ["cat", "sofa"]]), 3)
    0.86
    """
    left, right, _ = _check_ranking(queries, database)
    of_queries, of_items = _check_labels(left, right, query_labels, database_labels)
    depth = min(check_integer("at", at, 1), len(right))
    members = of_items.T.tocsr()
    options = _averages_ties(ties), resolve_threads(n_threads)
    return float(_core.ndcg(left, right, of_queries, members, [depth], *options).mean())


@public("a2lh.metrics")
def pair_recall(
    queries: ArrayLike,
    database: ArrayLike,
    *,
    at: int = 10,
    pairs: ArrayLike | None = None,
    ties: Literal["average", "database"] = "average",
    n_threads: int | None = None,
) -> float:
    """Compute the share of queries that find their own pair, such as a title its own photo.

    Parameters
    ----------
    queries, database, ties, n_threads
        These are as in `score_ranking`.
    at : int, default=10
        The number of hits that count.
    pairs : integers of shape (n_queries,), optional
        The row of the database that belongs to each query. By default, row i belongs to query i.

    Examples
    --------
    >>> pair_recall(pack_bits([[1, 1]]), pack_bits([[1, 1], [1, 1], [0, 0]]), at=1)
    0.5
    """
    left, right, _ = _check_ranking(queries, database)
    rows = np.arange(len(left)) if pairs is None else np.asarray(pairs)
    if len(left) == 0 or rows.shape != (len(left),) or rows.dtype.kind not in "iu":
        raise ValueError(f"pairs must give one row of the database for each of {len(left)} queries")
    counts = _core.rank_pairs(left, right, rows.astype(np.int64), resolve_threads(n_threads))
    room = check_integer("at", at, 1) - counts[:, 0]
    tied = counts[:, 1]
    earlier = counts[:, 2]
    return float(
        np.mean(np.clip(room / (tied + 1), 0, 1) if _averages_ties(ties) else earlier < room)
    )


@quiet_products()
def label_overlap(left: Sparse, right: Sparse) -> Array:
    """The Jaccard overlap of every pair: the labels that they share, over those that either has."""
    few_classes = left.shape[1] <= 256
    shared = left.toarray() @ right.toarray().T if few_classes else (left @ right.T).toarray()
    counts = [np.diff(labels.indptr).astype(np.float32) for labels in (left, right)]
    return shared / np.maximum(counts[0][:, None] + counts[1] - shared, 1)


def _check_ranking(
    queries: ArrayLike, database: ArrayLike, n_bits: int | None = None
) -> tuple[Codes, Codes, int]:
    n_bits = check_n_bits(n_bits) if n_bits else None
    left = native(check_codes(queries, n_bits, "queries"))
    n_bits = n_bits or 64 * left.shape[1]
    return left, native(check_codes(database, n_bits, "database codes")), n_bits


def _check_labels(
    queries: Codes, database: Codes, query_labels: Any, database_labels: Any
) -> tuple[Sparse, Sparse]:
    of_queries, of_items = on_shared_classes(*map(parse_labels, (query_labels, database_labels)))
    for name, codes, labels in (("query", queries, of_queries), ("database", database, of_items)):
        if len(codes) == 0 or len(codes) != labels.shape[0]:
            raise ValueError(f"there are {len(codes)} {name} codes and {labels.shape[0]} labels")
    return of_queries, of_items


def _averages_ties(ties: str) -> bool:
    return check_choice("ties", ties, ("average", "database")) == "average"
