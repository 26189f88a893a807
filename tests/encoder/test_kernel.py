import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from a2lh import pack_bits
from a2lh._base.threads import serial_blas
from a2lh._encoder.feature_map import Affine, FeatureMap
from a2lh._encoder.scaling import SCALINGS, Scaling
from a2lh._training.tuning.scalings import candidate_scalings


def feature_map(anchors, gamma, is_sparse):
    width, single = anchors.shape[1], anchors.astype(np.float32)
    scaling = Scaling("none", np.zeros(width), np.ones(width), is_sparse)
    mean = np.linspace(0, 1, len(anchors), dtype=np.float32)
    return FeatureMap(scaling, sparse.csr_array(single) if is_sparse else single, gamma, mean)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    ("n", "d", "q", "k"), [(0, 3, 4, 5), (1, 1, 1, 1), (53, 17, 33, 70), (1001, 40, 129, 64)]
)
def test_the_kernel_matches_numpy(simd, is_sparse, n, d, q, k):
    rng = np.random.default_rng(0)
    rows, anchors = (
        rng.standard_normal((m, 2 * d))[:, ::2] * (rng.random((m, d)) < 0.4) for m in (n, q)
    )
    rows = np.asfortranarray(
        rows * np.geomspace(0.1, 30, n)[:, None]
    )  # Some are far from all anchors.
    kernel, affine = (
        feature_map(anchors, 1 / d, is_sparse),
        Affine.of(rng.standard_normal((k, q)), rng.random(k)),
    )
    expected = np.exp(-cdist(rows, anchors, "sqeuclidean") / d) - kernel.mean
    for form in (rows, sparse.csr_array(rows)):
        np.testing.assert_allclose(kernel.features(form), expected, atol=2e-6)
        values = kernel.project(form, affine)
        np.testing.assert_allclose(values, expected @ affine.weights.T + affine.bias, atol=1e-4)
        np.testing.assert_array_equal(kernel.encode(form, affine), pack_bits(values))


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    ("d", "q", "k"), [(5, 30, 8), (33, 301, 17), (512, 2500, 64), (700, 999, 130)]
)
@serial_blas
def test_a_rows_values_do_not_depend_on_its_batch(is_sparse, d, q, k):
    rng = np.random.default_rng(0)
    rows, anchors = (rng.standard_normal((m, d)) * (rng.random((m, d)) < 0.2) for m in (700, q))
    kernel, affine = (
        feature_map(anchors, 1 / d, is_sparse),
        Affine.of(rng.standard_normal((k, q)), np.zeros(k)),
    )
    whole = kernel.project(rows, affine)
    for part in (
        slice(0, 1),
        slice(47, 48),
        slice(5, 12),
        slice(1, 98),
        slice(199, 700),
        slice(699, 700),
    ):
        np.testing.assert_array_equal(kernel.project(rows[part], affine), whole[part])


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
