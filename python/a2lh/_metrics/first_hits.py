"""Measures of the first hits: how alike they are, and whether the right one is among them."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from a2lh import _core
from a2lh._base.checks import check_integer
from a2lh._base.machine import resolve_threads
from a2lh._base.public import public
from a2lh._metrics.inputs import averages_ties, check_labels, check_ranking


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
    left, right, _ = check_ranking(queries, database)
    of_queries, of_items = check_labels(left, right, query_labels, database_labels)
    depth, members = min(check_integer("at", at, 1), len(right)), of_items.T.tocsr()
    options = averages_ties(ties), resolve_threads(n_threads)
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
    left, right, _ = check_ranking(queries, database)
    rows = np.arange(len(left)) if pairs is None else np.asarray(pairs)
    if len(left) == 0 or rows.shape != (len(left),) or rows.dtype.kind not in "iu":
        raise ValueError(f"pairs must give one row of the database for each of {len(left)} queries")
    counts = _core.rank_pairs(left, right, rows.astype(np.int64), resolve_threads(n_threads))
    room, tied, earlier = check_integer("at", at, 1) - counts[:, 0], counts[:, 1], counts[:, 2]
    return float(
        np.mean(np.clip(room / (tied + 1), 0, 1) if averages_ties(ties) else earlier < room)
    )
