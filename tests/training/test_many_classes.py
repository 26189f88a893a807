import copy
import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from a2lh import A2LH, Dataset, DataWarning, pack_bits
from a2lh._training import inputs, sparse_gram
from a2lh._training.linalg import SparseSolver
from a2lh.evaluation import evaluate
from a2lh.metrics import mean_average_precision
from tests.samples import distances, first_hits_right, make_offers, rows

X, Y = make_offers(600, per_class=4)
TRAIN, NEW = slice(1800), slice(1800, None)
OPTIONS = {"n_anchors": 100, "random_state": 0}


def fitted(names=("words",), features=X, present=None, **options):
    given = {name: features[name][TRAIN] for name in names}
    return A2LH(**(OPTIONS | options)).fit(given, Y[TRAIN], present=present)


def right(model, name, codes, held=Y[TRAIN]):
    return first_hits_right(model.encode({name: X[name][NEW]}), codes, Y[NEW], held)


@pytest.mark.parametrize("content", [0, 0.5])
@pytest.mark.parametrize("names", [["words"], ["vectors"], ["words", "vectors"]], ids="+".join)
def test_a_new_item_finds_its_class(names, content):
    model = fitted(names, content=content)
    assert model.kernel_width_ == dict.fromkeys(names)
    np.testing.assert_array_equal(
        model.encode(rows(X, TRAIN) if len(names) > 1 else X[names[0]][TRAIN], Y[TRAIN]),
        model.codes_,
    )
    for query in names:
        assert right(model, query, model.codes_) > 0.9
        for stored in names:
            assert right(model, query, model.encode({stored: X[stored][TRAIN]})) > 0.9


def test_classes_that_are_alike_get_near_codes_that_still_differ():
    rng = np.random.default_rng(0)
    centres = np.repeat(rng.standard_normal((150, 20)), 2, axis=0)
    y = np.arange(900) % 300
    model = A2LH(32, **OPTIONS).fit(centres[y], y)
    gaps = distances(model.codes_[:300], model.codes_[:300])
    twins = gaps[np.arange(0, 300, 2), np.arange(1, 300, 2)]
    assert (twins.min(), round(gaps.mean())) == (1, 16)
    assert twins.mean() < 4


