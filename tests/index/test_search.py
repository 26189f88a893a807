import numpy as np
import pytest

from a2lh import HammingIndex, TooLargeError, _core, pack_bits, simd_level, unpack_bits
from a2lh._index import planes
from tests.samples import assert_same, distances, index_of, nearest, random_codes


@pytest.mark.parametrize("n_bits", [1, 2, 15, 16, 20, 21, 33, 42, 43, 64, 65, 128, 171, 1024, 6000])
def test_top_k_matches_numpy(simd, n_bits):
    # Every density, so that queries and items reach both ends of the range of distances.
    codes = random_codes(1337, n_bits, density=np.linspace(-0.1, 1.1, 1337)[:, None])
    queries = random_codes(13, n_bits, seed=1, density=np.linspace(0, 1, 13)[:, None])
    index, (all_distances, all_ids) = index_of(codes, n_bits), nearest(queries, codes, 1337)
    for k in (1, 10, 11, 600, 1337, 10**12):
        assert_same(index.search(queries, k), (all_distances[:, :k], all_ids[:, :k]))


@pytest.fixture(scope="module")
def large():
    codes, queries = random_codes(300_001, 40), random_codes(70, 40, seed=1)
    return index_of(codes, 40), queries, nearest(queries[:5], codes, 50)


@pytest.mark.parametrize("n_threads", [1, 2, 3, 16])
@pytest.mark.parametrize("batch", [1, 5, 70])
def test_threads_and_batches_change_nothing(simd, large, n_threads, batch):
    index, queries, expected = large
    found = index.search(queries[:batch], 50, n_threads=n_threads)
    assert_same([part[:5] for part in found], [part[:batch] for part in expected])
    assert_same(found, [part[:batch] for part in index.search(queries, 50, n_threads=1)])
    assert_same(
        index.range_search(queries[:batch], 9, n_threads=n_threads),
        index.range_search(queries[:batch], 9, n_threads=1),
    )


def test_the_named_kernel_is_the_one_that_runs(simd):
    index_of(random_codes(10, 64), 64).search(random_codes(1, 64), 1)
    assert simd_level() == simd
    assert _core.last_vector_bits() == {"scalar": 64, "neon": 128, "avx2": 256, "avx512": 512}[simd]


def test_sorted_and_equal_codes(simd):
    codes, query = random_codes(20_000, 64), np.zeros((1, 1), np.uint64)
    for arranged in (codes[np.argsort(-distances(query, codes)[0])], codes[[0] * 20_000]):
        assert_same(index_of(arranged, 64).search(query, 70), nearest(query, arranged, 70))


def test_empty_cases_keep_their_shapes():
    codes = random_codes(5, 100)
    index = index_of(codes, 100)
    assert HammingIndex(100).search(codes, 3)[0].shape == (5, 0)
    assert index.search(codes[:0], 3)[1].shape == (0, 3)
    assert index.search(codes, 0)[1].shape == (5, 0)
    assert index.search(codes, 3, allow=[])[1].shape == (5, 0)
    assert index.search(codes[2], 1)[1].tolist() == [[2]]
    assert HammingIndex(100).range_search(codes, 3)[0].tolist() == [0] * 6
    assert index.range_search(codes[:0], 3)[0].tolist() == [0]


def test_any_memory_layout():
    codes = random_codes(200, 128)
    frozen = codes.copy()
    frozen.flags.writeable = False
    unaligned = np.frombuffer(b"x" + codes.tobytes(), np.uint64, offset=1).reshape(codes.shape)
    strided = np.repeat(np.repeat(codes, 2, 0), 2, 1)[::2, ::2]
    for form in (np.asfortranarray(codes), strided, frozen, unaligned, codes.astype(">u8")):
        assert_same(index_of(form, 128).search(form, 4), nearest(codes, codes, 4))


def test_allow_ignores_order_repeats_and_unknown_ids(simd):
    codes, queries = random_codes(3000, 64), random_codes(9, 64, seed=1)
    index, chosen = index_of(codes, 64, ids=-3 * np.arange(3000)), np.arange(1500, 3000, 7)
    found, order = nearest(queries, codes[chosen], 500)
    allow = [*(-3 * chosen[::-1]), -3 * chosen[0], 5, -1]
    assert_same(index.search(queries, 500, allow=allow), (found, -3 * chosen[order]))
    with pytest.raises(ValueError, match="not be a mask"):
        index.search(queries, 1, allow=np.ones(3000, bool))


