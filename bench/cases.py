"""The work that `bench.regression` times. The data is generated, and every answer is checked.

Each function prepares one case, and may keep files in its folder for the next process. A case
spends nearly all its time in the part that it names, or a slowdown there would be diluted. It
takes at most a few tenths of a second, since a shared machine is seldom steady for longer.
"""

import functools
import pickle
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from a2lh import A2LH, HammingIndex, _core, pack_bits, unpack_bits

GIVEN = {"scaling": "unit", "kernel_width": 1.0, "ridge": 0.1}
ONES = np.array([byte.bit_count() for byte in range(256)], np.uint8)
CASES = {}


class Case(NamedTuple):
    work: Callable[[], Any]
    is_right: Callable[[Any], bool]  # It judges what the work returns.
    n_threads: int = 1


def case(prepare):
    CASES[prepare.__name__] = prepare
    return prepare


def distances(queries, codes):
    return ONES[(queries[:, None] ^ codes).view(np.uint8)].sum(axis=2, dtype=np.int32)


@functools.cache
def items():
    rng = np.random.default_rng(0)
    y = rng.integers(10, size=1500)
    dense = rng.standard_normal((10, 256), "f4")[y] + rng.standard_normal((len(y), 256), "f4")
    return {"dense": dense, "sparse": sparse.csr_array(dense * (dense > 2.5))}, y


@functools.cache
def fitted():
    return A2LH(n_anchors=1000, refine=False, random_state=0, n_threads=1, **GIVEN).fit(*items())


def finds_the_classes(codes, model, y):
    """Whether the nearest training item of nearly every row has the row's class."""
    nearest = distances(codes[:100], model.codes_).argmin(axis=1)
    return np.mean(items()[1][nearest] == y[: len(nearest)]) > 0.9


def fitting(n_items, width=None, **options):
    X, y = items()
    train = {name: matrix[:n_items, :width] for name, matrix in X.items()}
    model = A2LH(random_state=0, n_threads=1, **options)

    def is_right(result):
        codes = result.encode({"dense": X["dense"][-100:, :width]})
        return finds_the_classes(codes, result, y[-100:])

    return Case(lambda: model.fit(train, y[:n_items]), is_right)


@case
def fit(_):
    return fitting(1400, n_anchors=200, refine=False, **GIVEN)


@case
def tuning(_):
    return fitting(600, n_bits=16, n_anchors=100, refine=False)


@case
def refinement(_):
    return fitting(150, n_bits=16, n_anchors=50, refine=True, **GIVEN)


@case
def content(_):
    return fitting(400, width=64, n_bits=32, n_anchors=50, content=0.5, **GIVEN)


@case
def many_classes(_):
    """Each class has three rows, and four words of its own."""
    y = np.arange(900) % 300
    columns = 4 * y[:, None] + np.random.default_rng(0).integers(4, size=(900, 3))
    words = sparse.csr_array((np.ones(2700), columns.ravel(), np.arange(901) * 3))
    model = A2LH(32, n_anchors=100, random_state=0, n_threads=1)

    def is_right(result):
        return np.mean(y[distances(result.encode(words), result.codes_).argmin(axis=1)] == y) > 0.9

    # A build that has no linear maps gives a wrong answer, and so counts as lacking the case.
    return Case(lambda: model.fit(words, y), is_right)


@case
def neighbours(_):
    X, y = items()
    model = A2LH(64, content=1, n_anchors=100, random_state=0, n_threads=1)
    return Case(
        lambda: model.fit(X["dense"]),
        lambda result: finds_the_classes(result.encode(X["dense"][:100] + 0.1), result, y),
    )


@case
def rbf_features(_):
    kernel = fitted()._fitted.functions.modalities["dense"].feature_map
    rows = items()[0]["dense"][:500]
    squares = cdist(kernel.scaling.apply(rows[:9]), kernel.anchors, "sqeuclidean")
    expected = np.exp(-kernel.gamma * squares) - kernel.mean
    return Case(
        lambda: kernel.features(rows), lambda phi: np.allclose(phi[:9], expected, atol=1e-4)
    )


