"""What every kind of index promises, checked against a stable sort."""

import pickle

import numpy as np
import pytest

from a2lh import HammingIndex, UnknownIdError
from a2lh.cluster import ShardedIndex
from tests.fixtures.make import local_client
from tests.samples import assert_same, nearest, random_codes, within

N_BITS = 14  # Short, so that there are many ties.
CODES, QUERIES = random_codes(3000, N_BITS), random_codes(7, N_BITS, seed=1)
IDS = np.r_[:2000, -1:-501:-1, 2000:2500]
KINDS = ["plain", "loaded", "mapped", "pickled", "sharded", "sharded, mapped"]
KINDS += ["folder", "folder, pickled", "folder, optimized", "folder, loaded"]
KINDS += [f"{kind}, with tables" for kind in KINDS]


@pytest.fixture(scope="module")
def client():
    with local_client() as started:
        yield started


@pytest.fixture(params=KINDS)
def empty(request, tmp_path):
    if "folder" in request.param:
        return request.param, HammingIndex.open(tmp_path / "folder", N_BITS)
    if "sharded" in request.param:
        return request.param, ShardedIndex(N_BITS, request.getfixturevalue("client"))
    return request.param, HammingIndex(N_BITS)


@pytest.fixture
def index(empty, tmp_path):
    kind, index = empty
    index.add(CODES[:2000])
    if "tables" in kind:
        index.build_tables()
    index.add(CODES[2000:2500], IDS[2000:2500])
    index.add(CODES[2500:])
    if "optimized" in kind:
        index.optimize()
    if "loaded" in kind or "mapped" in kind:
        index.save(tmp_path / "index")
        return type(index).load(tmp_path / "index", mmap="mapped" in kind)
    return pickle.loads(pickle.dumps(index)) if "pickled" in kind else index


def assert_holds(index, codes, ids, **options):
    for k in (1, 40, 5000):
        distances, rows = nearest(QUERIES, codes, k)
        assert_same(index.search(QUERIES, k, **options), (distances, ids[rows]))
    for radius in (0, 3):
        offsets, distances, rows = within(QUERIES, codes, radius)
        assert_same(index.range_search(QUERIES, radius, **options), (offsets, distances, ids[rows]))


def test_answers_are_sorted_by_distance_and_then_by_insertion(index):
    assert len(index) == 3000
    assert_holds(index, CODES, IDS)


def test_allow_ignores_order_repeats_and_unknown_ids(index):
    assert_holds(index, CODES[::7], IDS[::7], allow=[*IDS[::7][::-1], 0, 10**6])
    assert index.search(QUERIES, 3, allow=[])[1].shape == (7, 0)


def test_removed_items_are_gone_and_their_ids_are_free(index):
    index.remove(IDS[::3])
    index.add(QUERIES[:2], IDS[[0, 2001]])
    kept = np.arange(3000) % 3 > 0
    assert_holds(index, np.vstack([CODES[kept], QUERIES[:2]]), np.r_[IDS[kept], IDS[[0, 2001]]])


def test_replacing_moves_an_item_to_the_end(index):
    index.add(QUERIES[:3], [7, 9000, -2], replace=True)
    with pytest.raises(ValueError, match="repeated"):
        index.add(QUERIES[:3], [8, 5, 5], replace=True)
    kept = ~np.isin(IDS, [7, -2])
    assert_holds(index, np.vstack([CODES[kept], QUERIES[:3]]), np.r_[IDS[kept], 7, 9000, -2])


@pytest.mark.parametrize("step", [2, 9])
def test_a_prepared_filter_follows_changes(index, step):
    allow = index.filter([*IDS[::step], 9000])
    assert_holds(index, CODES[::step], IDS[::step], allow=allow)
    index.remove([0])
    index.add(QUERIES[:2], [9000, 9001])
    codes, ids = np.vstack([CODES[step::step], QUERIES[:1]]), np.r_[IDS[step::step], 9000]
    assert_holds(index, codes, ids, allow=allow)


def test_a_filter_can_leave_out_and_be_edited(index):
    allow = index.filter(IDS[::2], exclude=True)
    assert_holds(index, CODES[1::2], IDS[1::2], allow=allow)
    allow.remove(IDS[::2])
    allow.add(IDS[:5])
    assert_holds(index, CODES[5:], IDS[5:], allow=allow)


def test_a_refused_change_changes_nothing(index):
    with pytest.raises(UnknownIdError, match="9999"):
        index.remove([6, 9999])
    with pytest.raises(ValueError, match="already in the index: 1999"):
        index.add(QUERIES[:2], [5000, 1999])
    with pytest.raises(ValueError, match="repeated"):
        index.add(QUERIES[:2], [5000, 5000])
    assert_holds(index, CODES, IDS)


def test_an_empty_index_gives_empty_answers(empty):
    assert empty[1].search(QUERIES, 3)[1].shape == (7, 0)
    assert empty[1].range_search(QUERIES, 3)[0].tolist() == [0] * 8
