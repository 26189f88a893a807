"""Models that go on learning, items that lack a modality, and new modalities."""

import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

from a2lh import A2LH, Encoder, HammingIndex, hamming_distances
from a2lh.metrics import mean_average_precision
from tests.fixtures import make
from tests.samples import make_products, rows

X, Y = make_products(3000)
NEW = np.arange(2400, 3000)
V1_MODEL = Path(make.__file__).parent / "v1/model.a2lh"
VARIANTS = pytest.mark.parametrize(
    "options", [{"refine": False}, {}, {"content": 0.5}], ids=["plain", "refined", "content"]
)


def model_of(**options):
    return A2LH(64, **{"n_anchors": 200, "random_state": 0, **options})


def precision(model, database=None, queries=NEW, name="title"):
    database = model.encode({"photo": X["photo"][NEW]}) if database is None else database
    codes = model.encode({name: X[name][queries]})
    return mean_average_precision(codes, database, Y[queries], Y[NEW], at=10)


def test_chunks_give_the_ridge_of_all_the_items():
    model = model_of(refine=False, n_anchors=50).partial_fit(rows(X, slice(300)), Y[:300])
    for chunk in np.s_[300:301, 301:900]:
        model.partial_fit(rows(X, chunk), Y[chunk])
    np.testing.assert_array_equal(model.codes_, model.encode(labels=Y[301:900]))
    phi = model._fitted.functions.modalities["photo"].feature_map.features(X["photo"][:900])
    phi = phi - phi.mean(axis=0, dtype=float)
    B = np.sign(model.project(labels=Y[:900]))
    W = np.linalg.solve(phi.T @ phi + model.ridge_["photo"] * np.eye(50), phi.T @ B)
    expected = phi @ W + B.mean(axis=0) - B[:300].mean(axis=0)
    np.testing.assert_allclose(model.project({"photo": X["photo"][:900]}), expected, atol=5e-3)


@VARIANTS
def test_new_classes_arrive_and_old_codes_stay_valid(options, tmp_path):
    first, later = np.flatnonzero(Y[:1500] < 9), np.arange(1500, 2400)
    model = model_of(**options).fit(rows(X, first), Y[first])
    old_codes, space = model.encode({"photo": X["photo"][NEW]}), model.space_id_
    label_codes = model.encode(labels=np.arange(9))
    model.save(tmp_path / "model")
    loaded = A2LH.load(tmp_path / "model")
    for chunk in (later[Y[later] < 10], later[Y[later] >= 10]):
        model.partial_fit(rows(X, chunk), Y[chunk])
        loaded = pickle.loads(pickle.dumps(loaded.partial_fit(rows(X, chunk), Y[chunk])))
    np.testing.assert_array_equal(loaded.project(X), model.project(X))
    np.testing.assert_array_equal(model.encode(labels=np.arange(9)), label_codes)
    assert (loaded.space_id_, model.classes_.tolist()) == (space, [*range(12)])

    is_old = Y[NEW] < 9
    database = np.where(is_old[:, None], old_codes, model.encode({"photo": X["photo"][NEW]}))
    refit = model_of(**options).fit(rows(X, slice(2400)), Y[:2400])
    assert refit.space_id_ != space
    # Heads that pair the modalities' content are not learned again, which costs new classes more.
    allowed = 0.1 if "content" in options else 0.06
    for queries in (NEW[is_old], NEW[~is_old]):
        assert precision(model, database, queries) > precision(refit, None, queries) - allowed


@pytest.mark.parametrize("content", [0.5, 1])
def test_items_without_labels_go_on_teaching_content(content):
    model = model_of(content=content).fit(rows(X, slice(400)), Y[:400])
    before, old = precision(model), model.project(X)
    model.partial_fit(rows(X, slice(400, 2000))).partial_fit({"photo": X["photo"][2000:2400]})
    assert precision(model) > before - 0.02
    assert 0.8 < np.mean((model.project(X) > 0) == (old > 0)) < 1


