"""The factored similarity and the factorisations."""

import numpy as np
import pytest
from scipy import linalg, sparse

from a2lh import _core
from a2lh._training.linalg import Cholesky, nearest_orthonormal, product, whiten_rows
from tests.training.paper.oracle import procrustes, similarity


@pytest.mark.parametrize(("n", "c", "k"), [(0, 3, 2), (1, 1, 1), (37, 5, 7), (90, 130, 3)])
def test_similarity_products_match_the_written_out_matrix(n, c, k):
    rng = np.random.default_rng(0)
    L = (rng.random((c, n)) < 1.2 / c).astype(float)  # Some items have no label, and some several.
    labels, S = sparse.csr_array(L.T), similarity(L)
    P, Q = rng.standard_normal((2, k, n)).transpose(0, 2, 1)  # Not contiguous.
    FP, FQ = (_core.similarity_reduce(labels, side) for side in (P, Q))
    np.testing.assert_allclose(_core.similarity_expand(labels, FP), S @ P, atol=1e-10)
    norm = _core.similarity_squared_norm(labels)
    assert norm == pytest.approx(np.square(S).sum())
    loss = _core.similarity_loss(P.T @ P, FP, Q.T @ Q, FQ, norm)
    assert loss == pytest.approx(np.square(P @ Q.T - k * S).sum())


def test_the_kernels_refuse_indices_out_of_range():
    labels = sparse.csr_array(np.eye(3))
    labels.indices[1] = 7
    with pytest.raises(ValueError, match="out of range"):
        _core.similarity_reduce(labels, np.ones((3, 2)))


def test_a_singular_system_gets_the_solution_of_least_norm():
    rows = np.random.default_rng(0).standard_normal((4, 30))
    rows = np.vstack([rows, rows[:1], np.zeros(30)])
    gram, right = rows @ rows.T, rows @ np.ones((30, 1))
    np.testing.assert_allclose(Cholesky(gram).solve(right), np.linalg.pinv(gram) @ right, atol=1e-3)


@pytest.mark.parametrize("decades", [3, 14])
def test_the_fast_procrustes_step_matches_the_svd(decades):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((700, 700)))[0] for _ in range(2))
    matrix = left * np.logspace(0, -decades, 700) @ right
    V = nearest_orthonormal(matrix)
    np.testing.assert_allclose(V.T @ V, np.eye(700), atol=1e-12)
    assert np.vdot(matrix, V) == pytest.approx(np.vdot(matrix, procrustes(matrix)), rel=1e-7)
    if decades < 8:
        np.testing.assert_allclose(V, left @ right, atol=1e-8)


def test_work_in_panels_gives_the_plain_result():
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((700, 300)), rng.standard_normal((300, 700))
    np.testing.assert_allclose(product(a, b, 2), a @ b, atol=1e-10)
    factor = Cholesky(a.T @ a)
    np.testing.assert_allclose(a.T @ a @ factor.solve(b), b, atol=1e-8)
    expected = linalg.solve_triangular(factor.lower, a.T, lower=True).T
    np.testing.assert_allclose(whiten_rows(a.copy(), factor.lower), expected, atol=1e-10)
