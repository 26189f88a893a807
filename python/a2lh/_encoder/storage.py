"""Hash functions as the contents of a file. A model's file holds these, and more."""

import zlib

import numpy as np

from a2lh._base import container
from a2lh._base.checks import check_choice, check_real
from a2lh._base.container import Contents
from a2lh._base.types import Array, Matrix, PathLike
from a2lh._data.codes import check_n_bits, check_space_id
from a2lh._data.matrices import Csr
from a2lh._encoder.feature_map import SCALINGS, Affine, FeatureMap, Scaling
from a2lh._encoder.hash_functions import HashFunction, HashFunctions

_TRAINING_ARRAYS = ("codes", "ids", "names", "objective", "training")


def load(path: PathLike) -> HashFunctions:
    """Read an encoder's file, or the same arrays of a model's file."""
    return container.load(
        path,
        "encoder",
        from_contents,
        other_kinds=["model"],
        skip=lambda name: name.partition("/")[0] in _TRAINING_ARRAYS,
    )


def to_contents(functions: HashFunctions) -> Contents:
    arrays = {"fused_bias": functions.fused_bias} | _affine_arrays("labels", functions.labels)
    modalities = []
    for number, (name, function) in enumerate(functions.modalities.items()):
        scaling = function.feature_map.scaling
        modalities.append(
            {
                "name": name,
                "gamma": function.feature_map.gamma,
                "sparse": scaling.is_sparse,
                "scaling": scaling.kind,
                "columns": function.columns,
            }
        )
        arrays |= {f"{number}/{key}": array for key, array in _function_arrays(function).items()}
    meta = {
        "classes": functions.classes.tolist(),
        "modalities": modalities,
        "space_id": functions.space_id,
        "has_content": functions.has_content,
        "history": [*functions.history],
    }
    return Contents("encoder", meta, arrays)


def from_contents(contents: Contents) -> HashFunctions:
    meta = contents.meta
    fused_bias = contents.finite("fused_bias", np.float32, None)
    n_bits = check_n_bits(len(fused_bias))
    classes = np.array(meta["classes"] or np.empty(0, int))
    if classes.ndim != 1 or classes.dtype.kind not in "biuU" or not meta["modalities"]:
        raise ValueError("it has no modalities, or no list of classes")
    modalities = {
        str(entry["name"]): _read_function(contents.nested(str(number), entry), n_bits)
        for number, entry in enumerate(meta["modalities"])
    }
    labels = read_affine(contents, "labels", n_bits, len(classes))
    space_id = check_space_id(meta.get("space_id")) or _derived_space_id(labels, modalities)
    has_content = bool(meta.get("has_content"))
    history = tuple(map(str, meta.get("history", ())))
    return HashFunctions(modalities, fused_bias, labels, classes, space_id, has_content, history)


def _derived_space_id(labels: Affine, modalities: dict[str, HashFunction]) -> str:
    """Files of version 1 name no space, so their weights name it, the same at every load."""
    maps = (labels, next(iter(modalities.values())).alone)
    return "v1-" + "".join(f"{zlib.crc32(affine.weights.tobytes()):08x}" for affine in maps)


def _affine_arrays(name: str, affine: Affine) -> dict[str, Array]:
    return {f"{name}_weights": affine.weights, f"{name}_bias": affine.bias}


def _function_arrays(function: HashFunction) -> dict[str, Array]:
    scaling = function.feature_map.scaling
    anchors = function.feature_map.anchors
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


def read_affine(contents: Contents, name: str, n_bits: int, n_inputs: int) -> Affine:
    weights = contents.finite(f"{name}_weights", np.float32, n_bits, n_inputs)
    return Affine(weights, contents.finite(f"{name}_bias", np.float32, n_bits))


def _read_function(contents: Contents, n_bits: int) -> HashFunction:
    origin = contents.finite("origin", np.float64, None)
    scaling = Scaling(
        check_choice("scaling", contents.meta["scaling"], SCALINGS),
        origin,
        contents.finite("scale", np.float64, len(origin)),
        bool(contents.meta["sparse"]),
    )
    has_anchors = "anchors" in contents.arrays
    mean = contents.finite("mean", np.float32, None if has_anchors else len(origin))
    anchors = _read_anchors(contents, scaling, len(mean)) if has_anchors else None
    columns = contents.meta["columns"]
    gamma = check_real("gamma", contents.meta["gamma"], allow_zero=True)
    return HashFunction(
        FeatureMap(scaling, anchors, gamma, mean),
        read_affine(contents, "alone", n_bits, len(mean)),
        read_affine(contents, "fused", n_bits, len(mean)),
        None if columns is None else [str(column) for column in columns],
    )


def _read_anchors(contents: Contents, scaling: Scaling, count: int) -> Matrix:
    width = len(scaling.origin)
    if not scaling.is_sparse:
        return contents.finite("anchors", np.float32, count, width)
    values = contents.finite("anchors", np.float32, None)
    columns = contents.array("anchor_columns", np.int64, len(values))
    offsets = contents.array("anchor_offsets", np.int64, count + 1)
    rising = offsets[0] == 0 and offsets[-1] == len(values) and (offsets[1:] >= offsets[:-1]).all()
    if not rising or ((columns < 0) | (columns >= width)).any():
        raise ValueError("its sparse anchors point outside themselves")
    return Csr(values, columns, offsets, (count, width))
