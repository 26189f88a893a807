"""The work that `bench.regression` compares between revisions: generated data, on one thread.

Each case takes a short time, since the best of many short runs is steady on a noisy machine. A case
that an older revision cannot run is skipped there.
"""

import numpy as np
import pytest
from scipy import sparse

from a2lh import A2LH, HammingIndex, _core

pytestmark = pytest.mark.benchmark(max_time=0.25, min_rounds=5, warmup=False)
needs_tables = pytest.mark.skipif(not hasattr(HammingIndex, "pairs"), reason="it has no tables")


def index_of(n_items):
    codes = np.random.default_rng(0).integers(2**64, size=(n_items, 1), dtype=np.uint64)
    index = HammingIndex(64)
    index.add(codes)
    return index, codes


@pytest.fixture(scope="module")
def items():
    rng = np.random.default_rng(0)
    y = rng.integers(10, size=1500)
    dense = rng.standard_normal((10, 256), "f4")[y] + rng.standard_normal((len(y), 256), "f4")
    return {"dense": dense, "sparse": sparse.csr_array(dense * (dense > 2.5))}, y


def new_model(n_anchors):
    settings = {"scaling": "unit", "kernel_width": 1.0, "ridge": 0.1}
    return A2LH(n_anchors=n_anchors, refine=False, random_state=0, n_threads=1, **settings)


@pytest.fixture(scope="module")
def fitted(items):
    return new_model(1000).fit(*items)


def test_rbf_features(benchmark, fitted, items):
    if not hasattr(fitted, "encoder_"):
        pytest.skip("it has no native feature map")
    feature_map = fitted._fitted.functions.modalities["dense"].feature_map
    benchmark(feature_map.features, items[0]["dense"][:500])


def test_similarity_products(benchmark):
    rng = np.random.default_rng(0)
    labels = sparse.csr_array(
        (rng.random((4000, 24)) < 0.2) | np.eye(4000, 24, dtype=bool), dtype="f4"
    )
    values = rng.standard_normal((4000, 64))
    benchmark(lambda: _core.similarity_expand(labels, _core.similarity_reduce(labels, values)))


def test_fit(benchmark, items):
    benchmark(new_model(200).fit, *items)


@pytest.mark.parametrize(("modality", "n_rows"), [("dense", 1), ("dense", 500), ("sparse", 500)])
def test_encoder(benchmark, fitted, items, modality, n_rows):
    benchmark(fitted.encode, {modality: items[0][modality][:n_rows]})


@pytest.mark.parametrize("n_queries", [1, 50])
def test_scan(benchmark, n_queries):
    index, codes = index_of(400_000)
    benchmark(index.search, ~codes[:n_queries], 10, n_threads=1)


@needs_tables
def test_building_tables(benchmark):
    benchmark(index_of(100_000)[0].build_tables, n_threads=1)


@needs_tables
def test_searching_tables(benchmark):
    index, codes = index_of(200_000)
    index.build_tables()
    benchmark(index.range_search, codes[:2000], 5, n_threads=1)


@needs_tables
def test_join(benchmark):
    benchmark(index_of(30_000)[0].pairs, 4, n_threads=1)