@case
def similarity_products(_):
    rng = np.random.default_rng(0)
    y = (rng.random((4000, 24)) < 0.2) | np.eye(24, dtype=bool)[rng.integers(24, size=4000)]
    labels = sparse.csr_array(y, dtype="f4")
    values = rng.standard_normal((4000, 64))
    unit = y / np.linalg.norm(y, axis=1, keepdims=True)
    expected = (2 * unit[:9] @ unit.T - 1) @ values
    return Case(
        lambda: _core.similarity_expand(labels, _core.similarity_reduce(labels, values)),
        lambda products: np.allclose(products[:9], expected),
    )


def encoding(modality, n_rows):
    X, y = items()
    work = functools.partial(fitted().encode, {modality: X[modality][:n_rows]})
    return Case(work, lambda codes: finds_the_classes(codes, fitted(), y))


@case
def encoding_one_row(_):
    return encoding("dense", 1)


@case
def encoding_dense_rows(_):
    return encoding("dense", 500)


@case
def encoding_sparse_rows(_):
    return encoding("sparse", 500)


def index_of(codes):
    index = HammingIndex(64 * codes.shape[1])
    index.add(codes)
    return index


def random_codes(n_items):
    return np.random.default_rng(0).integers(2**64, size=(n_items, 1), dtype=np.uint64)


def scanning(n_queries, n_threads=1):
    codes = random_codes(400_000)
    queries = ~codes[:n_queries]
    expected = np.sort(distances(queries[-2:], codes))[:, :10]
    work = functools.partial(index_of(codes).search, queries, 10, n_threads=n_threads)
    return Case(work, lambda hits: np.array_equal(hits[0][-2:], expected), n_threads)


@case
def scan_one_query(_):
    return scanning(1)


@case
def scan_a_batch(_):
    return scanning(50)


@case
def scan_on_two_threads(_):
    return scanning(400, n_threads=2)


@functools.cache
def long_index():
    codes = np.random.default_rng(0).integers(2**64, size=(800_000, 4), dtype=np.uint64)
    return index_of(codes), codes


def scanning_long_codes(n_queries):
    index, codes = long_index()
    work = functools.partial(index.search, codes[:n_queries], 10, n_threads=1)
    return Case(work, lambda hits: hits[1][:, 0].tolist() == [*range(n_queries)])


@case
def long_scan_one_query(_):
    return scanning_long_codes(1)


@case
def long_scan_a_batch(_):
    return scanning_long_codes(100)


@case
def reading_by_id(_):
    index, codes = long_index()
    ids = np.random.default_rng(0).integers(len(codes), size=2000)
    return Case(lambda: index[ids], lambda found: np.array_equal(found, codes[ids]))


@case
def weighted_search(_):
    codes = long_index()[1][:10_000]
    values = unpack_bits(codes[:20], 256, signed=True) * np.linspace(1, 2, 256)
    work = functools.partial(index_of(codes).search_weighted, values, 50, n_threads=1)
    return Case(work, lambda hits: hits[1][:, 0].tolist() == [*range(20)])


@case
def filter_after_a_change(_):
    codes = random_codes(200_000)
    index = HammingIndex(64)
    index.add(codes, np.random.default_rng(0).permutation(len(codes)))
    allow = index.filter(range(0, len(codes), 10))

    def work():
        index.add(~codes[:1], [0], replace=True)
        return index.search(~codes[:1], 1, allow=allow, n_threads=1)

    return Case(work, lambda hits: hits[1].tolist() == [[0]])


def folder_of(folder, n_items):
    """A build that has no folders fails here, and so counts as lacking the case."""
    codes = random_codes(n_items)
    folder.mkdir(parents=True, exist_ok=True)
    index = HammingIndex.open(tempfile.mkdtemp(dir=folder), 64)
    index.add(codes, np.random.default_rng(0).permutation(n_items))
    return index, codes


@case
def folder_search(folder):
    index, codes = folder_of(folder, 2000)
    work = functools.partial(index.search, codes[:1], 1)
    return Case(work, lambda hits: hits[1].item() == index.ids[0])


@case
def folder_commit(folder):
    """The time includes that of the disk."""
    index, codes = folder_of(folder, 200_000)
    allow = index.filter(range(0, len(codes), 10))

    def work():
        index.add(~codes[:1], [0], replace=True)
        return index.search(~codes[:1], 1, allow=allow, n_threads=1)

    return Case(work, lambda hits: hits[1].tolist() == [[0]])


