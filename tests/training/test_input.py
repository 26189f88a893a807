"""Awkward data gives the clean result, and bad data an error that names the cause."""

import numpy as np
import pandas as pd
import pyarrow
import pytest
from scipy import sparse
from sklearn.exceptions import NotFittedError

from a2lh import A2LH, TooLargeError
from a2lh.metrics import mean_average_precision
from tests.samples import rows

TRAIN, NEW = slice(600), slice(600, None)


def quick(**options):
    return A2LH(32, **{"n_anchors": 100, "refine": False, "random_state": 0, **options})


def quality(items, change=lambda x: x, relabel=lambda y: y, extend=lambda X, y: (X, y)):
    X, y = items
    train, labels = extend(rows(X, TRAIN), y[TRAIN])
    model = quick().fit({name: change(x) for name, x in train.items()}, relabel(labels))
    return [
        mean_average_precision(
            model.encode({name: change(x[NEW])}), model.codes_[TRAIN], y[NEW], y[TRAIN]
        )
        for name, x in X.items()
    ]


@pytest.fixture(scope="module")
def clean(items):
    return quality(items)


def untidy_csr(x):
    """Each entry as two halves, in falling order of column."""
    tidy = sparse.csr_array(x[:, ::-1])
    indices = np.repeat(x.shape[1] - 1 - tidy.indices, 2)
    return sparse.csr_matrix((np.repeat(tidy.data / 2, 2), indices, 2 * tidy.indptr), shape=x.shape)


CHANGES = {
    "offset": lambda x: x + 1e4,
    "offset in float32": lambda x: (x + 1e4).astype(np.float32),
    "tiny": lambda x: x * 1e-12,
    "huge": lambda x: x * 1e30,
    "float16": lambda x: x.astype(np.float16),
    "bool and integer": lambda x: x > 0 if x.max() == 1 else np.round(x * 12).astype(np.int8),
    "unsigned": lambda x: np.round(x * 10 + 128).astype(np.uint8),
    "big-endian": lambda x: x.astype(">f4"),
    "fortran": np.asfortranarray,
    "lists": np.ndarray.tolist,
    "frame": pd.DataFrame,
    "untidy csr": untidy_csr,
    "np.matrix": lambda x: sparse.csr_matrix(x).todense(),
    **{f: getattr(sparse, f"{f}_array") for f in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")},
}


@pytest.mark.filterwarnings("ignore:Constructing a DIA", "ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("name", CHANGES)
def test_awkward_features(items, clean, name):
    assert quality(items, change=CHANGES[name]) == pytest.approx(clean, abs=0.01)


def test_constant_columns(items, clean):
    padded = quality(items, change=lambda x: np.hstack([x, np.full((len(x), 3), [0, 0.1, 1e9])]))
    assert padded == pytest.approx(clean, abs=0.01)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda y: 2 * y.astype(int) - 1,
        lambda y: np.hstack([y, np.zeros((len(y), 2))]),
        lambda y: np.hstack([y, y]),
        lambda y: [[f"class {c}" for c in np.flatnonzero(row)] for row in y],
    ],
    ids=["signs", "empty classes", "twin classes", "names"],
)
def test_awkward_labels(items, clean, relabel):
    assert quality(items, relabel=relabel) == pytest.approx(clean, abs=0.025)


def with_extra_rows(scale, label_scale, count):
    def extend(X, y):
        features = {name: np.vstack([x, scale * x[:count]]) for name, x in X.items()}
        return features, np.vstack([y, label_scale * y[:count]])

    return extend


@pytest.mark.parametrize(
    "extend",
    [with_extra_rows(1, 1, 300), with_extra_rows(0, 1, 30), with_extra_rows(-1, 0, 600)],
    ids=["repeated", "all zero", "without labels"],
)
def test_awkward_rows(items, clean, extend):
    assert quality(items, extend=extend) == pytest.approx(clean, abs=0.035)


