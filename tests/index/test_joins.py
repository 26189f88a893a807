import csv

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from a2lh import HammingIndex, TooLargeError, _core, from_hex, hamming_distances, pack_bits
from a2lh._index import joins
from tests.index.test_tables import make_codes
from tests.samples import assert_same, index_of, random_codes


def listed(near, gaps):
    left, right = np.nonzero(near)
    order = np.lexsort((right, gaps[near], left))
    return left[order], right[order], gaps[near][order]


@pytest.mark.parametrize("radius", [0, 2, 7, 99])
@pytest.mark.parametrize("kind", ["random", "correlated", "clustered", "repeated"])
def test_pairs_and_groups_against_the_distance_matrix(kind, radius, monkeypatch):
    monkeypatch.setattr(joins, "_HITS_AT_ONCE", 50_000)
    codes, ids = make_codes(kind, 2600, 24), 10**6 - 3 * np.arange(2600)
    index = index_of(codes, 24, ids)
    index.remove(ids[:400])
    codes, ids = codes[400:], ids[400:]
    gaps = hamming_distances(codes, codes)
    left, right, distances = listed(np.triu(gaps <= radius, 1), gaps)
    assert_same(index.pairs(radius), (ids[left], ids[right], distances))
    left, right, distances = listed(gaps[:, :300] <= radius, gaps[:, :300])
    assert_same(index.pairs(radius, index_of(codes[:300], 24)), (ids[left], right, distances))
    labels = connected_components(gaps <= radius)[1]
    expected = [ids[labels == label].tolist() for label in dict.fromkeys(labels)]
    assert [g.tolist() for g in index.groups(radius)] == [g for g in expected if len(g) > 1]


def test_a_million_equal_or_close_codes_are_one_group():
    for codes, radius in ((np.zeros((10**6, 1), np.uint64), 3), (random_codes(200_000, 64), 26)):
        index = index_of(codes, 64)
        [group] = index.groups(radius)
        np.testing.assert_array_equal(group, np.arange(len(codes)))
    with pytest.raises(TooLargeError, match="ask for groups"):
        index_of(np.zeros((10**6, 1), np.uint64), 64).pairs(0)


def test_empty_indexes_and_other_spaces():
    empty, one = HammingIndex(8), HammingIndex(8, space_id="one")
    one.add(random_codes(1, 8))
    assert [len(part) for part in (*empty.pairs(8), *one.pairs(8), *one.pairs(8, empty))] == [0] * 9
    assert empty.groups(3) == one.groups(3) == []
    for call in (lambda other: one.pairs(1, other), one.merge):
        with pytest.raises(ValueError, match="different fits"):
            call(HammingIndex(8, space_id="two"))
    empty.merge(one)
    assert (empty.space_id, len(empty)) == ("one", 1)


def test_real_hashes_give_the_pairs_that_faiss_finds(data):
    with (data / "fashion_phash.csv").open() as file:
        _, short, long = zip(*[*csv.reader(file)][1:], strict=True)
    index = index_of(from_hex(short), 64)
    assert [len(index.pairs(radius)[0]) for radius in (0, 2, 4)] == [4764, 38_541, 201_064]
    assert len(index_of(from_hex(long), 256).pairs(31)[0]) == 15_842


@pytest.mark.parametrize(("n_bits", "radius"), [(24, 2), (64, 0), (64, 4), (64, 7), (200, 20)])
def test_the_join_of_buckets_gives_the_scans_pairs(simd, monkeypatch, n_bits, radius):
    rng, results, self_join = np.random.default_rng(0), [], _core.self_join
    bits = rng.random((30_000, n_bits)) < 0.5
    bits[:3000] = bits[rng.integers(9000, 10_000, 3000)] ^ (rng.random((3000, n_bits)) < 0.04)
    index = HammingIndex(n_bits)
    index.add(pack_bits(bits))
    monkeypatch.setattr(_core, "self_join", lambda *a: results.append(self_join(*a)) or results[0])
    found = np.array(index.pairs(radius))
    offsets, distances, right = index.range_search(pack_bits(bits[:4000]), radius)
    scanned = np.array([np.repeat(np.arange(4000), np.diff(offsets)), right, distances])
    assert results[0].shape[1] > 50
    np.testing.assert_array_equal(found[:, found[0] < 4000], scanned[:, scanned[0] < right])
