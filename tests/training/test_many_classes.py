import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from a2lh import A2LH, pack_bits
from a2lh._training.linalg import SparseSolver
from a2lh.metrics import mean_average_precision


@pytest.mark.parametrize("sizes", ["equal", "skewed"])
@pytest.mark.parametrize(("n_classes", "n_bits"), [(70, 16), (113, 64), (600, 32)])
@pytest.mark.parametrize("options", [{"full_size": True}, {"variant": "M"}])
def test_no_published_model_is_below_a_random_code_for_each_class(
    options, n_classes, n_bits, sizes
):
    rng = np.random.default_rng(0)
    y = np.arange(6 * n_classes) % n_classes
    y = np.r_[y, rng.zipf(1.5, 1000) % n_classes] if sizes == "skewed" else y
    model = A2LH(n_bits, **{"n_anchors": 30, "refine": False, "random_state": 0, **options})
    model.fit(rng.standard_normal((n_classes, 8))[y], y)
    wrong = pack_bits(rng.random((len(y), n_bits)) < 0.12)
    drawn = pack_bits(rng.standard_normal((n_classes, n_bits)))[y]
    ours, chance = (mean_average_precision(c ^ wrong, c, y, y) for c in (model.codes_, drawn))
    assert ours > chance - 0.02
    np.testing.assert_array_equal(model.encode(labels=y), model.codes_)


@pytest.mark.parametrize("content", [0, 0.5])
def test_memory_grows_no_faster_than_the_classes(content):
    y = np.arange(24_000) % 12_000
    x = np.random.default_rng(0).standard_normal((12_000, 6))[y]
    tracemalloc.start()
    model = A2LH(32, content=content, n_anchors=40, random_state=0).fit(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12_000**2 * 4 / 2
    assert len(np.unique(model.codes_)) > 6000


def test_conjugate_gradients_match_a_direct_solve():
    rng = np.random.default_rng(0)
    labels = sparse.csr_array(1.0 * (rng.random((400, 60)) < 0.05))
    gram, right = labels.T @ labels, rng.standard_normal((60, 3))
    expected = np.linalg.solve(gram.toarray(), right)
    np.testing.assert_allclose(SparseSolver(gram).solve(right), expected, atol=1e-4)
