"""The native encoder, on every instruction set, against the same formulas in float64."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from a2lh import Encoder, pack_bits
from a2lh._encoder.feature_map import SCALINGS, Affine, FeatureMap, Scaling
from a2lh._encoder.hash_functions import HashFunction, HashFunctions
from a2lh._training.scalings import candidate_scalings


def scaled(scaling, rows):
    t = np.clip((rows - scaling.origin) * scaling.scale, -1e15, 1e15)
    t = np.sign(t) * np.abs(t) ** 0.5 if "root" in scaling.kind else t
    lengths = np.linalg.norm(t, axis=1, keepdims=True)
    return t / np.where(lengths > 0, lengths, 1) if "unit" in scaling.kind else t


class Case:
    """An encoder with random weights, whose anchors are the first q rows, and its oracle."""

    def __init__(self, rows, q, k, is_sparse=False, kind="none", width=0.7, smooth=False):
        rng, [measured] = np.random.default_rng(1), candidate_scalings(rows, (kind,))
        self.scaling = Scaling(kind, measured.origin, measured.scale, is_sparse)
        anchors = self.scaling.apply(rows[:q]) if q else None
        self.anchors = anchors.toarray() if sparse.issparse(anchors) else anchors
        spread = np.median(np.square(scaled(self.scaling, rows)).sum(axis=1)) or 1
        self.gamma, self.mean = 1 / (4 * width**2 * spread), np.float32(0)
        self.mean = self.features(rows).mean(axis=0).astype(np.float32)
        weights = rng.standard_normal((k, len(self.mean)))
        if smooth:  # As a ridge with almost no penalty gives: large weights that cancel.
            weights = np.linalg.lstsq(
                self.features(rows), rng.standard_normal((len(rows), k)), None
            )[0].T
        weights /= (self.features(rows) @ weights.T).std() or 1
        self.affine = Affine.of(weights, rng.standard_normal(k) / 4)
        self.map = FeatureMap(self.scaling, anchors, self.gamma, self.mean)
        self.function = HashFunction(self.map, self.affine, self.affine)
        labels = Affine.of(np.zeros((k, 0)), np.zeros(k))
        self.encoder = Encoder(HashFunctions({"x": self.function}, labels.bias, labels, [], "s"))

    def features(self, rows):
        t = scaled(self.scaling, rows)
        if self.anchors is not None:
            t = np.exp(-self.gamma * cdist(t, self.anchors, "sqeuclidean"))
        return t - self.mean

    def check(self, rows):
        expected = self.features(rows) @ self.affine.weights.T + self.affine.bias
        values = self.encoder.project(rows)
        # A distance is a difference of squared lengths, each good to float32's precision.
        powers = self.gamma * np.square(scaled(self.scaling, rows)).sum(axis=1, keepdims=True)
        allowed = 5e-4 + 1e-5 * np.abs(expected) + 5e-6 * np.minimum(powers, 2000)
        assert (np.abs(values - expected) <= allowed).all()
        np.testing.assert_array_equal(self.encoder.encode(rows), pack_bits(values))
        np.testing.assert_array_equal(self.encoder.project(sparse.csr_array(rows)), values)


def random_rows(n, d, density=1.0, seed=0):
    """Every tenth row is empty, and the others' densities vary up to the given one."""
    rng = np.random.default_rng(seed)
    shares = np.where(np.arange(n) % 10 == 9, 0, density ** rng.uniform(1, 2, n))
    return rng.standard_normal((n, d)) * (rng.random((n, d)) < shares[:, None])


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    ("d", "q", "k"),
    [
        (1, 1, 1),
        (17, 33, 70),
        (64, 1, 16),
        (129, 65, 17),
        (301, 150, 130),
        (40, 0, 9),
        (200, 0, 64),
    ],
)
def test_sizes_that_fit_no_panel(simd, is_sparse, d, q, k):
    case = Case(random_rows(160, d, 0.2 if is_sparse else 1), q, k, is_sparse)
    rows = random_rows(203, d, 0.2 if is_sparse else 1, seed=1)
    case.check(np.asfortranarray(rows))
    case.check(rows[:0])
    np.testing.assert_allclose(case.map.features(rows), case.features(rows), atol=3e-6)


AWKWARD = {
    "plain": lambda x: x,
    "large offset": lambda x: x + 1e6,
    "dominant column": lambda x: x * np.where(np.arange(x.shape[1]) == 3, 1e4, 1),
    "tiny": lambda x: x * 1e-200,
    "huge": lambda x: x * 1e200,
    "far cluster": lambda x: x + 30.0 * (np.arange(len(x)) % 97 == 5)[:, None],
}


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("kind", SCALINGS)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_values(simd, name, kind, is_sparse):
    train, rows = (AWKWARD[name](random_rows(300, 150, 0.2 if is_sparse else 1, s)) for s in (0, 1))
    if name == "far cluster" and is_sparse:
        train, rows = train[:, :20], rows[:, :20]
    Case(train, 120, 20, is_sparse, kind).check(rows)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_rows_far_from_every_anchor(simd, is_sparse):
    rows = random_rows(60, 100, 0.3)
    Case(rows, 40, 8, is_sparse).check(rows * np.geomspace(1e-300, 1e300, 60)[:, None])


def test_16_bit_products_are_used_only_where_they_are_safe(simd):
    rows = random_rows(400, 128)
    low_rank = rows[:, :4] @ rows[:4] + 0.01 * rows
    cases = Case(rows, 200, 32), Case(low_rank, 200, 32, smooth=True), Case(rows[:, :9], 200, 32)
    narrow = [case.function.kernel(fused=False).is_narrow for case in cases]
    assert narrow == [simd != "scalar", False, False]


def test_16_bit_sums_cannot_overflow(simd):
    """A row that equals an anchor, with all values of one size, gives the largest sum."""
    rows = np.sign(random_rows(90, 384) + 1e-9)
    Case(np.vstack([rows, -rows]), 180, 8).check(np.vstack([rows, -rows]))


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(("d", "q", "k"), [(5, 30, 8), (33, 301, 17), (512, 600, 64), (90, 0, 130)])
def test_a_rows_values_do_not_depend_on_its_batch(simd, is_sparse, d, q, k):
    rows = random_rows(700, d, 0.2)
    encoder = Case(rows, q, k, is_sparse).encoder
    whole = encoder.project(rows, n_threads=3)
    for part in np.s_[:1, 47:48, 5:12, 1:98, 199:, 699:]:
        np.testing.assert_array_equal(encoder.project(rows[part], n_threads=1), whole[part])


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("n_rows", [3, 300])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_a_value_that_is_not_finite_is_located(simd, is_sparse, n_rows, value, word):
    rows = random_rows(300, 70, 0.2)
    encoder = Case(rows, 20, 8, is_sparse).encoder
    rows[n_rows - 1, 69] = value
    for form in (np.float16, np.float32, np.float64, sparse.csr_array):
        with pytest.raises(ValueError, match=f"{word} in row {n_rows - 1}, column 69"):
            encoder.encode(form(rows[:n_rows]))
