"""The encoder against NumPy, scikit-learn and ONNX Runtime, on MIRFlickr rows."""

import itertools
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnxruntime
import pytest
from onnx import TensorProto, helper, numpy_helper
from scipy import sparse
from sklearn.metrics.pairwise import rbf_kernel

from a2lh import unpack_bits
from a2lh._base.machine import resolve_threads
from a2lh._training.estimator import fitted_model
from bench.common import mirflickr

CORES = resolve_threads(None)


@pytest.fixture(scope="module")
def rows(data):
    features = mirflickr().features
    image, text = (features[name][:20_000].astype(np.float32) for name in ("image", "text"))
    return {"image": image, "text": sparse.csr_array(text)}


def function_of(model, name):
    return fitted_model(model).functions.modalities[name]


def prepared_arrays(model):
    """For the peers, all that does not depend on the row is computed beforehand."""
    function = function_of(model, "image")
    kernel, weights = function.feature_map, function.alone.weights
    arrays = {
        "anchors": 2 * kernel.gamma * kernel.anchors.T,
        "norms": kernel.gamma * np.square(kernel.anchors).sum(axis=1),
        "gamma": np.array(kernel.gamma),
        "weights": weights.T,
        "threshold": weights @ kernel.mean - function.alone.bias,
    }
    return {name: np.ascontiguousarray(array, np.float32) for name, array in arrays.items()}


def with_numpy(arrays):
    anchors, norms, gamma, weights, threshold = arrays.values()
    return lambda t: (
        np.exp(t @ anchors - norms - gamma * np.square(t).sum(axis=1, keepdims=True)) @ weights
        > threshold
    )


def with_onnx_runtime(arrays):
    steps = [
        ("MatMul", ["t", "anchors"], "products", {}),
        ("ReduceSumSquare", ["t"], "squares", {"axes": [1]}),
        ("Mul", ["squares", "gamma"], "own", {}),
        ("Sub", ["products", "norms"], "shifted", {}),
        ("Sub", ["shifted", "own"], "powers", {}),
        ("Exp", ["powers"], "features", {}),
        ("MatMul", ["features", "weights"], "values", {}),
        ("Greater", ["values", "threshold"], "bits", {}),
    ]
    graph = helper.make_graph(
        [helper.make_node(op, inputs, [out], **more) for op, inputs, out, more in steps],
        "encoder",
        [helper.make_tensor_value_info("t", TensorProto.FLOAT, [None, len(arrays["anchors"])])],
        [helper.make_tensor_value_info("bits", TensorProto.BOOL, None)],
        [numpy_helper.from_array(array, name) for name, array in arrays.items()],
    )
    network = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    session = onnxruntime.InferenceSession(network.SerializeToString())
    return lambda t: session.run(None, {"t": t})[0]


def check(model, name, rows, codes):
    """The codes of the first rows have the bits that scikit-learn's kernel gives."""
    function = function_of(model, name)
    kernel, hashing = function.feature_map, function.alone
    phi = rbf_kernel(kernel.scaling.apply(rows[:200]), kernel.anchors, gamma=kernel.gamma)
    expected = (phi - kernel.mean) @ hashing.weights.T + hashing.bias > 0
    assert np.mean(unpack_bits(codes[:200], 64) == expected) > 0.99


def test_dense_rows(race, model, rows):
    image, anchors = rows["image"], function_of(model, "image").feature_map.anchors
    check(model, "image", image, model.encode({"image": image}))
    peers = {"the bare product": (lambda: image @ anchors.T, 1)}
    race(lambda: model.encode({"image": image}), peers, rounds=7, peer_rounds=7)


@pytest.mark.parametrize(
    ("batch", "floors"),
    [(1, (1.3, 1)), (8, (1.3, 1)), (64, (0.95, 1)), (1000, (1.7, 1.2))],
    ids=["1", "8", "64", "1000"],
)
def test_small_batches(race, model, rows, batch, floors):
    given, arrays = {"image": rows["image"][:batch]}, prepared_arrays(model)
    scaled = function_of(model, "image").feature_map.scaling.apply(given["image"])
    numpy, onnx = with_numpy(arrays), with_onnx_runtime(arrays)
    for peer in (numpy, onnx):
        assert np.mean(peer(scaled) == unpack_bits(model.encode(given), 64)) > 0.98
    time.sleep(0.3)
    peers = {
        "NumPy": (lambda: numpy(scaled), floors[0]),
        "ONNX Runtime": (lambda: onnx(scaled), floors[1]),
    }
    rounds = max(2000 // batch, 20)
    race(lambda: model.encoder_.encode(given), peers, rounds, rounds)


def test_sparse_rows(race, model, rows):
    function = function_of(model, "text")
    kernel, weights = function.feature_map, function.alone.weights
    scaled = kernel.scaling.apply(rows["text"])

    def scikit_learn():
        return rbf_kernel(scaled, kernel.anchors, gamma=kernel.gamma) @ weights.T > 0

    check(model, "text", rows["text"], model.encode({"text": rows["text"]}))
    race(lambda: model.encode({"text": rows["text"]}), {"scikit-learn": (scikit_learn, 18)}, 9, 5)


def test_one_row_at_a_time(race, report, model, rows):
    """Different rows in turn, so that neither the cache nor the branch predictor knows them."""
    encode = model.encoder_.encode
    queries = {name: [{name: m[i : i + 1]} for i in range(2000)] for name, m in rows.items()}
    for name, each in queries.items():
        check(model, name, rows[name], np.vstack([*map(encode, each)]))
        clock = [time.perf_counter() for query in each * 3 if encode(query) is not None]
        median, tail = 1e6 * np.percentile(np.diff(clock), [50, 99])
        report(f"{name}: median {median:.0f} µs, 99th percentile {tail:.0f} µs")
    dense = {"dense rows": (lambda: [*map(encode, queries["image"])], None)}
    race(lambda: [*map(encode, queries["text"])], dense)


@pytest.mark.skipif(CORES == 1, reason="needs several cores")
def test_threads_that_encode_at_once(race, model, rows):
    def serve(n_queries):
        queries = itertools.repeat({"image": rows["image"][:1]}, n_queries)
        return [*map(model.encoder_.encode, queries)]

    with ThreadPoolExecutor(2) as pool:
        for codes in pool.map(serve, [200] * 2):
            check(model, "image", rows["image"][:1], np.vstack(codes))
        race(lambda: [*pool.map(serve, [2000] * 2)], {"one thread": (lambda: serve(4000), None)})


def test_a_new_process(race, model, tmp_path):
    model.save(tmp_path / "model")
    expected = model.encode({"image": np.ones((1, 512))}).tolist()
    code = f"""
import numpy, a2lh
encoder = a2lh.Encoder.load({str(tmp_path / "model")!r})
assert encoder.encode({{"image": numpy.ones((1, 512))}}).tolist() == {expected}
"""

    def python(code):
        return lambda: subprocess.run([sys.executable, "-c", code], check=True)

    race(python(code), {"import numpy": (python("import numpy"), 0.6)}, 15, 15)
