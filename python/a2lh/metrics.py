"""Retrieval metrics of a Hamming ranking.

An item is relevant to a query if they share a label. Every figure is a mean over the queries, in
which an undefined ratio (a query with nothing relevant, a radius with nothing in it) counts as 0.

Short codes tie heavily. With ``ties="average"`` a figure is the exact mean over every order of
the ties. With ``ties="database"`` the earlier item comes first, as in the field's scripts.
"""

from a2lh._metrics import (
    RankingScores,
    chance_level,
    mean_average_precision,
    ndcg,
    pair_recall,
    score_ranking,
)

__all__ = [
    "RankingScores",
    "chance_level",
    "mean_average_precision",
    "ndcg",
    "pair_recall",
    "score_ranking",
]
