import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from a2lh import A2LH, Modalities, pack_bits
from a2lh._encoder.feature_map import Affine
from a2lh._training import refinement
from a2lh.metrics import chance_level, mean_average_precision
from tests.samples import make_items, rows

TRAIN, NEW = slice(600), slice(600, None)
SMALL = {"n_anchors": 60, "random_state": 0}


@pytest.mark.parametrize(
    "estimator",
    [
        A2LH(33, **SMALL),
        A2LH(70, refine=False, zeta=0, **SMALL),
        *(A2LH.paper(16, variant, **SMALL) for variant in (None, "K", "M", "B")),
    ],
    ids=["default", "plain", "paper", "K", "M", "B"],
)
def test_the_contract_of_every_variant(estimator, items, tmp_path, capfd):
    X, y = items
    model = clone(estimator).fit(rows(X, TRAIN), y[TRAIN])
    assert capfd.readouterr() == ("", "")
    assert (model.codes_.dtype, model.codes_.shape) == (np.uint64, (600, -(-model.n_bits // 64)))
    assert sum(model.modality_weights_.values()) == pytest.approx(1)
    assert len(model.objective_) == model.n_iter_ <= model.max_iter
    assert (np.diff(model.objective_) <= 1e-6 * model.objective_[0]).all()

    model.save(tmp_path / "model")
    copies = [A2LH.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))]
    copies.append(clone(model).set_params(n_threads=3).fit(rows(X, TRAIN), y[TRAIN]))
    for names in (["image"], ["text"], ["text", "image"]):
        new = {name: X[name][NEW] for name in names}
        codes = model.encode(new)
        found = mean_average_precision(codes, model.codes_, y[NEW], y[TRAIN])
        assert found > chance_level(y[NEW], y[TRAIN]) + 0.25
        np.testing.assert_array_equal(pack_bits(model.project(new)), codes)
        np.testing.assert_array_equal(model.encode(rows(new, [7])), codes[[7]])
        assert model.encode(rows(new, slice(0))).shape == (0, codes.shape[1])
        for other in copies:
            np.testing.assert_array_equal(other.project(new), model.project(new))
            np.testing.assert_array_equal(other.codes_, model.codes_)
    assert copies[0].get_params() == model.get_params()


def test_the_published_settings():
    published = {
        "n_anchors": 2500,
        "zeta": 2,
        "alpha": 1e-2,
        "beta": 10,
        "eta": 1e-3,
        "penalty": 1e-4,
    }
    assert (
        A2LH.paper(32).get_params().items()
        >= (published | {"full_size": True, "refine": False}).items()
    )


def test_it_stops_when_it_has_converged(model):
    assert model.n_iter_ < model.max_iter
    assert model.objective_[-2] - model.objective_[-1] < model.tol * model.objective_[-1]


@pytest.mark.parametrize("refine", [False, True])
def test_fusion_beats_either_modality(items, refine):
    X, y = items
    model = A2LH(32, refine=refine, **SMALL).fit(rows(X, TRAIN), y[TRAIN])
    image, text, fused = (
        mean_average_precision(
            model.encode({n: X[n][NEW] for n in names}), model.codes_, y[NEW], y[TRAIN]
        )
        for names in (["image"], ["text"], X)
    )
    assert fused > max(image, text) + 0.02


def test_labels_give_the_codes_of_training_items(model, items):
    X, y = items
    np.testing.assert_array_equal(model.encode(labels=y[TRAIN]), model.codes_)
    np.testing.assert_array_equal(
        model.encode({}, [[0, 3], [2]]),
        model.encode(None, [[1, 0, 0, 1, 0, 0], [0, 0, 1, 0, 0, 0]]),
    )
    partly = y[NEW] * (np.arange(300) % 2)[:, None]
    guided = model.encode(rows(X, NEW), partly)
    np.testing.assert_array_equal(guided[1::2], model.encode(labels=partly[1::2]))
    np.testing.assert_array_equal(guided[::2], model.encode(rows(X, NEW))[::2])


def test_the_refinement_helps_new_items():
    X, y = make_items(5000)
    train, new = slice(3000), slice(3000, None)
    model, plain = (
        A2LH(16, refine=r, **SMALL).fit(rows(X, train), y[train]) for r in (True, False)
    )
    assert (model.refined_, plain.refined_) == (True, False)
    assert model.score(rows(X, new), y[new]) > plain.score(rows(X, new), y[new]) + 0.015


def test_a_refinement_that_harms_one_direction_is_dropped(model, items, monkeypatch):
    train = refinement.train_heads

    def spoilt(*arguments):
        heads = train(*arguments)
        heads.modalities[1] = Affine(-heads.modalities[1].weights, heads.modalities[1].bias)
        return heads

    monkeypatch.setattr(refinement, "train_heads", spoilt)
    X, y = rows(items[0], TRAIN), items[1][TRAIN]
    kept, plain = clone(model).fit(X, y), clone(model).set_params(refine=False).fit(X, y)
    assert not kept.refined_
    np.testing.assert_array_equal(kept.project(X), plain.project(X))


def test_settings_are_chosen_or_given(items):
    X, y = items
    loud = np.hstack([X["image"], 1e4 * np.random.default_rng(0).standard_normal((900, 2))])
    model = A2LH(
        8, refine=False, scaling={"text": "root"}, kernel_width={"text": 0.9}, ridge=0.25, **SMALL
    )
    model.fit({"image": loud, "text": X["text"]}, y)
    assert model.scaling_ == {"image": "standard", "text": "root"}
    assert (model.kernel_width_["text"], model.ridge_) == (0.9, {"image": 0.25, "text": 0.25})


@pytest.mark.parametrize("n_bits", [1, 200])
@pytest.mark.parametrize("n_modalities", [1, 4])
def test_any_number_of_bits_and_modalities_and_few_items(n_bits, n_modalities):
    y = np.arange(60) % 2
    X = {
        str(m): y[:, None] + 0.1 * np.random.default_rng(m).standard_normal((60, m + 1))
        for m in range(n_modalities)
    }
    model = A2LH(n_bits, random_state=np.random.default_rng(0)).fit(X, y)
    assert model._fitted.functions.modalities["0"].feature_map.size == 60
    assert model.score(X, y) == pytest.approx(1)


def test_cross_validated_search_over_several_modalities(items):
    X, y = items
    search = GridSearchCV(
        A2LH(refine=False, **SMALL), {"n_bits": [2, 32]}, cv=2, error_score="raise"
    )
    assert search.fit(Modalities(X), y).best_params_ == {"n_bits": 32}
    assert search.best_estimator_.modalities_ == ("image", "text")


def test_a_single_matrix_in_a_pipeline():
    X, y = make_items(400)
    x, classes = X["image"][y.sum(axis=1) == 1], y[y.sum(axis=1) == 1].argmax(axis=1)
    pipeline = make_pipeline(
        StandardScaler(), A2LH(16, refine=False, **SMALL), LogisticRegression()
    )
    assert pipeline.fit(x[:150], classes[:150]).score(x[150:], classes[150:]) > 0.7
    assert set(pipeline[:-1].transform(x).ravel()) == {-1, 1}


@parametrize_with_checks(
    [A2LH(8, n_anchors=20, refine=False, scaling="none", kernel_width=1.0, ridge=1.0)],
    expected_failed_checks=lambda _: {
        "check_dtype_object": "bad values raise ValueError, not TypeError"
    },
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)