def test_items_without_labels_are_encoded_from_their_features(items):
    X, y = items
    model = quick().fit(X, y * (np.arange(900) % 3 > 0)[:, None])
    np.testing.assert_array_equal(model.codes_[::3], model.encode(rows(X, slice(0, None, 3))))


@pytest.mark.parametrize("refine", [False, True])
def test_a_modality_that_never_varies_does_no_harm(items, clean, refine):
    X, y = items
    model = quick(refine=refine).fit(
        {"image": X["image"][TRAIN], "flat": np.ones((600, 3))}, y[TRAIN]
    )
    codes = model.encode({"image": X["image"][NEW], "flat": np.ones((300, 3))})
    assert mean_average_precision(codes, model.codes_, y[NEW], y[TRAIN]) > clean[0] - 0.03


def test_the_callers_arrays_are_never_changed(items):
    X, y = items
    image, text, labels = X["image"].astype(np.float32), untidy_csr(X["text"]), untidy_csr(2.0 * y)
    labels.data[:] = 0.5
    for array in (
        image,
        *(getattr(m, part) for m in (text, labels) for part in ("data", "indices", "indptr")),
    ):
        array.flags.writeable = False
    given = {"image": image, "text": text}
    assert quick(refine=True).fit(given, labels).encode(given, labels).shape == (900, 1)
    assert not text.has_canonical_format


def test_numbered_columns_and_arrow_tables_are_matched_too(items):
    frame = pd.DataFrame(items[0]["image"])
    for form in (lambda f: f, lambda f: pyarrow.table(f.add_prefix("f"))):
        model = quick().fit(form(frame), items[1])
        np.testing.assert_array_equal(
            model.encode(form(frame.iloc[:9, ::-1])), model.encode(frame[:9])
        )


def test_lists_of_the_ids_0_and_1_do_not_depend_on_their_batch(model):
    np.testing.assert_array_equal(
        model.encode(labels=[[0, 1]]), model.encode(labels=[[0, 1], [2]])[:1]
    )


def test_columns_of_a_frame_are_matched_by_name(items):
    frame = pd.DataFrame(items[0]["image"]).add_prefix("f")
    model = quick().fit({"image": frame}, items[1])
    np.testing.assert_array_equal(model.encode(frame[frame.columns[::-1]]), model.encode(frame))
    with pytest.raises(ValueError, match=r"'image' differ.*f0.*other"):
        model.encode(frame.rename(columns={"f0": "other"}))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_bad_value_is_located(items, model, form, value, word):
    X, y = items
    text = X["text"].copy()
    text[777, 5] = value
    for call in (lambda X: quick(block_size=100).fit(X, y), model.encode, model.project):
        with pytest.raises(ValueError, match=f"'text' has {word} in row 777, column 5"):
            call({"image": X["image"], "text": form(text)})


