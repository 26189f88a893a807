import copy
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from a2lh import HammingIndex, UnknownIdError
from tests.samples import assert_same, index_of, nearest, random_codes

SEEDS = st.integers(0, 1000)


class AgainstADict(RuleBasedStateMachine):
    """A dict keeps the order of insertion, which is all that the index promises about ties."""

    @initialize(n_bits=st.sampled_from([5, 64, 70]))
    def start(self, n_bits):
        self.n_bits, self.index, self.items, self.next_id = n_bits, HammingIndex(n_bits), {}, 0
        self.folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self.n_saves = 0

    def teardown(self):
        if hasattr(self, "folder"):
            self.folder.cleanup()

    def record(self, ids, codes):
        self.items |= zip(ids, codes, strict=True)
        self.next_id = max([self.next_id, *(i + 1 for i in ids)])

    @rule(count=st.sampled_from([0, 1, 3, 63, 500]), seed=SEEDS)
    def add_counted(self, count, seed):
        codes = random_codes(count, self.n_bits, seed)
        self.index.add(codes)
        self.record(range(self.next_id, self.next_id + count), codes)

    @rule(ids=st.lists(st.integers(-20, 40), max_size=6), seed=SEEDS, merge=st.booleans())
    def add_with_ids(self, ids, seed, merge):
        codes = random_codes(len(ids), self.n_bits, seed)

        def add():
            if merge:
                self.index.merge(index_of(codes, self.n_bits, ids))
            else:
                self.index.add(codes, ids)

        if len(set(ids)) < len(ids) or self.items.keys() & ids:
            with pytest.raises(ValueError, match=r"repeated|already"):
                add()
        else:
            add()
            self.record(ids, codes)

    @rule(share=st.sampled_from([0.05, 0.4, 1.0]), seed=SEEDS)
    def remove(self, share, seed):
        rng = np.random.default_rng(seed)
        ids = [i for i in self.items if rng.random() < share]
        with pytest.raises(UnknownIdError):
            self.index.remove([*ids, self.next_id])
        self.index.remove(ids)
        for i in ids:
            del self.items[i]

    @rule(how=st.sampled_from(["load", "mmap", "pickle"]))
    def reopen(self, how):
        if how == "pickle":
            self.index = pickle.loads(pickle.dumps(self.index))
        else:
            self.n_saves += 1
            path = Path(self.folder.name, str(self.n_saves))
            self.index.save(path)
            self.index = HammingIndex.load(path, mmap=how == "mmap")

    @precondition(lambda self: self.items)
    @rule(k=st.integers(1, 600), seed=SEEDS, step=st.sampled_from([1, 3]))
    def search(self, k, seed, step):
        ids, queries = np.array([*self.items])[::step], random_codes(3, self.n_bits, seed)
        codes = np.array([self.items[i] for i in ids])
        found, order = nearest(queries, codes, k)
        assert_same(
            self.index.search(queries, k, allow=ids if step > 1 else None), (found, ids[order])
        )
        np.testing.assert_array_equal(self.index[ids], codes)

    @invariant()
    def holds_the_same_ids(self):
        assert list(self.index) == list(self.items)
        assert (len(self.index), self.index.next_id) == (len(self.items), self.next_id)
        assert [i in self.index for i in range(-20, 40, 3)] == [
            i in self.items for i in range(-20, 40, 3)
        ]


TestAgainstADict = AgainstADict.TestCase
TestAgainstADict.settings = settings(
    max_examples=60, stateful_step_count=25, derandomize=True, deadline=None, database=None
)


def test_extreme_ids():
    codes, ids = random_codes(2, 8), [2**63 - 1, -(2**63)]
    index = index_of(codes, 8, ids)
    assert index[ids[1]].tolist() == codes[1].tolist()
    assert [2**63 in index, "a" in index, ids[0] in index] == [False, False, True]
    with pytest.raises(ValueError, match="overflow"):
        index.add(codes)
    for bad in ([2**63], [0.5], ["a"]):
        with pytest.raises(ValueError, match="int64"):
            index.add(codes[:1], bad)
    with pytest.raises(KeyError, match="not in the index: 4"):
        index[4]


def test_merging_can_renumber():
    codes = random_codes(4, 8)
    index = index_of(codes, 8)
    index.merge(index, keep_ids=False)
    np.testing.assert_array_equal(index[range(8)], np.vstack([codes, codes]))
    with pytest.raises(ValueError, match="8 bits"):
        index.merge(HammingIndex(9))


def test_the_index_shares_nothing_with_its_input_or_its_copies():
    codes, ids = random_codes(4, 8), np.array([9, 7, 5, 3])
    index, before = index_of(codes, 8, ids), codes.copy()
    codes[:], ids[:] = 0, 0
    copy.copy(index).remove([9])
    np.testing.assert_array_equal(index[[9, 7, 5, 3]], before)


def test_growth_across_chunks_wastes_little_memory(tmp_path):
    codes = random_codes(150_000, 1024)
    plain, named = HammingIndex(1024), HammingIndex(1024)
    for first in range(0, len(codes), 7_500):
        plain.add(codes[first : first + 7_500])
        named.add(codes[first : first + 7_500], -np.arange(first, first + 7_500))
    assert plain.nbytes < 1.04 * codes.nbytes
    assert named.nbytes < plain.nbytes + 17 * len(codes)
    plain.save(tmp_path / "index")
    mapped = HammingIndex.load(tmp_path / "index", mmap=True)
    mapped.add(codes[:2])
    assert mapped.search(codes[[1, 70_000, 149_999]], 1)[1].ravel().tolist() == [1, 70_000, 149_999]
    np.testing.assert_array_equal(mapped[mapped.ids], np.vstack([codes, codes[:2]]))
    assert len(HammingIndex.load(tmp_path / "index")) == len(codes)
