"""Fitting and scoring against scikit-learn and plain NumPy."""

import time

import numpy as np
import pytest

from a2lh import A2LH, pack_bits
from a2lh._training.paper import solver
from a2lh.metrics import mean_average_precision
from bench.common import is_quick, mirflickr, rows_of, scaled
from bench.plain_numpy import PlainIteration


def test_mean_average_precision(race):
    rng, n = np.random.default_rng(0), scaled(500)
    signs, labels = (
        np.sign(rng.standard_normal((186_577, 64), np.float32)),
        rng.random((186_577, 10)) < 0.18,
    )
    codes, indicator, ranks = pack_bits(signs), labels.astype(np.float32), np.arange(1, 186_578)

    def argsort_loop():
        for query, wanted in zip(signs[:n], indicator, strict=False):
            hits = (indicator @ wanted > 0)[np.argsort(0.5 * (64 - signs @ query))]
            yield np.mean(np.cumsum(hits)[hits] / ranks[hits]) if hits.any() else 0

    def ours():
        return mean_average_precision(codes[:n], codes, labels[:n], labels)

    assert ours() == pytest.approx(np.mean([*argsort_loop()]), abs=0.001)
    race(ours, {"NumPy": (lambda: [*argsort_loop()], 23)}, rounds=3, peer_rounds=1)


def check(model):
    """On MIRFlickr's queries, where chance is 0.55."""
    assert model.score(*rows_of(mirflickr(), "query")) > (0.56 if is_quick() else 0.6)


@pytest.fixture(scope="module")
def numpy_seconds(model, train):
    """One full-size iteration in plain NumPy."""
    maps = {
        name: function.feature_map for name, function in model._fitted.functions.modalities.items()
    }
    iterate = PlainIteration([maps[name].features(x).T for name, x in train[0].items()], train[1].T)
    started = time.perf_counter()
    iterate()
    return time.perf_counter() - started


@pytest.mark.slow
def test_the_whole_default_fit(race, train, numpy_seconds):
    peers = {"one NumPy iteration": (numpy_seconds, 5.5)}
    model = A2LH(random_state=0)
    race(lambda: model.fit(*train), peers, rounds=2, warm=False)
    check(model)


@pytest.mark.slow
def test_one_iteration_at_full_size(race, train, numpy_seconds, monkeypatch):
    """The time from one objective to the next."""
    marks, objective = [], solver.State.objective

    def marked(state):
        marks.append(time.perf_counter())
        return objective(state)

    monkeypatch.setattr(solver.State, "objective", marked)
    model = A2LH.paper(64, max_iter=2, tol=0, random_state=0)
    peers = {"NumPy": (numpy_seconds, 2.2)}
    race(lambda: model.fit(*train), peers, rounds=1, warm=False, part=lambda: marks[1] - marks[0])
    check(model)
