"""The checks that every measure makes of its arguments."""

from typing import Any

from numpy.typing import ArrayLike

from a2lh._base.checks import check_choice
from a2lh._base.types import Codes, Sparse
from a2lh._data.codes import check_codes, check_n_bits, native
from a2lh._data.labels import on_shared_classes, parse_labels


def check_ranking(
    queries: ArrayLike, database: ArrayLike, n_bits: int | None = None
) -> tuple[Codes, Codes, int]:
    n_bits = check_n_bits(n_bits) if n_bits else None
    left = native(check_codes(queries, n_bits, "queries"))
    n_bits = n_bits or 64 * left.shape[1]
    return left, native(check_codes(database, n_bits, "database codes")), n_bits


def check_labels(
    queries: Codes, database: Codes, query_labels: Any, database_labels: Any
) -> tuple[Sparse, Sparse]:
    of_queries, of_items = on_shared_classes(*map(parse_labels, (query_labels, database_labels)))
    for name, codes, labels in (("query", queries, of_queries), ("database", database, of_items)):
        if len(codes) == 0 or len(codes) != labels.shape[0]:
            raise ValueError(f"there are {len(codes)} {name} codes and {labels.shape[0]} labels")
    return of_queries, of_items


def averages_ties(ties: str) -> bool:
    return check_choice("ties", ties, ("average", "database")) == "average"
