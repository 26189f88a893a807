"""The tables give the scan's answers, on any codes and through any changes."""

import numpy as np
import pytest

from a2lh import HammingIndex, _core, pack_bits
from tests.samples import assert_same, index_of, nearest, random_codes, within


@pytest.fixture(autouse=True)
def _the_same_scan_cost_on_every_cpu():
    _core.assume_scan_cost(3)
    yield
    _core.assume_scan_cost(0)


def flipped(codes, n_bits, n_flips, seed=1):
    return codes ^ random_codes(len(codes), n_bits, seed, density=n_flips / n_bits)


def make_codes(kind, n, n_bits):
    rng = np.random.default_rng(0)
    if kind == "random":
        return random_codes(n, n_bits)
    if kind == "constant bits":
        return random_codes(n, n_bits, density=rng.choice([0, 0.01, 0.5, 0.5, 1], n_bits))
    if kind == "correlated":
        return pack_bits(rng.standard_normal((n, 12)) @ rng.standard_normal((12, n_bits)))
    centres = random_codes(1 if kind == "equal" else 300, n_bits)
    codes = centres[rng.zipf(1.3, n) % len(centres)]
    return flipped(codes, n_bits, 2) if kind == "clustered" else codes


@pytest.mark.parametrize("n_bits", [9, 33, 64, 130])
@pytest.mark.parametrize(
    "kind", ["random", "constant bits", "correlated", "clustered", "repeated", "equal"]
)
def test_any_codes(simd, kind, n_bits):
    codes = make_codes(kind, 150_000, n_bits)
    queries = np.vstack([flipped(codes[::7000], n_bits, 1), random_codes(3, n_bits, seed=2)])
    scan, tables = index_of(codes, n_bits), index_of(codes, n_bits)
    tables.build_tables()
    n_helped = 0
    for allow in (None, scan.filter(np.arange(0, 150_000, 2)), scan.filter(range(0, 150_000, 7))):
        for part in (queries, queries[:1]):
            for method, reach in [("search", k) for k in (1, 12)] + [
                ("range_search", r) for r in (0, 2, 5)
            ]:
                found = getattr(tables, method)(part, reach, allow=allow)
                n_helped += _core.last_helped_by_tables()
                assert_same(found, getattr(scan, method)(part, reach, allow=allow))
    assert n_helped > 0


def test_a_query_takes_the_cheaper_way():
    codes = random_codes(400_000, 64)
    index, queries = index_of(codes, 64), flipped(codes[:50], 64, 2)
    plain = index.nbytes
    index.build_tables()
    assert 20 < (index.nbytes - plain) / len(codes) < 45
    for radius, n_helped in ((3, 50), (20, 0)):
        index.range_search(queries, radius)
        assert _core.last_helped_by_tables() == n_helped
    index.drop_tables()
    assert (index.nbytes, index.has_tables) == (plain, False)


@pytest.mark.parametrize("kind", ["random", "repeated"])
@pytest.mark.parametrize("seed", range(2))
def test_random_changes_against_a_stable_sort(kind, seed, tmp_path):
    rng, pool = np.random.default_rng(seed), make_codes(kind, 400_000, 40)
    index, codes, ids, n_helped = index_of(pool[:90_000], 40), pool[:90_000], np.arange(90_000), 0
    index.build_tables()
    allowed = np.arange(0, 10**6, 3)
    prepared = index.filter(allowed)
    for step in range(14):
        new = pool[rng.integers(len(pool), size=rng.choice([1, 700, 9000, 30_000]))]
        new_ids = index.next_id + np.arange(len(new))
        action = rng.choice(["add", "merge", "replace", "remove", "load", "map"])
        if action in ("load", "map"):
            index.save(tmp_path / str(step))
            index = HammingIndex.load(tmp_path / str(step), mmap=action == "map")
        elif action == "remove":
            kept = rng.random(len(ids)) > rng.choice([0.01, 0.55])
            index.remove(ids[~kept])
            codes, ids = codes[kept], ids[kept]
        else:
            if action == "replace":
                new_ids[: len(new) // 2] = rng.permutation(np.r_[ids, -1 - new_ids])[
                    : len(new) // 2
                ]
            if action == "merge":
                index.merge(index_of(new, 40, new_ids))
            else:
                index.add(new, new_ids, replace=action == "replace")
            kept = ~np.isin(ids, new_ids)
            codes, ids = np.vstack([codes[kept], new]), np.r_[ids[kept], new_ids]
        queries = flipped(codes[[0, len(codes) // 2, -1]], 40, 1, step)
        for allow, own in ((None, slice(None)), (prepared, np.isin(ids, allowed))):
            gaps, order = nearest(queries, codes[own], 2)
            assert_same(index.search(queries, 2, allow=allow), (gaps, ids[own][order]))
            offsets, gaps, order = within(queries, codes[own], 3)
            assert_same(
                index.range_search(queries, 3, allow=allow), (offsets, gaps, ids[own][order])
            )
            n_helped += _core.last_helped_by_tables()
    assert index.has_tables
    assert n_helped > 0


def test_small_additions_rebuild_little(monkeypatch):
    built, build = [], _core.build_segment
    monkeypatch.setattr(_core, "build_segment", lambda *a: built.append(a[2]) or build(*a))
    index, codes = HammingIndex(64), random_codes(300_000, 64)
    index.build_tables()
    for first in range(0, len(codes), 500):
        index.add(codes[first : first + 500])
    assert len(codes) < sum(built) < 12 * len(codes)
    assert len(index._snapshot.tables.segments) <= 4