@pytest.mark.parametrize("radius", [0, 5, 24, 1000])
def test_range_search(simd, radius):
    codes = random_codes(1500, 24)
    queries = np.vstack([codes[:2], random_codes(5, 24, seed=1)])
    offsets, found, ids = index_of(codes, 24).range_search(queries, radius)
    for i, (gaps, order) in enumerate(zip(*nearest(queries, codes, 1500), strict=True)):
        hits = slice(offsets[i], offsets[i + 1])
        assert_same((found[hits], ids[hits]), (gaps[gaps <= radius], order[gaps <= radius]))


def test_weighted_search_ranks_by_the_real_values():
    codes, values = random_codes(400, 70), np.random.default_rng(1).standard_normal((6, 70))
    index, signs = (
        index_of(codes, 70, ids=np.arange(400) + 1000),
        unpack_bits(codes, 70, signed=True),
    )
    costs = (np.abs(values).sum(axis=1, keepdims=True) - values @ signs.T) / 2
    found, ids = index.search_weighted(values, 5, shortlist=400)
    np.testing.assert_array_equal(ids, np.argsort(costs, axis=1)[:, :5] + 1000)
    np.testing.assert_allclose(found, np.sort(costs, axis=1)[:, :5], rtol=1e-5)
    short = index.search_weighted(values, 5, shortlist=5)[1]
    np.testing.assert_array_equal(np.sort(short), np.sort(index.search(pack_bits(values), 5)[1]))
    with pytest.raises(ValueError, match="project"):
        index.search_weighted(codes, 5)


def test_a_result_too_large_is_refused(monkeypatch):
    codes = np.zeros((1_000_000, 1), np.uint64)
    index = index_of(codes, 64)
    with pytest.raises(TooLargeError, match="lower k"):
        index.search(codes, 1_000_000)
    monkeypatch.setattr("a2lh._base.machine.memory_limit", lambda: 10**8)
    with pytest.raises(TooLargeError, match="lower the radius"):
        index.range_search(codes[:10], 0)


@pytest.mark.parametrize("options", [{"k": -1}, {"k": 1.5}, {"k": True}, {"k": 1, "n_threads": 0}])
def test_bad_arguments(options):
    with pytest.raises(ValueError, match="must be an integer"):
        HammingIndex(8).search(random_codes(1, 8), **options)


@pytest.mark.parametrize("n_bits", [64, 65, 100, 256, 1000, 8192])
def test_long_planes_match_numpy(simd, n_bits, monkeypatch, tmp_path):
    monkeypatch.setattr(planes, "_CHUNK_BYTES", 4 * 64 * n_bits)
    rng, n = np.random.default_rng(0), 5000
    codes = random_codes(n, n_bits, density=rng.uniform(-0.1, 1.1, (n, 1)))
    queries = random_codes(9, n_bits, seed=1, density=np.linspace(0, 1, 9)[:, None])
    index = index_of(codes[:1536], n_bits)
    for part in np.split(codes[1536:], [7, 1800]):
        index.save(tmp_path / str(len(index)))
        index = HammingIndex.load(tmp_path / str(len(index)), mmap=True)
        index.add(part)
    assert sum(chunk.shape[1] > n_bits for chunk in index._snapshot.planes.chunks) >= 2
    ids = rng.permutation(n)
    np.testing.assert_array_equal(index[ids], codes[ids])
    for allowed in (np.arange(n), np.r_[5:700, 1100:4000:2]):
        gaps, rows = nearest(queries, codes[allowed], 20)
        for own in (*(slice(i, i + 1) for i in range(9)), slice(3), slice(9)):
            found = index.search(queries[own], 20, allow=allowed)
            assert_same(found, (gaps[own], allowed[rows[own]]))


@pytest.mark.parametrize("size", [1e-60, 1e60])
def test_weights_that_float32_cannot_sum_are_refused(size):
    with pytest.raises(ValueError, match="scale them"):
        index_of(random_codes(5, 8), 8).search_weighted(np.full((1, 8), size), 1)
