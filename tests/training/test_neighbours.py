"""A lone modality without labels."""

import pickle

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from a2lh import A2LH, HammingIndex, pack_bits
from tests.samples import first_hits_right, make_offers

RNG = np.random.default_rng(0)
CLUSTERS = RNG.standard_normal((40, 96))[RNG.integers(40, size=3400)]
EMBEDDINGS = (CLUSTERS + RNG.standard_normal((3400, 96))) / np.arange(1, 97) ** 0.4
KINDS = {
    "embeddings": EMBEDDINGS,
    "never negative": np.exp(EMBEDDINGS),
    "narrow": EMBEDDINGS[:, :8],
}


def recalls(project, x, metric="cosine"):
    """Of the ten nearest of 400 new rows: by Hamming distance, and by weights."""
    gaps = cdist(x[:400], x[400:], metric)
    is_near = gaps <= np.sort(gaps, axis=1)[:, 9:10]
    values = project(x[:400])
    index = HammingIndex(values.shape[1])
    index.add(pack_bits(project(x[400:])))
    found = index.search(pack_bits(values), 10), index.search_weighted(values, 10)
    return np.array([np.take_along_axis(is_near, ids, axis=1).mean() for _, ids in found])


@pytest.mark.parametrize("n_bits", [32, 96, 256])
@pytest.mark.parametrize("kind", KINDS)
def test_the_codes_are_not_behind_a_random_rotation(kind, n_bits):
    x = KINDS[kind] * np.random.default_rng(1).uniform(1, 5, (3400, 1))
    units = x[400:] / np.linalg.norm(x[400:], axis=1, keepdims=True)
    axes = np.linalg.eigh(np.cov(units.T))[1][:, -n_bits:]
    turn = np.linalg.qr(np.random.default_rng(2).standard_normal((n_bits, axes.shape[1])))[0]

    def rotated(rows):
        return (rows / np.linalg.norm(rows, axis=1, keepdims=True) - units.mean(0)) @ axes @ turn.T

    model = A2LH(n_bits, content=1, random_state=0).fit(x[400:])
    assert model.kernel_width_ == {"x": None}
    assert (recalls(model.project, x) > recalls(rotated, x) - 0.015).all()
    np.testing.assert_array_equal(model.encode(x[400:]), model.codes_)


@pytest.mark.parametrize(("width", "scaling"), [(2, "auto"), (6, "none")])
def test_rows_without_unit_length_keep_their_distances(width, scaling):
    x = 1e6 + np.random.default_rng(0).random((2400, width))
    model = A2LH(256, content=1, scaling=scaling, random_state=0).fit(x[400:])
    assert recalls(model.project, x, "euclidean").min() > 0.6


def test_rare_words_are_kept_and_new_ones_are_learned():
    X, y = make_offers(500, per_class=4)
    words = X["words"] @ sparse.diags_array(np.r_[np.full(50, 0.3), np.ones(2000)])
    old, late = np.flatnonzero(y[:1500] < 400), np.flatnonzero(y[:1500] >= 400)
    model = A2LH(128, content=1, random_state=0).fit(words[old])
    codes = model.codes_
    model = pickle.loads(pickle.dumps(model)).partial_fit(words[late])
    np.testing.assert_array_equal(model.encode(words[old]), codes)
    stored = np.vstack([codes, model.codes_])
    queries = model.encode(words[1500:])
    for classes in (slice(400), slice(400, 500)):
        assert first_hits_right(queries[classes], stored, y[classes], y[np.r_[old, late]]) > 0.8


def test_the_model_can_grow_and_be_saved(tmp_path):
    lazy = da.from_array(EMBEDDINGS[:3000], chunks=(1100, -1))
    model = A2LH(32, content=1, n_anchors=200, random_state=0).fit({"a": lazy})
    before = model.encode(EMBEDDINGS)
    other = EMBEDDINGS @ np.random.default_rng(0).standard_normal((96, 96))
    model.add_modality("b", other[:3000], model.codes_).save(tmp_path / "model")
    model = A2LH.load(tmp_path / "model").partial_fit({"a": EMBEDDINGS[3000:], "b": other[3000:]})
    np.testing.assert_array_equal(model.encode({"a": EMBEDDINGS}), before)
    assert np.mean(model.transform({"b": other}) == model.transform({"a": EMBEDDINGS})) > 0.85


@pytest.mark.parametrize("shape", [(2, 300), (30, 3000), (150, 1)])
def test_few_rows_get_codes_of_their_own(shape):
    x = np.random.default_rng(0).standard_normal(shape)
    codes = A2LH(128, content=1, random_state=0).fit(x).codes_
    assert len(np.unique(codes, axis=0)) >= min(len(x), 30)
