import numpy as np

from a2lh._base import container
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
