"""A model as the contents of a file. docs/formats.md lists the names."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import sparse

from a2lh._base.checks import check_choice, check_real
from a2lh._base.container import Contents
from a2lh._base.types import Array, Matrix
from a2lh._codes import check_codes, check_n_bits, words_for
from a2lh._model.encoder import Encoder, HashFunction
from a2lh._model.features import Affine, FeatureMap
from a2lh._model.fitting import Fitted, Summary
from a2lh._model.scaling import SCALINGS, Scaling


def to_contents(parameters: Mapping[str, Any], fitted: Fitted) -> Contents:
    encoder = fitted.encoder
    arrays = {
        "codes": fitted.codes,
        "objective": fitted.objective,
        "fused_bias": encoder.fused_bias,
    }
    arrays |= _affine_arrays("labels", encoder.labels)
    if fitted.ids is not None:
        arrays["ids"] = fitted.ids
    modalities = []
    for number, (name, function) in enumerate(encoder.functions.items()):
        feature_map = function.feature_map
        entry = {"name": name, "gamma": feature_map.gamma, "sparse": feature_map.scaling.is_sparse}
        modalities.append(entry | asdict(fitted.summaries[name]))
        arrays |= {f"{number}/{key}": array for key, array in _function_arrays(function).items()}
    meta = {
        "parameters": {name: _plain(value) for name, value in parameters.items()}
        | {"n_bits": encoder.n_bits},
        "classes": fitted.classes.tolist(),
        "refined": fitted.refined,
        "modalities": modalities,
    }
    return Contents("model", meta, arrays)


def from_contents(contents: Contents) -> Fitted:
    meta = contents.meta
    fused_bias = _finite(contents, "fused_bias", np.float32, None)
    n_bits, classes = check_n_bits(len(fused_bias)), np.array(meta["classes"])
    if classes.ndim != 1 or classes.dtype.kind not in "biuU" or not meta["modalities"]:
        raise ValueError("it has no modalities, or no list of classes")
    if check_n_bits(meta["parameters"]["n_bits"]) != n_bits:
        raise ValueError("its parameter n_bits is not the length of its codes")
    functions, summaries = {}, {}
    for number, entry in enumerate(meta["modalities"]):
        name, columns = str(entry["name"]), entry["columns"]
        functions[name] = _read_function(contents.nested(str(number), entry), n_bits)
        columns = None if columns is None else [str(column) for column in columns]
        summaries[name] = Summary(
            entry["scaling"],
            entry["kernel_width"],
            float(entry["ridge"]),
            float(entry["weight"]),
            columns,
        )
    labels = _read_affine(contents, "labels", n_bits, len(classes))
    codes = check_codes(contents.array("codes", np.uint64, None, words_for(n_bits)), n_bits)
    return Fitted(
        Encoder(functions, fused_bias, labels),
        codes,
        classes,
        summaries,
        contents.array("objective", np.float64, None),
        bool(meta["refined"]),
        contents.array("ids", np.int64, len(codes)) if "ids" in contents.arrays else None,
    )


def _plain(value: Any) -> Any:
    """A parameter as JSON. A random generator has been used up, and is stored as null."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float) else None


def _affine_arrays(name: str, affine: Affine) -> dict[str, Array]:
    return {f"{name}_weights": affine.weights, f"{name}_bias": affine.bias}


def _function_arrays(function: HashFunction) -> dict[str, Array]:
    scaling, anchors = function.feature_map.scaling, function.feature_map.anchors
    arrays = {"origin": scaling.origin, "scale": scaling.scale, "mean": function.feature_map.mean}
    if anchors is not None and scaling.is_sparse:
        arrays["anchor_offsets"] = anchors.indptr.astype(np.int64)
        arrays["anchor_columns"] = anchors.indices.astype(np.int64)
        arrays["anchors"] = anchors.data
    elif anchors is not None:
        arrays["anchors"] = anchors
    return (
        arrays | _affine_arrays("alone", function.alone) | _affine_arrays("fused", function.fused)
    )


def _finite(contents: Contents, name: str, dtype: type, *shape: int | None) -> Array:
    array = contents.array(name, dtype, *shape)
    if not np.isfinite(array).all():
        raise ValueError(f"its array {name!r} is not finite")
    return array


def _read_affine(contents: Contents, name: str, n_bits: int, n_inputs: int) -> Affine:
    weights = _finite(contents, f"{name}_weights", np.float32, n_bits, n_inputs)
    return Affine(weights, _finite(contents, f"{name}_bias", np.float32, n_bits))


def _read_function(contents: Contents, n_bits: int) -> HashFunction:
    origin = _finite(contents, "origin", np.float64, None)
    scaling = Scaling(
        check_choice("scaling", contents.meta["scaling"], SCALINGS),
        origin,
        _finite(contents, "scale", np.float64, len(origin)),
        bool(contents.meta["sparse"]),
    )
    has_anchors = "anchors" in contents.arrays
    mean = _finite(contents, "mean", np.float32, None if has_anchors else len(origin))
    anchors = _read_anchors(contents, scaling, len(mean)) if has_anchors else None
    gamma = check_real("gamma", contents.meta["gamma"], allow_zero=True)
    return HashFunction(
        FeatureMap(scaling, anchors, gamma, mean),
        _read_affine(contents, "alone", n_bits, len(mean)),
        _read_affine(contents, "fused", n_bits, len(mean)),
    )


def _read_anchors(contents: Contents, scaling: Scaling, count: int) -> Matrix:
    width = len(scaling.origin)
    if not scaling.is_sparse:
        return _finite(contents, "anchors", np.float32, count, width)
    values = _finite(contents, "anchors", np.float32, None)
    columns = contents.array("anchor_columns", np.int64, len(values))
    offsets = contents.array("anchor_offsets", np.int64, count + 1)
    rising = offsets[0] == 0 and offsets[-1] == len(values) and (offsets[1:] >= offsets[:-1]).all()
    if not rising or ((columns < 0) | (columns >= width)).any():
        raise ValueError("its sparse anchors point outside themselves")
    return sparse.csr_array((values, columns, offsets), shape=(count, width))
