"""Codes that keep content: an item's own pair, its neighbours, and classes that were never seen."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone

from a2lh import A2LH, DataWarning
from a2lh._training import contrast
from a2lh.metrics import mean_average_precision, pair_recall
from tests.samples import make_products, rows

X, Y = make_products(2400)
TRAIN, NEW = slice(1800), slice(1800, None)


def fit(content, X=X, y=Y, **options):
    model = A2LH(64, **{"content": content, "n_anchors": 200, "random_state": 0, **options})
    return model.fit(rows(X, TRAIN), None if y is None else y[TRAIN])


def scores(model, a="title", b="photo"):
    queries, items = (model.encode({name: X[name][NEW]}) for name in (a, b))
    return mean_average_precision(queries, items, Y[NEW], Y[NEW]), pair_recall(queries, items)


@pytest.fixture(scope="module")
def half():
    return fit(0.5)


def test_content_trades_classes_for_pairs_smoothly(half):
    classes, pairs = np.transpose([scores(m) for m in (fit(0), fit(0.1), half, fit(1, y=None))])
    assert half.refined_
    assert (np.diff(classes) < 0.03).all()
    assert (np.diff(pairs) > -0.03).all()
    assert pairs[2] > 3 * pairs[0]
    assert 1 - classes[2] < (1 - classes[3]) / 2


def test_labels_make_no_difference_at_1():
    np.testing.assert_array_equal(fit(1, refine=False).codes_, fit(1, y=None, refine=False).codes_)
    with pytest.raises(ValueError, match="content=1"):
        fit(0.5, y=None)


@pytest.mark.parametrize("name", X)
def test_one_modality_tells_the_items_of_a_class_apart(name):
    model = fit(0.5, {name: X[name]})
    assert len(np.unique(model.codes_)) > 1000
    assert scores(model, name, name)[0] > scores(fit(1, {name: X[name]}), name, name)[0] + 0.05


def test_training_codes_are_label_guided_and_carry_content(half):
    np.testing.assert_array_equal(half.codes_, half.encode(rows(X, TRAIN), Y[TRAIN]))
    queries, y = half.encode({"title": X["title"][TRAIN]}), Y[TRAIN]
    assert pair_recall(queries, half.codes_) > 0.5
    guided, fused = (
        mean_average_precision(queries, codes, y, y)
        for codes in (half.codes_, half.encode(rows(X, TRAIN)))
    )
    assert guided > fused
    by_label = half.encode(labels=np.arange(12))
    assert mean_average_precision(by_label, half.codes_, np.arange(12), y) > 0.9


def test_items_without_labels_help():
    few = np.where(np.arange(2400) < 150, Y, np.nan)
    alone = A2LH(64, content=0.5, n_anchors=200, random_state=0).fit(rows(X, slice(150)), Y[:150])
    (classes, pairs), (classes_alone, pairs_alone) = scores(fit(0.5, y=few)), scores(alone)
    assert pairs > pairs_alone + 0.1
    assert classes > classes_alone - 0.03


def test_blocks_storage_and_dask_change_little(half):
    other = {"photo": da.from_array(X["photo"], chunks=(700, -1)), "title": X["title"].toarray()}
    assert scores(fit(0.5, other, block_size=300)) == pytest.approx(scores(half), abs=0.04)
    again = clone(half).set_params(n_threads=1).fit(rows(X, TRAIN), Y[TRAIN])
    np.testing.assert_array_equal(again.codes_, half.codes_)


@pytest.mark.parametrize("content", [0.5, 1])
@pytest.mark.parametrize(("n_items", "n_modalities"), [(2, 1), (5, 2), (200, 4)])
def test_few_items_and_narrow_or_constant_modalities(content, n_items, n_modalities):
    y, rng = np.arange(n_items) % 2, np.random.default_rng(0)
    given = {str(m): y[:, None] + 0.05 * rng.random((n_items, m + 1)) for m in range(n_modalities)}
    if n_modalities > 2:
        given["empty"] = sparse.csr_array((n_items, 5))
    codes = A2LH(100, content=content, random_state=0).fit(given, y).encode({"0": given["0"]})
    assert mean_average_precision(codes, codes, y, y) > 0.99


def test_the_gradient_is_that_of_the_documented_objective():
    rng = np.random.default_rng(0)
    bits, overlap = rng.uniform(0.1, 0.8, (2, 5, 4)), rng.random((5, 5))

    def objective(bits):
        left, right = bits / np.linalg.norm(bits, axis=2, keepdims=True)
        cosines = left @ right.T
        total = 0
        for odds, shared in ((np.exp(10 * cosines), overlap), (np.exp(10 * cosines.T), overlap.T)):
            others = odds - np.diag(odds.diagonal())
            total += 0.3 * np.log(odds.diagonal() / odds.sum(axis=1)).mean()
            total += 2 * np.log(((others * shared).sum(axis=1) / others.sum(axis=1)).mean() + 0.01)
        return total

    steps = 1e-6 * np.eye(40).reshape(40, 2, 5, 4)
    expected = [(objective(bits + step) - objective(bits)) / 1e-6 for step in steps]
    found = contrast._gradient(overlap, contrast.Weights(0.3, 2), bits).ravel() * 10 / 5
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_content_needs_a_share_and_the_thin_method():
    for model in (A2LH(content=1.5), A2LH(content=-1), A2LH.paper(8, content=0.5)):
        with pytest.raises(ValueError, match="content"):
            model.fit(X, Y)


@pytest.mark.parametrize("name", ["alpha", "beta", "eta", "zeta", "penalty", "tol"])
def test_a_setting_that_content_ignores_is_warned_of(name):
    X, y = make_products(100)
    with pytest.warns(DataWarning, match=f"'{name}' can have no effect"):
        A2LH(8, content=0.5, refine=False, **{name: 3}).fit(X, y)


def test_few_pairs_find_their_translations():
    """Two languages spell 600 words differently. Each sentence has 12, of which each drops some."""
    rng = np.random.default_rng(0)
    words = rng.random((700, 600)) < 0.02
    X = {name: (words & (rng.random(words.shape) < 0.9))[:, rng.permutation(600)] for name in "ab"}
    model = A2LH(128, content=1, random_state=0).fit(rows(X, slice(500)))
    assert pair_recall(*(model.encode({n: x[500:]}) for n, x in X.items()), at=1) > 0.7
