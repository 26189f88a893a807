import numpy as np
import pytest
from scipy import sparse

from a2lh._encoder.feature_map import SCALINGS
from a2lh._training.scalings import candidate_scalings


@pytest.mark.parametrize("density", [0.05, 1.0])
@pytest.mark.parametrize("kind", SCALINGS)
def test_a_scaling_ignores_offset_unit_and_storage(kind, density):
    rng = np.random.default_rng(0)
    x = rng.integers(1, 9, (101, 30)) * (rng.random((101, 30)) < density).astype(float)

    def scaled(matrix):
        [scaling] = candidate_scalings(matrix, (kind,))
        result = scaling.apply(matrix)
        assert sparse.issparse(result) == (density < 1)
        return result.toarray() if density < 1 else result

    for same in (x + 1e4, x * 1e-200, x * 1e200, sparse.csr_array(x), sparse.csr_array(x + 1e4)):
        np.testing.assert_allclose(scaled(same), scaled(x), atol=1e-5)
    if "unit" in kind:
        np.testing.assert_allclose(np.linalg.norm(scaled(x)[x.any(axis=1)], axis=1), 1, rtol=1e-5)
    if kind == "standard":
        np.testing.assert_allclose(scaled(x).std(axis=0)[x.any(axis=0)], 1, rtol=1e-5)


@pytest.mark.parametrize("kind", SCALINGS)
def test_columns_that_a_scaling_does_not_know_count_towards_the_length(kind):
    rng = np.random.default_rng(0)
    x = rng.integers(1, 9, (200, 300)) * (rng.random((200, 300)) < 0.03).astype(float)
    x[:, 7] = rng.integers(5, 8, 200)
    [scaling] = candidate_scalings(sparse.csr_array(x[:20]), (kind,), linear=True)
    whole = scaling.with_every_column().apply(x).toarray()
    for own in (scaling, scaling.knowing(np.arange(0, 300, 2))):
        assert own.size < 300
        for rows in (x, sparse.csr_array(x)):
            np.testing.assert_array_equal(own.apply(rows).toarray(), whole[:, own.known.numbers])
