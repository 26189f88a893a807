import itertools

import numpy as np
import pytest

from a2lh import _core
from a2lh.metrics import chance_level, mean_average_precision, ndcg, pair_recall, score_ranking
from tests.samples import distances, random_codes


def precision_and_average(hits, n):
    hits = np.asarray(hits[:n], float)
    precisions = np.cumsum(hits) / np.arange(1, len(hits) + 1)
    return hits.mean(), precisions @ hits / max(hits.sum(), 1)


@pytest.mark.parametrize("n_bits", [3, 64, 100])
def test_database_order_matches_a_stable_sort(simd, n_bits):
    rng = np.random.default_rng(0)
    queries, database = random_codes(21, n_bits), random_codes(666, n_bits, seed=1)[::2]
    wanted, held = rng.random((21, 5)) < 0.25, rng.random((333, 5)) < 0.25
    matrix, relevant = distances(queries, database), wanted @ held.T
    assert not relevant.any(axis=1).all()
    ranked = np.take_along_axis(relevant, np.argsort(matrix, axis=1, kind="stable"), 1)

    depths = (50, 1, 333, 1000)
    scores = score_ranking(
        queries, database, wanted, held, at=depths, ties="database", n_bits=n_bits
    )
    for n in depths:
        expected = np.mean([precision_and_average(hits, n) for hits in ranked], axis=0)
        assert (scores.precision_at[n], scores.map_at[n]) == pytest.approx(expected)
    assert scores.map == scores.map_at[333]

    within = matrix[:, :, None] <= np.arange(n_bits + 1)
    found = (within & relevant[:, :, None]).sum(axis=1)
    assert scores.precision_by_radius == pytest.approx((found / within.sum(1).clip(1)).mean(0))
    assert scores.recall_by_radius == pytest.approx((found / found[:, -1:].clip(1)).mean(0))


@pytest.mark.parametrize("seed", range(6))
def test_average_ties_is_the_mean_over_every_order(seed):
    database = random_codes(7, 2, seed)
    query, held = np.zeros((1, 1), np.uint64), np.random.default_rng(seed).integers(2, size=7)
    gaps = distances(query, database)[0]
    orders = [o for o in itertools.permutations(range(7)) if (np.diff(gaps[[*o]]) >= 0).all()]
    scores = score_ranking(query, database, [1], held, at=range(1, 8))
    for n in range(1, 8):
        expected = np.mean([precision_and_average(held[[*o]], n) for o in orders], axis=0)
        assert (scores.precision_at[n], scores.map_at[n]) == pytest.approx(expected)


def test_a_cutoff_inside_a_huge_tie_stays_accurate():
    codes, held = np.zeros((200_000, 1), np.uint64), np.arange(200_000) % 4
    assert mean_average_precision(codes[:1], codes, [0], held, at=100_000) == pytest.approx(
        0.25, abs=1e-3
    )
    assert chance_level([0], held) == pytest.approx(0.25, abs=1e-3)


def test_mismatches_are_named():
    codes = random_codes(3, 8)
    with pytest.raises(ValueError, match="3 query codes and 2 labels"):
        mean_average_precision(codes, codes, [0, 1], [0, 1, 2])
    with pytest.raises(ValueError, match="0 database codes"):
        mean_average_precision(codes, codes[:0], [0, 1, 2], [])
    with pytest.raises(ValueError, match="columns"):
        mean_average_precision(codes, codes, np.eye(3), np.ones((3, 2)))


def test_smooth_precision_has_the_gradient_that_it_reports():
    rng = np.random.default_rng(0)
    # Away from the levels, where the function has corners.
    similarities = (
        (rng.integers(8, size=(3, 12)) + rng.uniform(0.2, 0.8, (3, 12))) / 4 - 1
    ).astype("f")
    relevant = rng.random((3, 12)) < 0.4
    gradient = _core.smooth_precision(similarities, relevant, 8)[1]
    for place in np.ndindex(3, 12):
        step = np.zeros_like(similarities)
        step[place] = 0.01
        up, down = (_core.smooth_precision(similarities + s, relevant, 8)[0] for s in (step, -step))
        assert gradient[place] == pytest.approx((up - down) / 0.02, abs=1e-3)
    perfect = np.where(relevant, 1, -1).astype("f")
    assert _core.smooth_precision(perfect, relevant, 8)[0] == pytest.approx(3, abs=1e-3)


def test_lengths_and_depths_may_be_numpy_integers():
    codes, y = np.arange(4, dtype=np.uint64)[:, None], [0, 0, 1, 1]
    scores = score_ranking(codes, codes, y, y, n_bits=np.int32(48), at=np.int8(1))
    assert (len(scores.recall_by_radius), scores.precision_at) == (49, {1: 1.0})
    with pytest.raises(ValueError, match="at must be an integer"):
        score_ranking(codes, codes, y, y, at=[None])


@pytest.mark.parametrize("seed", range(4))
def test_ndcg_and_pair_recall_against_every_order_of_the_ties(seed):
    database, query = random_codes(6, 2, seed), np.zeros((1, 1), np.uint64)
    held = np.random.default_rng(seed).random((6, 4)) < 0.5
    held[0, 0], wanted = True, np.array([[True, True, False, False]])
    gains = (held & wanted).sum(axis=1) / (held | wanted).sum(axis=1)
    gaps = distances(query, database)[0]
    orders = [[*o] for o in itertools.permutations(range(6)) if (np.diff(gaps[[*o]]) >= 0).all()]
    for at, (ties, some) in itertools.product(
        (1, 3, 9), [("average", orders), ("database", orders[:1])]
    ):
        discounts = (1 / np.log2(np.arange(6) + 2)) * (np.arange(6) < at)
        expected = np.mean([gains[o] @ discounts for o in some]) / (
            np.sort(gains)[::-1] @ discounts
        )
        assert ndcg(query, database, wanted, held, at=at, ties=ties) == pytest.approx(expected)
        found = pair_recall(query, database, at=at, pairs=[4], ties=ties)
        assert found == pytest.approx(np.mean([4 in o[:at] for o in some]))
    with pytest.raises(ValueError, match="rows of the database"):
        pair_recall(query, database, pairs=[6])


def test_a_perfect_ranking_has_a_flat_precision_recall_curve():
    queries, database = np.array([[0], [254]], np.uint64), np.array([[3], [255]], np.uint64)
    scores = score_ranking(queries, database, [0, 1], [0, 1])
    assert scores.precision_by_radius[:3].tolist() == [0, 0.5, 1]
    assert scores.precision_where_found[1:3].tolist() == [1, 1]
