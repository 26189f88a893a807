"""One modality's hash function as an ONNX graph of standard operators."""

import json
from typing import Any

import numpy as np

from a2lh._base.errors import warn
from a2lh._base.extras import require
from a2lh._base.machine import require_memory
from a2lh._base.types import Array
from a2lh._base.version import __version__
from a2lh._data.matrices import Csr
from a2lh._encoder.feature_map import FeatureMap, Scaling
from a2lh._encoder.hash_functions import HashFunction

_OPSET = 13  # Runtimes have read this set of operators since 2020.
_IR_VERSION = 7
_MOST_BYTES = 2_100_000_000  # An ONNX file is one protocol buffer, which ends at 2 GiB.
# Features that lie this many times their spread from 0 lose a bit in a thousand to float32.
_FARTHEST_ORIGIN = 5e4
_LARGEST_CONSTANT = 1e30  # Beyond this, a step of the scaling could leave the range of float32.
# These are the native kernel's bounds: on a scaled value, and on the exponent of a feature.
_FARTHEST = 1e15
_LOWEST_EXPONENT = -40 * np.log(2)


class _Graph:
    """Collects the nodes. Each input of a node is an earlier output's name, or a constant."""

    def __init__(self) -> None:
        self.onnx = require("onnx", "onnx")
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def add(self, operator: str, *inputs: Any, output: str = "", **attributes: int) -> str:
        names = [given if isinstance(given, str) else self._constant(given) for given in inputs]
        output = output or f"{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(self.onnx.helper.make_node(operator, names, [output], **attributes))
        return output

    def cast(self, values: str, dtype: type, output: str = "") -> str:
        kind = self.onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        return self.add("Cast", values, to=kind, output=output)

    def sum_of_rows(self, values: str) -> str:
        return self.add("ReduceSum", values, np.array([1], np.int64))

    def _constant(self, value: Array) -> str:
        name = f"constant_{len(self.constants)}"
        self.constants.append(self.onnx.numpy_helper.from_array(np.asarray(value), name))
        return name


