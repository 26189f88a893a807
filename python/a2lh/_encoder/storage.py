"""Hash functions as the contents of a file. A model's file holds these, and more."""

import zlib

import numpy as np

from a2lh._base import container
from a2lh._base.checks import check_choice, check_integer, check_real
from a2lh._base.container import Contents
from a2lh._base.types import Array, Matrix, PathLike, Sparse
from a2lh._data.codes import check_n_bits, check_space_id
from a2lh._data.matrices import Csr
from a2lh._encoder.feature_map import SCALINGS, Affine, FeatureMap, KnownColumns, Scaling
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
        if scaling.known:
            modalities[-1] |= {"width": scaling.width, "other_scale": scaling.known.other_scale}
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
    if scaling.known:
        arrays["known_columns"] = scaling.known.numbers
    if anchors is not None and scaling.is_sparse:
        arrays |= sparse_arrays("anchor", anchors)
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
        _read_known_columns(contents, len(origin)),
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


def _read_known_columns(contents: Contents, count: int) -> KnownColumns | None:
    if "known_columns" not in contents.arrays:
        return None
    numbers = contents.array("known_columns", np.int64, count)
    width = check_integer("width", contents.meta["width"], 1, 2**63 - 1)
    ascending = np.sort(numbers)
    is_valid = ascending[0] >= 0 and ascending[-1] < width and np.diff(ascending).all()
    if not (is_valid and contents.meta["sparse"]):
        raise ValueError("its known columns are repeated, or are not those of sparse rows")
    other_scale = check_real("other_scale", contents.meta["other_scale"], allow_zero=True)
    return KnownColumns(numbers, width, other_scale)


def _read_anchors(contents: Contents, scaling: Scaling, count: int) -> Matrix:
    if scaling.is_sparse:
        return read_sparse(contents, "anchor", scaling.size, count)
    return contents.finite("anchors", np.float32, count, scaling.size)


def sparse_arrays(noun: str, rows: Sparse) -> dict[str, Array]:
    """The three arrays of a CSR matrix, named after what one of its rows is."""
    return {
        f"{noun}_offsets": rows.indptr.astype(np.int64),
        f"{noun}_columns": rows.indices.astype(np.int64),
        f"{noun}s": rows.data,
    }


def read_sparse(contents: Contents, noun: str, width: int, count: int | None = None) -> Csr:
    values = contents.finite(f"{noun}s", np.float32, None)
    columns = contents.array(f"{noun}_columns", np.int64, len(values))
    offsets = contents.array(f"{noun}_offsets", np.int64, None if count is None else count + 1)
    rising = offsets[0] == 0 and offsets[-1] == len(values) and (offsets[1:] >= offsets[:-1]).all()
    if not rising or ((columns < 0) | (columns >= width)).any():
        raise ValueError(f"its sparse {noun}s point outside themselves")
    return Csr(values, columns, offsets, (len(offsets) - 1, width))