@case
def folder_open(folder):
    index, codes = folder_of(folder, 50_000)
    for own in range(1000):
        index.add(~codes[own : own + 1], [own], replace=True)
    data = pickle.dumps(index)
    return Case(
        lambda: pickle.loads(data).search(~codes[9], 1, n_threads=1),
        lambda hits: hits[1].item() == 9,
    )


@case
def folder_optimize(folder):
    index, codes = folder_of(folder, 100_000)

    def work():
        index.add(codes[:1], index.ids[:1], replace=True)
        index.optimize(n_threads=1)

    return Case(work, lambda _: len(index) == len(codes) and index.nbytes < 25 * len(codes))


@case
def building_tables(_):
    codes = random_codes(100_000)
    index = index_of(codes)
    return Case(
        lambda: index.build_tables(n_threads=1),
        lambda _: index.has_tables and index.range_search(codes[:9], 2)[2].tolist() == [*range(9)],
    )


@case
def searching_tables(_):
    codes = random_codes(200_000)
    index = index_of(codes)
    index.build_tables()
    return Case(
        lambda: index.range_search(codes[:2000] ^ np.uint64(0x8001_0010), 5, n_threads=1),
        lambda hits: hits[2].tolist() == [*range(2000)] and (hits[1] == 3).all(),
    )


@case
def join(_):
    codes = random_codes(30_000)
    codes[1000:2000] = codes[:1000] ^ np.uint64(0x8001_0010)
    index = index_of(codes)
    return Case(
        lambda: index.pairs(4, n_threads=1),
        lambda pairs: len(pairs[0]) == 1000 and (pairs[1] - pairs[0] == 1000).all(),
    )


def clustered_codes(n_items):
    rng = np.random.default_rng(0)
    centres = rng.standard_normal((300, 16), "f4")
    points = centres[rng.integers(300, size=n_items)] + rng.random((n_items, 16), "f4")
    return pack_bits(points @ rng.standard_normal((16, 256), "f4"))


def has_recall(hits, queries, codes):
    tenth = np.sort(distances(queries[:20], codes))[:, 9:10]
    return np.mean(hits[0][:20] <= tenth) > 0.85


@case
def building_partitions(_):
    queries, codes = np.split(clustered_codes(20_020), [20])
    index = index_of(codes)
    return Case(
        lambda: index.build_partitions(n_threads=1),
        lambda _: has_recall(index.search(queries, 10, recall=0.95), queries, codes),
    )


@case
def searching_partitions(_):
    queries, codes = np.split(clustered_codes(100_500), [500])
    index = index_of(codes)
    index.build_partitions()
    work = functools.partial(index.search, queries, 10, recall=0.95, n_threads=1)
    return Case(work, lambda hits: has_recall(hits, queries, codes))


@functools.cache
def records():
    """Titles of eight words, some of which are frequent, and vectors."""
    rng = np.random.default_rng(0)
    words = ["".join(letters) for letters in rng.choice([*"abcdeghilmnoprtu"], (3000, 6))]
    picks = (len(words) * rng.random((3000, 8)) ** 2).astype(int)
    vectors = rng.standard_normal((3000, 64))
    return [
        {"id": id, "title": " ".join(words[w] for w in own), "v": vectors[id], "price": id % 100}
        for id, own in enumerate(picks)
    ]


def collection_in(folder, **columns):
    from a2lh.collection import Collection

    if (folder / "collection.a2lh").exists():
        return Collection.open(folder)
    return Collection.build(records(), folder, n_bits=64, **columns)


def are_the_first_records(results):
    return [hits[0].id for hits in results] == [*range(len(results))]


@case
def collection_build(folder):
    from a2lh.collection import Collection

    rows = [{"title": row["title"]} for row in records()[:200]]
    return Case(
        lambda: Collection.build(rows, folder, text="title", n_bits=32, overwrite=True),
        lambda built: are_the_first_records([built.search(row["title"]) for row in rows[:5]]),
    )


@case
def collection_text_search(folder):
    collection = collection_in(folder, text="title")
    queries = [row["title"].rpartition(" ")[0] for row in records()[:10]]
    return Case(lambda: [*map(collection.search, queries)], are_the_first_records)


@case
def collection_vector_search(folder):
    search = functools.partial(
        collection_in(folder, vectors="v").search, where={"price": range(50)}
    )
    queries = [row["v"] + 0.1 for row in records()[:10]]
    return Case(lambda: [search(vector=query) for query in queries], are_the_first_records)
