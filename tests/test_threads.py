"""Threads that share one object, from its very first use. Without the GIL, they truly overlap."""

import copy
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from a2lh import DataWarning, HammingIndex
from a2lh.collection import Collection
from tests.samples import assert_same, index_of, nearest, random_codes

N_THREADS = 6


@pytest.fixture(autouse=True)
def _switch_often():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def at_once(work):
    barrier = threading.Barrier(N_THREADS)

    def start(number):
        barrier.wait()
        return work(number)

    with ThreadPoolExecutor(N_THREADS) as pool:
        return [*pool.map(start, range(N_THREADS))]


def test_an_encoder_is_compiled_by_several_threads(model, items):
    X = {name: matrix[:20] for name, matrix in items[0].items()}
    expected = model.project(X)
    for _ in range(30):
        encoder = copy.deepcopy(model.encoder_)
        for found in at_once(lambda _, encoder=encoder: encoder.project(X)):
            np.testing.assert_array_equal(found, expected)


def test_the_masks_of_partitions_are_made_by_several_threads():
    codes = random_codes(200, 64)[np.arange(60_000) % 200] ^ random_codes(60_000, 64, density=0.03)
    index = index_of(codes, 64)
    index.build_partitions()
    even = np.arange(0, 60_000, 2)
    expected = index.search(codes[:8], 5, recall=0.9, allow=index.filter(even))
    assert (expected[1] % 2 == 0).all()
    for _ in range(100):
        allow = index.filter(even)
        for found in at_once(lambda _, f=allow: index.search(codes[:8], 5, recall=0.9, allow=f)):
            assert_same(found, expected)


def test_ids_are_sorted_by_several_threads():
    codes = random_codes(5000, 64)
    ids = np.random.default_rng(0).permutation(5000)
    for _ in range(40):
        index = index_of(codes, 64, ids)
        for found in at_once(lambda _, index=index: index[ids[:50]]):
            np.testing.assert_array_equal(found, codes[:50])


@pytest.mark.parametrize("in_folder", [False, True])
def test_changes_filters_and_searches_mingle(tmp_path, in_folder):
    codes = random_codes(N_THREADS * 40, 64)
    index = HammingIndex.open(tmp_path / "index", 64) if in_folder else HammingIndex(64)
    allow = index.filter([])

    def work(number):
        for id in range(40 * number, 40 * number + 40):
            index.add(codes[id : id + 1], [id])
            allow.add([id])
            assert index.search(codes[id], 1, allow=allow)[1].tolist() == [[id]]
            if id % 2:
                index.remove([id])
                assert id not in index.search(codes[id], 3, allow=allow)[1]
            if id % 40 == 20:
                index.optimize()

    with index:
        at_once(work)
        assert sorted(index.ids) == [*range(0, len(codes), 2)]
        found = index.search(codes, 3, allow=allow)[0]
        np.testing.assert_array_equal(found, nearest(codes, codes[::2], 3)[0])


def test_threads_share_a_collection(tmp_path):
    rows = [{"id": n, "title": f"shirt number{n}"} for n in range(60)]

    def work(number):
        for id in range(10 * number, 10 * number + 5):
            shop.update([{"id": id, "price": id}])
            [hit] = shop.search(f"number{id}", k=1)
            assert hit.record == rows[id] | {"price": id}

    with Collection.build(rows, tmp_path, text="title") as shop:
        at_once(work)
        assert len(shop.select({"price": {">=": 0}})) == 30


def test_collections_that_grow_side_by_side_leave_the_warning_filters_alone(tmp_path):
    def grow(number):
        collection = Collection.build([], tmp_path / str(number), text="title", n_bits=16)
        for turn in range(3):  # Each of these learns again, with its doubts held back.
            collection.upsert([{"title": f"hat number {turn}"}])

    grow(N_THREADS)  # The first imports may add filters.
    at_once(grow)
    assert [own for own in warnings.filters if own[0] == "ignore" and own[2] is DataWarning] == []