def test_a_column_that_was_empty_becomes_a_class():
    first, indicator = np.flatnonzero(Y[:1500] != 3), np.eye(12)[Y]
    model = model_of(refine=False).fit(rows(X, first), indicator[first])
    lazy = {"photo": da.from_array(X["photo"][:2400], chunks=(900, -1)), "title": X["title"][:2400]}
    model.partial_fit(lazy, indicator[:2400])
    assert precision(model, queries=NEW[Y[NEW] == 3]) > 0.8


def test_a_refused_call_changes_nothing():
    model = model_of(refine=False).fit(rows(X, slice(500)), Y[:500])
    before, photo = pickle.dumps(model), X["photo"][:9].copy()
    photo[8, 0] = np.nan
    for call, message in (
        (lambda: model.partial_fit({"photo": photo}, [77] * 9), "NaN in row 8.*present="),
        (lambda: model.partial_fit({"photo": photo[:2]}, ["a", "b"]), "same kind"),
        (lambda: model.partial_fit({"photo": photo[:2, :5]}, [1, 2]), "wrong width"),
        (lambda: model.partial_fit({"photo": photo[:2]}), "labels"),
        (lambda: model.add_modality("photo", photo, model.codes_[:9]), "another name"),
        (lambda: model.add_modality("sound", photo[:8], model.codes_[:9]), "8 rows.*9 codes"),
        (lambda: A2LH.load(V1_MODEL).partial_fit(make.X, make.Y), "fit a new model"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert pickle.dumps(model) == before


@VARIANTS
def test_a_new_modality_finds_the_old_codes(options, tmp_path):
    model = model_of(**options).fit({"photo": X["photo"][:1500]}, Y[:1500])
    database, space = model.encode(X["photo"][NEW]), model.space_id_
    model.add_modality("title", X["title"][:1500], model.codes_).save(tmp_path / "model")
    model = A2LH.load(tmp_path / "model")
    np.testing.assert_array_equal(model.encode({"photo": X["photo"][NEW]}), database)
    assert model.space_id_ == space
    assert precision(model, database) > 0.85
    assert precision(model, model.encode(rows(X, NEW))) > 0.85
    assert precision(model.partial_fit(rows(X, slice(1500, 2400)), Y[1500:2400]), database) > 0.85


def test_a_model_of_version_1_takes_a_new_modality(tmp_path):
    model = A2LH.load(V1_MODEL)
    space, one_hot = (
        model.space_id_,
        np.unique(make.Y, return_inverse=True)[1][:, None] == [0, 1, 2],
    )
    model.add_modality("new", one_hot, model.codes_).save(tmp_path / "model")
    encoder = Encoder.load(tmp_path / "model")
    np.testing.assert_array_equal(encoder.encode({"new": one_hot}), model.codes_)
    assert encoder.space_id == space


def with_gaps():
    share = np.random.default_rng(1).random(3000)
    present = {"photo": share > 0.4, "title": share < 0.6}
    return X | {"photo": np.where(present["photo"][:, None], X["photo"], np.nan)}, present


@VARIANTS
@pytest.mark.parametrize("lazy", [False, True])
def test_items_that_lack_a_modality_are_learned_from(options, lazy):
    (given, present), train = with_gaps(), slice(500)
    given = rows(given, train)
    if lazy:
        given["photo"] = da.from_array(given["photo"], chunks=(200, -1))
    model = model_of(**options).fit(given, Y[train], present=rows(present, train))
    complete = np.flatnonzero((present["photo"] & present["title"])[train])
    assert precision(model) > precision(model_of(**options).fit(rows(X, complete), Y[complete]))
    model.partial_fit(with_gaps()[0], Y, present=present)
    assert precision(model) > 0.85


def test_each_item_is_encoded_with_what_it_has():
    model, (given, present) = model_of(refine=False).fit(rows(X, slice(500)), Y[:500]), with_gaps()
    values = model.project(given, present=present)
    for names in (["photo"], ["title"], ["photo", "title"]):
        own = np.flatnonzero(np.all([present[n] == (n in names) for n in X], axis=0))
        np.testing.assert_array_equal(values[own], model.project({n: X[n][own] for n in names}))
    lazy = given | {"photo": da.from_array(given["photo"], chunks=(700, -1))}
    np.testing.assert_array_equal(model.project(lazy, present=present).compute(), values)
    for bad, message in (
        (dict.fromkeys(X, present["photo"]), "no modality that is present"),
        ({"photo": np.flatnonzero(present["photo"])}, "3000 booleans"),
        ({"sound": present["photo"]}, "'sound'"),
    ):
        with pytest.raises(ValueError, match=message):
            model.encode(given, present=bad)


def copies_that_learned(*classes, **options):
    is_old = Y < 4
    first = model_of(**options).fit(rows(X, is_old), Y[is_old])
    copies = [pickle.loads(pickle.dumps(first)) for _ in classes]
    for part, (copy, new) in enumerate(zip(copies, classes, strict=True)):
        own = np.flatnonzero(new == Y)[part :: len(classes)]
        copy.partial_fit(rows(X, own), Y[own])
    return first, *copies


def index_of(model):
    index = HammingIndex(model.n_bits, space_id=model.space_id_)
    index.add(model.codes_, revision=model.encoder_.revision)
    return pickle.loads(pickle.dumps(index))


@VARIANTS
def test_diverged_copies_are_noticed_and_like_ones_are_not(options):
    first, four, five, four_too, more = copies_that_learned(4, 5, 4, 0, **options)
    assert hamming_distances(four.encode(labels=[4]), five.encode(labels=[5])) > 8
    index = index_of(four)
    with pytest.raises(ValueError, match="learned different classes"):
        index.merge(index_of(five), keep_ids=False)
    with pytest.raises(ValueError, match="learned different classes"):
        index.add(five.codes_, revision=five.encoder_.revision)
    assert len(index) == len(four.codes_)
    for valid in (first, four_too, more):
        index.merge(index_of(valid), keep_ids=False)
    assert index.revision == four.encoder_.revision != first.space_id_


def test_only_an_encoder_that_knows_the_classes_passes_the_check(tmp_path):
    first, four, five, more = copies_that_learned(4, 5, 0)
    index = index_of(four)
    four.partial_fit(rows(X, Y == 5), Y[Y == 5]).encoder_.save(tmp_path / "later")
    encoders = [Encoder.load(tmp_path / "later"), first.encoder_, five.encoder_, more.encoder_]
    assert [e.revision.startswith(index.revision) for e in encoders] == [True, False, False, False]
    assert all(encoder.revision.startswith(index_of(more).revision) for encoder in encoders)
    assert not model_of().fit(X, Y).encoder_.revision.startswith(index_of(first).revision)


@pytest.mark.parametrize("content", [0, 0.5])
def test_old_codes_stay_valid_under_a_heavy_ridge(content):
    X, y = make_products(700)
    photo = X["photo"]
    model = A2LH(content=content, ridge=1e4, n_anchors=100, refine=False, random_state=0)
    before = model.fit(photo[:300], y[:300]).encode(photo[:300])
    late = 300 + np.flatnonzero(y[300:] == 0)
    after = model.partial_fit(photo[late], y[late]).encode(photo[:300])
    gaps = hamming_distances(after, before)
    assert np.diag(gaps).mean() < 0.25 * gaps.mean()


def test_copies_that_learn_the_same_classes_from_other_items_agree():
    X, y = make_products(1500)
    model = A2LH(content=0.5, n_anchors=100, refine=False, random_state=0)
    model.fit(X["photo"][y < 4], y[y < 4])
    copies = [pickle.loads(pickle.dumps(model)) for _ in range(2)]
    for label in range(4, 12):
        for own, half in zip(copies, np.array_split(np.flatnonzero(y == label), 2), strict=True):
            own.partial_fit(X["photo"][half], y[half])
    assert copies[0].encoder_.revision == copies[1].encoder_.revision
    assert np.diag(hamming_distances(*(own.encode(labels=range(12)) for own in copies))).max() < 12


def test_an_index_with_only_a_revision_refuses_another_space():
    index = HammingIndex(64)
    index.add(np.zeros((1, 1), np.uint64), revision="first+cats")
    with pytest.raises(ValueError, match="different fits"):
        index.merge(HammingIndex(64, space_id="second"))
    index.merge(HammingIndex(64, space_id="first"))
    index.merge(HammingIndex(64))
    assert index.revision == "first+cats"
