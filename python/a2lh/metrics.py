"""Retrieval metrics of a Hamming ranking.

An item is relevant to a query if they share a label. Every figure is a mean over the queries, in
which an undefined ratio (a query with nothing relevant, a radius with nothing in it) counts as 0.

Short codes tie heavily. With ``ties="average"`` a figure is the exact mean over every order of
the ties. With ``ties="database"`` the earlier item comes first, as in the field's scripts.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from a2lh import _core
from a2lh._base.checks import check_choice, check_integer
from a2lh._base.machine import resolve_threads
from a2lh._codes import check_codes, check_n_bits, native
from a2lh._labels import on_shared_classes, parse_labels

__all__ = ["RankingScores", "chance_level", "mean_average_precision", "score_ranking"]

_QUERIES_AT_ONCE = 4096


@dataclass(frozen=True)
class RankingScores:
    """What `score_ranking` measured.

    Attributes
    ----------
    map : float
        Mean average precision over the whole database.
    map_at : dict of int to float
        The same over the first n items, divided by the relevant items among them.
    precision_at : dict of int to float
    precision_by_radius, recall_by_radius : arrays of shape (n_bits + 1,)
        Of the items within each Hamming radius, inclusive.
    """

    map: float
    map_at: dict[int, float]
    precision_at: dict[int, float]
    precision_by_radius: NDArray[np.float64]
    recall_by_radius: NDArray[np.float64]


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
    queries, database : packed codes
    query_labels, database_labels : labels, in any form that `A2LH.fit` takes
    at : integers
        The depths n for mAP and precision at n. One past the database means all of it.
    ties : {"average", "database"}
    n_bits : int, optional
        The length of the codes, where the curves by radius should end before the padding.
    n_threads : int, optional
    """
    n_bits = check_n_bits(n_bits) if n_bits else None
    left = native(check_codes(queries, n_bits, "queries"))
    n_bits = n_bits or 64 * left.shape[1]
    right = native(check_codes(database, n_bits, "database codes"))
    wanted, held = on_shared_classes(parse_labels(query_labels), parse_labels(database_labels))
    for name, codes, labels in (("query", left, wanted), ("database", right, held)):
        if len(codes) == 0 or len(codes) != labels.shape[0]:
            raise ValueError(f"there are {len(codes)} {name} codes and {labels.shape[0]} labels")
    asked = [check_integer("at", n, 1) for n in (at if isinstance(at, Iterable) else [at])]
    depths = {n: min(n, len(right)) for n in asked}
    cutoffs = sorted({*depths.values(), len(right)})
    average = check_choice("ties", ties, ("average", "database")) == "average"

    members, threads = held.T.tocsr(), resolve_threads(n_threads)
    totals: list[Any] = [0.0] * 4
    for first in range(0, len(left), _QUERIES_AT_ONCE):
        rows = slice(first, first + _QUERIES_AT_ONCE)
        parts = _core.score_ranking(
            left[rows], right, wanted[rows], members, cutoffs, average, threads
        )
        totals = [total + part.sum(axis=0) for total, part in zip(totals, parts, strict=True)]
    average_precision, precision, by_radius, recall = (total / len(left) for total in totals)
    return RankingScores(
        map=float(average_precision[-1]),
        map_at={n: float(average_precision[cutoffs.index(d)]) for n, d in depths.items()},
        precision_at={n: float(precision[cutoffs.index(d)]) for n, d in depths.items()},
        precision_by_radius=by_radius[: n_bits + 1],
        recall_by_radius=recall[: n_bits + 1],
    )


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
    """The mAP over the whole database, or over the first ``at`` items. See `score_ranking`.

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


def chance_level(query_labels: Any, database_labels: Any) -> float:
    """The expected mAP of a random ranking."""
    wanted, held = parse_labels(query_labels), parse_labels(database_labels)
    queries, database = (np.zeros((len(part), 1), np.uint64) for part in (wanted, held))
    return mean_average_precision(queries, database, wanted, held)
