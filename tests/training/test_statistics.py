import numpy as np
import pytest
from scipy import sparse

from a2lh._base import container
from a2lh._data.blocks import summed
from a2lh._training import sparse_gram
from a2lh._training.regression import Ridge
from a2lh._training.statistics import Statistics


def test_statistics_add_up_and_survive_a_file():
    rng = np.random.default_rng(0)
    phi, y = rng.standard_normal((30, 8)), rng.standard_normal((30, 2)).astype(np.float32)
    first = Statistics.of(phi[:11], y[:11])
    total = first + Statistics.of(phi[11:], y[11:])
    np.testing.assert_array_equal(first.gram, phi[:11].T @ phi[:11])
    data = container.dumps(total.to_contents())
    read = container.loads(data, "statistics", lambda c: Statistics.from_contents(c, 8))
    assert read.n_items == 30
    np.testing.assert_allclose(read.centred_gram(), 29 * np.cov(phi.T))
    np.testing.assert_allclose(read.centred_cross(), (phi - phi.mean(0)).T @ y)


def test_held_out_predictions_are_those_of_a_fit_without_the_row():
    rng = np.random.default_rng(0)
    phi, y = rng.standard_normal((30, 8)).astype(np.float32), rng.standard_normal((30, 2))

    def centred(a):
        return a - a.mean(axis=0, dtype=float)

    ridge = Ridge(Statistics.of(phi, y), 0.5)
    predictions = ridge.leave_one_out(phi.__getitem__, y)
    np.testing.assert_allclose(predictions.fitted, centred(phi) @ ridge.weights, atol=1e-5)
    for i in range(30):
        others, answers = np.delete(phi, i, 0), np.delete(y, i, 0)
        W = np.linalg.solve(
            centred(others).T @ centred(others) + 0.5 * np.eye(8), centred(others).T @ answers
        )
        expected = (phi[i] - others.mean(0)) @ W + answers.mean(0)
        np.testing.assert_allclose(predictions.held_out[i] + y.mean(0), expected, atol=1e-4)


def sparse_problem(n_items=200, size=300):
    rng = np.random.default_rng(0)
    phi = (rng.random((n_items, size)) * (rng.random((n_items, size)) < 0.03)).astype(np.float32)
    phi[:, 0] = rng.random(n_items) < 0.9
    return phi, rng.standard_normal((n_items, 40)).astype(np.float32)


def test_sparse_features_give_the_ridge_of_dense_ones():
    phi, y = sparse_problem()
    rows = sparse.csr_array(phi)
    total = Statistics.of(rows[:70], y[:70]) + Statistics.of(rows[70:], y[70:])
    data = container.dumps(total.to_contents())
    read = container.loads(data, "statistics", lambda c: Statistics.from_contents(c, 300, True))
    ours, dense = Ridge(read, 0.5, n_threads=2), Ridge(Statistics.of(phi, y), 0.5)
    np.testing.assert_allclose(ours.weights, dense.weights, atol=0.02)
    assert read.centred_trace() == pytest.approx(200 * phi.var(axis=0).sum(), rel=1e-5)
    estimated = ours.leave_one_out(rows.__getitem__, y).held_out
    exact = dense.leave_one_out(phi.__getitem__, y).held_out
    assert np.linalg.norm(estimated - exact) < 0.15 * np.linalg.norm(y)


def test_rows_that_are_not_kept_leave_the_weights_as_they_are(monkeypatch):
    monkeypatch.setattr(sparse_gram, "MOST_ENTRIES", 500)
    phi, y = sparse_problem()
    ridge = Ridge(summed(Statistics.of(sparse.csr_array(phi), y)), 0.5)
    bounded = ridge.statistics.bounded(ridge.weights, 0.5)
    assert 450 < bounded.gram.rows.nnz <= 500
    np.testing.assert_allclose(Ridge(bounded, 0.5).weights, ridge.weights, atol=0.03)
