import pickle
import sys

import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics.pairwise import rbf_kernel

from a2lh import A2LH, Encoder, FormatError
from a2lh._training.estimator import fitted_model
from tests.encoder.test_kernel import scaled
from tests.fuzz import take_apart
from tests.samples import run_python


def test_an_encoder_gives_its_models_answers(model, items, tmp_path):
    X, y = items
    model.save(tmp_path / "model")
    Encoder.load(tmp_path / "model").save(tmp_path / "encoder")
    for encoder in (Encoder.load(tmp_path / "encoder"), pickle.loads(pickle.dumps(model.encoder_))):
        assert (encoder.n_bits, encoder.modalities) == (24, {"image": 20, "text": 90})
        assert encoder.space_id == model.encoder_.space_id
        np.testing.assert_array_equal(encoder.project(X), model.project(X))
        np.testing.assert_array_equal(encoder.encode(labels=y), model.encode(labels=y))


def test_an_encoders_file_holds_no_training_data(model, tmp_path):
    model.encoder_.save(tmp_path / "encoder")
    header, _ = take_apart((tmp_path / "encoder").read_bytes())
    parts = {entry["name"].split("/")[0] for entry in header["arrays"]}
    assert parts == {"0", "1", "fused_bias", "labels_weights", "labels_bias"}
    with pytest.raises(FormatError, match="holds an a2lh encoder, not an a2lh model"):
        A2LH.load(tmp_path / "encoder")


def test_serving_imports_numpy_only(model, tmp_path):
    model.save(tmp_path / "model")
    code = f"""
import sys, numpy as np
before = set(sys.modules)
from a2lh import Encoder
encoder = Encoder.load({str(tmp_path / "model")!r})
for n in (1, 500):
    encoder.encode(dict(image=np.ones((n, 20)), text=np.ones((n, 90))))
    encoder.encode(labels=[3] * n)
print({{name.split(".")[0] for name in set(sys.modules) - before}} - sys.stdlib_module_names)
"""
    assert eval(run_python(code)) <= {"a2lh", "numpy"}


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_child_forked_while_another_thread_encodes_can_encode(model, tmp_path):
    model.save(tmp_path / "model")
    code = f"""
import os, signal, threading, numpy as np
from a2lh import Encoder
X = dict(image=np.ones((20_000, 20)))
encode = lambda: Encoder.load({str(tmp_path / "model")!r}).encode(X, n_threads=2)
expected = encode()
threading.Thread(target=lambda: [encode() for _ in range(10**6)], daemon=True).start()
for _ in range(20):
    if os.fork() == 0:
        signal.alarm(20)
        os._exit(int((encode() != expected).any()))
    assert os.wait()[1] == 0
print("done", flush=True)
os._exit(0)
"""
    assert run_python(code, timeout=120) == "done"


def test_a_small_call_refuses_what_a_large_one_does(model):
    text = sparse.csr_array(np.eye(2, 90))
    text.indices[1] = 500
    for X, message in (
        ({"text": text}, "'text' is a damaged sparse matrix"),
        ({"image": np.ones((1, 20)), "text": np.ones((2, 90))}, "equally many rows"),
        ({"image": np.ones((1, 20), complex)}, "Complex"),
        ({}, "no modalities"),
    ):
        with pytest.raises(ValueError, match=message):
            model.encode(X)


@pytest.mark.slow
def test_real_rows_get_the_bits_of_float64(data):
    file = np.load(data / "mirflickr25k.npz")
    image, labels = file["image"][:9000].astype(np.float64), file["labels"]
    model = A2LH(refine=False, random_state=0).fit(image[:6000], labels[:6000])
    function = fitted_model(model).functions.modalities["x"]
    kernel = function.feature_map
    features = rbf_kernel(scaled(kernel.scaling, image), kernel.anchors, gamma=kernel.gamma)
    exact = (features - kernel.mean) @ function.alone.weights.T + function.alone.bias
    clear = np.abs(exact) > np.median(np.abs(exact)) / 1000
    np.testing.assert_array_equal((model.project(image) > 0)[clear], (exact > 0)[clear])