def to_onnx(function: HashFunction, modality: str, facts: dict[str, str]) -> bytes:
    """The contents of the file. ``facts`` go into its metadata."""
    _require_room(function, modality)
    scaling = function.feature_map.scaling
    if np.linalg.norm(scaling.origin * scaling.scale) > _FARTHEST_ORIGIN:
        warn(
            f"the features of {modality!r} lie far from 0 for their spread, so the graph's float32 "
            "input loses digits that the codes depend on; subtract their offset before the fit"
        )
    graph = _Graph()
    n_bits = len(function.alone.bias)
    scaled = _scaled(graph, scaling.with_every_column())
    features = _features(graph, scaled, function.feature_map)
    values = graph.add("Gemm", features, function.alone.weights, function.alone.bias, transB=1)
    # A graph cannot raise an error. This sum is NaN for a row that is not finite, and otherwise 0.
    mark = graph.sum_of_rows(graph.add("Sub", "features", "features"))
    graph.add("Add", values, mark, output="values")
    _pack(graph, n_bits)

    helper = graph.onnx.helper
    kinds = graph.onnx.TensorProto
    describe = helper.make_tensor_value_info
    inputs = [describe("features", kinds.FLOAT, ["rows", function.feature_map.width])]
    outputs = [
        describe("code", kinds.UINT8, ["rows", -(-n_bits // 8)]),
        describe("values", kinds.FLOAT, ["rows", n_bits]),
    ]
    model = helper.make_model(
        helper.make_graph(graph.nodes, "a2lh encoder", inputs, outputs, graph.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="a2lh",
        producer_version=__version__,
    )
    columns = {"columns": json.dumps(function.columns)} if function.columns else {}
    helper.set_model_props(model, {"modality": modality, "n_bits": str(n_bits)} | facts | columns)
    return model.SerializeToString()


def _require_room(function: HashFunction, modality: str) -> None:
    feature_map = function.feature_map
    n_anchors = 0 if feature_map.anchors is None else feature_map.size
    n_bytes = 20 * feature_map.width + 4 * n_anchors * feature_map.scaling.size
    n_bytes += function.alone.weights.nbytes
    if n_bytes > _MOST_BYTES:
        remedy = "fewer features or anchors" if n_anchors else "fewer features or bits"
        raise ValueError(
            f"modality {modality!r} is too wide for ONNX: a dense graph of its "
            f"{feature_map.width:,} features would take {n_bytes / 1e9:,.1f} GB, and a file holds "
            f"2.1 GB; fit a model with {remedy}"
        )
    require_memory(5 * n_bytes, "the ONNX graph", "fit a model with fewer features")


def _scaled(graph: _Graph, scaling: Scaling) -> str:
    rows = _in_float32(graph, scaling) if _fits_float32(scaling) else _in_float64(graph, scaling)
    if "root" in scaling.kind:
        roots = graph.add("Sqrt", graph.add("Abs", rows))
        rows = graph.add("Mul", graph.add("Sign", rows), roots)
    if "unit" in scaling.kind:
        lengths = graph.add("Sqrt", graph.sum_of_rows(graph.add("Mul", rows, rows)))
        lengths = graph.add("Max", lengths, np.float32(1e-22))  # A row of zeros stays as it is.
        rows = graph.add("Div", rows, lengths)
    return rows


def _fits_float32(scaling: Scaling) -> bool:
    scales = np.abs(scaling.scale[scaling.scale != 0])
    sizes = np.concatenate([np.abs(scaling.origin), scales, 1 / scales])
    return bool((sizes < _LARGEST_CONSTANT).all())


def _in_float32(graph: _Graph, scaling: Scaling) -> str:
    """Some runtimes lack float64. The origin is subtracted in two parts, so no digit is lost."""
    rounded = scaling.origin.astype(np.float32)
    remainder = (scaling.origin - rounded).astype(np.float32)
    rows = graph.add("Sub", "features", rounded)
    if remainder.any():
        rows = graph.add("Sub", rows, remainder)
    rows = graph.add("Mul", rows, scaling.scale.astype(np.float32))
    return graph.add("Clip", rows, np.float32(-_FARTHEST), np.float32(_FARTHEST))


def _in_float64(graph: _Graph, scaling: Scaling) -> str:
    rows = graph.cast("features", np.float64)
    rows = graph.add("Sub", rows, scaling.origin)
    rows = graph.add("Mul", rows, scaling.scale)
    rows = graph.add("Clip", rows, np.float64(-_FARTHEST), np.float64(_FARTHEST))
    return graph.cast(rows, np.float32)


def _features(graph: _Graph, rows: str, feature_map: FeatureMap) -> str:
    anchors = feature_map.anchors
    known = feature_map.scaling.known
    kept = graph.add("Gather", rows, known.numbers, axis=1) if known else rows
    if anchors is None:
        return graph.add("Sub", kept, feature_map.mean)
    if isinstance(anchors, np.ndarray):
        # Distances come from squared lengths, which keep more digits around the anchors' centre.
        centre = np.median(anchors, axis=0)
        anchors = anchors - centre
        rows = kept = graph.add("Sub", rows, centre)
    else:
        anchors = Csr.of(anchors).to_scipy().toarray()
    anchor_squares = np.einsum("ij,ij->i", anchors, anchors, dtype=np.float64).astype(np.float32)
    distances = graph.add("Gemm", kept, -2 * anchors, anchor_squares, transB=1)
    distances = graph.add("Add", distances, graph.sum_of_rows(graph.add("Mul", rows, rows)))
    exponents = graph.add("Mul", distances, np.float32(-feature_map.gamma))
    exponents = graph.add("Clip", exponents, np.float32(_LOWEST_EXPONENT), np.float32(0))
    return graph.add("Sub", graph.add("Exp", exponents), feature_map.mean)


def _pack(graph: _Graph, n_bits: int) -> None:
    """The first bit is the highest of the first byte, as in numpy.packbits."""
    bits = graph.cast(graph.add("Greater", "values", np.float32(0)), np.float32)
    bits = graph.add("Pad", bits, np.array([0, 0, 0, -n_bits % 8], np.int64))
    octets = graph.add("Reshape", bits, np.array([-1, -(-n_bits // 8), 8], np.int64))
    terms = graph.add("Mul", octets, np.array([128, 64, 32, 16, 8, 4, 2, 1], np.float32))
    numbers = graph.add("ReduceSum", terms, np.array([2], np.int64), keepdims=0)
    graph.cast(numbers, np.uint8, output="code")