def test_anchors_stay_where_no_linear_map_tells_the_classes_apart():
    rng = np.random.default_rng(0)
    y = np.arange(4000) % 100
    x = np.stack([y // 10, y % 10], axis=1) + 0.1 * rng.standard_normal((4000, 2))
    model = A2LH(32, n_anchors=400, random_state=0).fit(x[:3000], y[:3000])
    assert model.kernel_width_["x"] is not None
    assert first_hits_right(model.encode(x[3000:]), model.codes_, y[3000:], y[:3000]) > 0.97


def test_columns_of_noise_get_few_bits():
    rng = np.random.default_rng(0)
    x = np.hstack([X["vectors"][:, :24], rng.standard_normal((len(Y), 100))])
    model = A2LH(128, **OPTIONS).fit(x[TRAIN], Y[TRAIN])
    assert first_hits_right(model.encode(x[NEW]), model.codes_, Y[NEW], Y[TRAIN]) > 0.9


@pytest.mark.parametrize("options", [{"kernel_width": 1.0}, {"full_size": True}, {"variant": "B"}])
def test_a_given_width_and_the_published_method_keep_their_anchors(options):
    assert fitted(refine=False, **options).kernel_width_["words"] > 0


@pytest.mark.parametrize("content", [0, 0.5])
def test_rare_words_are_kept_for_few_classes_too(content):
    topics = Y % 5
    model = A2LH(32, content=content, **OPTIONS).fit(X["words"][TRAIN], topics[TRAIN])
    assert model.kernel_width_ == {"x": None}
    queries = model.encode(X["words"][NEW])
    assert first_hits_right(queries, model.codes_, topics[NEW], topics[TRAIN]) > 0.97


def test_items_with_several_labels_or_none():
    labels = [[] if row % 11 == 0 else [c, 1000 + c % 7] for row, c in enumerate(Y[TRAIN])]
    model = A2LH(128, **OPTIONS).fit(X["words"][TRAIN], labels)
    assert first_hits_right(model.encode(X["words"][NEW]), model.codes_, Y[NEW], Y[TRAIN]) > 0.9


@pytest.mark.parametrize("content", [0, 0.5])
def test_gaps(content):
    share = np.random.default_rng(0).random(1800)
    present = {"words": share > 0.15, "vectors": share < 0.85}
    model = fitted(X, present=present, content=content)
    assert min(right(model, name, model.codes_) for name in X) > 0.85


def test_classes_beyond_the_sample_are_learned_as_well(monkeypatch):
    monkeypatch.setattr(inputs, "_SAMPLE_ROWS", 500)
    model = fitted(block_size=300)
    assert right(model, "words", model.codes_) > 0.95


def test_storage_threads_and_dask_change_nothing(tmp_path):
    model = fitted(X)
    np.testing.assert_array_equal(fitted(X, n_threads=1).project(X), model.project(X))
    np.save(tmp_path / "vectors.npy", X["vectors"])
    mapped = {"words": X["words"].toarray(), "vectors": np.load(tmp_path / "vectors.npy", "r")}
    lazy = {name: da.from_array(x, chunks=(700, -1), asarray=False) for name, x in X.items()}
    for features in (mapped, lazy):
        differing = distances(fitted(X, features).encode(X), model.encode(X)).diagonal()
        assert differing.mean() < 0.5


@pytest.mark.parametrize("options", [{}, {"kernel_width": 1.0}, {"content": 0.5}, {"content": 1}])
def test_time_and_memory_follow_the_columns_that_occur(options):
    wide, y = make_offers(150, per_class=4, width=2**40)
    narrow = make_offers(150, per_class=4)[0]
    tracemalloc.start()
    model = A2LH(**OPTIONS, **options).fit(wide["words"][:400], y[:400])
    model = pickle.loads(pickle.dumps(model.partial_fit(wide["words"][400:450], y[400:450])))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert model.encoder_.modalities == {"x": 2**40}
    plain = A2LH(**OPTIONS, **options).fit(narrow["words"][:400], y[:400])
    plain.partial_fit(narrow["words"][400:450], y[400:450])
    scores = [
        mean_average_precision(
            m.encode(x["words"][450:]), m.encode(x["words"][:450]), y[450:], y[:450]
        )
        for m, x in ((model, wide), (plain, narrow))
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.05)


@pytest.mark.parametrize("most_entries", [None, 2000])
@pytest.mark.parametrize("content", [0, 0.5])
def test_new_classes_arrive_with_new_words(content, most_entries, monkeypatch, tmp_path):
    if most_entries:
        monkeypatch.setattr(sparse_gram, "MOST_ENTRIES", most_entries)
    words, y = X["words"][TRAIN], Y[TRAIN]
    model = A2LH(content=content, **OPTIONS).fit(words[y < 400], y[y < 400])
    codes = np.zeros((len(y), 1), np.uint64)
    codes[y < 400] = model.codes_
    for first in range(400, 600, 50):
        model.save(tmp_path / "model")
        is_new = (first <= y) & (y < first + 50)
        twin = copy.deepcopy(model).partial_fit(words[is_new], y[is_new])
        model = A2LH.load(tmp_path / "model").partial_fit(words[is_new], y[is_new])
        codes[is_new] = model.codes_
        np.testing.assert_array_equal(twin.codes_, model.codes_)
        assert twin.encoder_.revision == model.encoder_.revision
    queries = model.encode(X["words"][NEW])
    for classes in (slice(400), slice(400, 600)):
        assert first_hits_right(queries[classes], codes, Y[NEW][classes], y) > 0.93
    kept = model._fitted.training.regressions["x"].statistics.gram.rows.nnz
    assert kept <= most_entries if most_entries else kept > 10_000


def test_a_modality_of_rare_words_can_be_added():
    model = fitted(["vectors"])
    model.add_modality("words", X["words"][TRAIN], model.codes_)
    assert model.kernel_width_["words"] is None
    assert right(model, "words", model.codes_) > 0.95


def test_a_model_of_few_classes_warns_when_they_become_too_many():
    x, y = np.random.default_rng(0).standard_normal((1200, 5)), np.r_[np.arange(100) % 4, 4:1104]
    model = A2LH(refine=False, **OPTIONS).fit(x[:100], y[:100])
    with pytest.warns(DataWarning, match="1,104 classes.*fit a new"):
        model.partial_fit(x[100:], y[100:])


def test_an_evaluation_has_baselines_for_a_linear_map():
    splits = {"train": np.arange(1800), "query": np.arange(1800, 2400)}
    dataset = Dataset({"words": X["words"]}, Y, splits)
    found = evaluate(dataset, {"m": A2LH(**OPTIONS)}, seeds=[0], baselines=True)
    assert min(found.results[0].mean, found.baselines[0].mean) > 0.9


@pytest.mark.parametrize("sizes", ["equal", "skewed"])
@pytest.mark.parametrize(("n_classes", "n_bits"), [(70, 16), (113, 64), (600, 32)])
@pytest.mark.parametrize("options", [{"full_size": True}, {"variant": "M"}])
def test_no_published_model_is_below_a_random_code_for_each_class(
    options, n_classes, n_bits, sizes
):
    rng = np.random.default_rng(0)
    y = np.arange(6 * n_classes) % n_classes
    y = np.r_[y, rng.zipf(1.5, 1000) % n_classes] if sizes == "skewed" else y
    model = A2LH(n_bits, **{"n_anchors": 30, "refine": False, "random_state": 0, **options})
    model.fit(rng.standard_normal((n_classes, 8))[y], y)
    wrong = pack_bits(rng.random((len(y), n_bits)) < 0.12)
    drawn = pack_bits(rng.standard_normal((n_classes, n_bits)))[y]
    ours, chance = (mean_average_precision(c ^ wrong, c, y, y) for c in (model.codes_, drawn))
    assert ours > chance - 0.02
    np.testing.assert_array_equal(model.encode(labels=y), model.codes_)


@pytest.mark.parametrize("content", [0, 0.5])
def test_memory_grows_no_faster_than_the_classes(content):
    y = np.arange(24_000) % 12_000
    x = np.random.default_rng(0).standard_normal((12_000, 6))[y]
    tracemalloc.start()
    model = A2LH(32, content=content, n_anchors=40, random_state=0).fit(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12_000**2 * 4 / 2
    assert len(np.unique(model.codes_)) > 6000


def test_conjugate_gradients_match_a_direct_solve():
    rng = np.random.default_rng(0)
    labels = sparse.csr_array(1.0 * (rng.random((400, 60)) < 0.05))
    gram, right = labels.T @ labels, rng.standard_normal((60, 3))
    expected = np.linalg.solve(gram.toarray(), right)
    np.testing.assert_allclose(SparseSolver(gram).solve(right), expected, atol=1e-4)


@pytest.mark.parametrize("content", [0, 0.5])
@pytest.mark.parametrize("n_categories", [1, 5])
def test_a_category_does_not_drown_its_products(n_categories, content):
    labels = [[c, 1000 + c % n_categories] for c in Y[TRAIN]]
    x, is_old = X["vectors"][TRAIN], Y[TRAIN] < 450
    old, new = ([labels[row] for row in np.flatnonzero(own)] for own in (is_old, ~is_old))
    model = A2LH(content=content, **OPTIONS).fit({"vectors": x[is_old]}, old)
    codes = np.vstack([model.codes_, model.partial_fit({"vectors": x[~is_old]}, new).codes_])
    assert right(model, "vectors", codes, np.r_[Y[TRAIN][is_old], Y[TRAIN][~is_old]]) > 0.93


@pytest.mark.parametrize("content", [0, 0.5])
def test_new_classes_get_codes_that_every_modality_can_predict(content):
    is_old = Y[TRAIN] < 400
    old, new = np.flatnonzero(is_old), np.flatnonzero(~is_old)
    model = A2LH(content=content, **OPTIONS).fit(rows(X, old), Y[old])
    codes = np.vstack([model.codes_, model.partial_fit(rows(X, new), Y[new]).codes_])
    for name, x in X.items():
        queries = model.encode({name: x[NEW]})
        for own in (slice(400), slice(400, 600)):
            assert first_hits_right(queries[own], codes, Y[NEW][own], Y[np.r_[old, new]]) > 0.9


def test_hundreds_of_classes_follow_their_features_under_longer_codes_too():
    model = fitted(["vectors"], n_bits=640)
    assert right(model, "vectors", model.codes_) > 0.99


def test_copies_that_learn_one_class_from_other_items_have_diverged():
    model = fitted(["vectors"])
    copies = [copy.deepcopy(model).partial_fit(X["vectors"][[row]], [5000]) for row in (0, 1)]
    assert copies[0].encoder_.revision != copies[1].encoder_.revision


def test_a_few_labelled_items_among_many_reach_the_sample(monkeypatch):
    monkeypatch.setattr(inputs, "_SAMPLE_ROWS", 600)
    bare = np.random.default_rng(1).standard_normal((60_000, 48))
    is_kept = Y[TRAIN] < 80
    x = np.vstack([X["vectors"][TRAIN][is_kept], bare])
    y = np.r_[Y[TRAIN][is_kept], np.full(len(bare), np.nan)]
    model = A2LH(content=0.5, **OPTIONS).fit(x, y)
    queries = model.encode(X["vectors"][NEW][:80])
    assert first_hits_right(queries, model.codes_[:240], Y[:80], y[:240]) > 0.95


def titles(products, *common):
    """Each has a word of its own, one that it shares with a few others, and the common ones."""
    columns = np.stack(np.broadcast_arrays(1000 + products, 100 + products % 40, *common), axis=1)
    offsets = np.arange(len(products) + 1) * columns.shape[1]
    shape = len(products), 10_000
    return sparse.csr_array((np.ones(columns.size), columns.ravel(), offsets), shape)


@pytest.mark.parametrize("content", [0, 0.5])
def test_an_added_modality_keeps_its_rare_words(content):
    products = np.arange(600)
    model = fitted(content=content)
    codes = model.encode(labels=products)
    model.add_modality("names", titles(products), codes)
    found = model.encode({"names": titles(products, 1)})
    assert first_hits_right(found, codes, products, products) > 0.97


def test_a_catalogue_may_start_with_a_few_products():
    first, later = np.arange(90) % 30, np.arange(30, 700)
    model = A2LH(128, **OPTIONS).fit(titles(first, np.arange(90) // 30), first)
    model.partial_fit(titles(later, 1), later)
    assert first_hits_right(model.encode(titles(later, 2)), model.codes_, later, later) > 0.9


def test_content_keeps_the_rare_words_of_items_without_labels():
    products = np.arange(3000) % 1500
    labels = [product if product < 300 else None for product in products.tolist()]
    shops = np.random.default_rng(0).integers(100, size=3000)
    model = A2LH(128, content=0.5, **OPTIONS).fit(titles(products, shops), labels)
    bare = np.arange(300, 1500)
    assert first_hits_right(model.encode(titles(bare)), model.codes_, bare, products) > 0.8


@pytest.mark.filterwarnings("ignore:no two items share a label")
@pytest.mark.parametrize(("width", "noise"), [(2, 0.01), (100, 0.5)])
def test_classes_of_one_item_each_are_found(width, noise):
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((100, width)), np.arange(100)
    model = A2LH(128, random_state=0).fit(x, y)
    queries = model.encode(x + noise * rng.standard_normal(x.shape))
    assert first_hits_right(queries, model.codes_, y, y) > 0.7