def damaged(form):
    matrix = form(np.eye(900, 4))
    if matrix.format == "lil":
        matrix.data[0] = [1.0] * 10**5
        return matrix
    (matrix.col if matrix.format == "coo" else matrix.indices)[0] = 10**6
    return matrix


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: (X | {"text": X["text"][1:]}, y), "'image' has 900, 'text' has 899"),
        (lambda X, y: (X, y[1:]), "y has 899 rows, but modality 'image' has 900"),
        (lambda X, y: (X, 0 * y), "no labels at all"),
        (lambda X, y: (X, None), "y is None"),
        (lambda X, y: (X, ["a"] * 900), "one class"),
        (lambda X, y: ({}, y), "no modalities"),
        (lambda X, y: ({1: X["text"]}, y), "must be strings"),
        (lambda X, y: ({"text": ["words"] * 900}, y), "'text' must be a matrix"),
        (lambda X, y: ({"text": [["words"]] * 900}, y), "'text' must hold numbers"),
        (lambda X, y: ({"text": damaged(sparse.csr_array)}, y), "'text' is a damaged sparse"),
        (lambda X, y: ({"text": damaged(sparse.csc_array)}, y), "'text' is a damaged sparse"),
        (lambda X, y: ({"text": damaged(sparse.lil_array)}, y), "'text' is a damaged sparse"),
        (lambda X, y: (X, damaged(sparse.coo_array)), "label matrix is a damaged sparse"),
    ],
)
def test_bad_input_to_fit(items, change, message):
    with pytest.raises(ValueError, match=message):
        quick().fit(*change(*items))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_bits", 0),
        ("n_bits", 8.0),
        ("n_anchors", 0),
        ("zeta", 1),
        ("alpha", np.nan),
        pytest.param("alpha", 10**400, id="alpha-huge"),
        ("variant", "Q"),
        ("scaling", "l2"),
        ("ridge", {"sound": 1}),
        ("kernel_width", -1),
        ("refine", "no"),
        ("random_state", "seed"),
        ("n_threads", 0),
        ("block_size", 0),
    ],
)
def test_bad_parameters(items, name, value):
    with pytest.raises(ValueError, match=name):
        quick().set_params(**{name: value}).fit(*items)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            ({"sound": np.ones((1, 20))},),
            "unknown modality 'sound'; this model has 'image', 'text'",
        ),
        (({"text": np.ones((1, 20))},), "'text' has the wrong width: X has 20.*expecting 90"),
        ((np.ones((1, 20)),), "say which"),
        (({"image": np.ones(20)},), "reshape"),
        ((None, [[9]]), "unknown labels 9"),
        ((None, [[1], []]), "row 1 has no labels"),
        (({"image": np.ones((1, 20))}, [1, 2]), "X has 1 rows, but labels has 2"),
    ],
)
def test_bad_input_to_encode(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.encode(*arguments)


def test_an_unfitted_model(items, tmp_path):
    for call in (
        A2LH().encode,
        A2LH().project,
        A2LH().transform,
        lambda _: A2LH().save(tmp_path / "m"),
    ):
        with pytest.raises(NotFittedError, match="not fitted"):
            call(items[0])


@pytest.mark.parametrize(
    ("estimator", "n_classes", "remedy"),
    [
        (A2LH(n_anchors=400_000), 2, "lower n_anchors"),
        (A2LH.paper(64, n_anchors=100_000), 2, r"use A2LH\(\) for"),
        (A2LH(2**20), 2, "lower n_bits"),
    ],
)
def test_a_fit_too_large_is_refused_with_an_estimate(estimator, n_classes, remedy):
    x = np.broadcast_to(np.nan, (400_000, 4))  # Reading a single row would raise another error.
    with pytest.raises(TooLargeError, match=rf"needs about [\d,.]+ GB.*{remedy}"):
        estimator.fit(x, np.arange(400_000) % n_classes)


@pytest.mark.parametrize("refine", [False, True])
def test_a_class_without_training_items_counts_as_no_label(items, refine):
    X, y = items
    model = quick().set_params(refine=refine).fit(X, np.insert(y, 2, 0, axis=1))
    assert model.refined_ == refine
    np.testing.assert_array_equal(model.encode(X, labels=[2] * 900), model.encode(X))
    np.testing.assert_array_equal(model.encode(labels=[[2, 3]]), model.encode(labels=[3]))
    with pytest.raises(ValueError, match="no labels that a training item had"):
        model.encode(labels=[2])


def test_masked_labels_are_missing(items):
    y = np.ma.masked_equal(np.where(np.arange(900) % 3, items[1].argmax(axis=1), -999), -999)
    assert quick().fit(items[0], y).classes_.tolist() == [*range(6)]


def test_errors_name_what_to_change(items, model, tmp_path):
    frame = pd.DataFrame(items[0]["image"]).assign(when="today")
    for call, message in (
        (model.encode, "nothing to encode"),
        (lambda: model.encode(labels=3), r"write \[3\]"),
        (lambda: quick().fit(frame, items[1]), "the columns 'when'"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(IsADirectoryError, match="ShardedIndex"):
        A2LH.load(tmp_path)
