"""Files of arrays: NumPy's, svmlight, and the TEXMEX formats .fvecs, .bvecs and .ivecs."""

import zipfile
from pathlib import Path

import numpy as np
from scipy import sparse

from a2lh._base.for_tools import require_memory
from a2lh._data.for_tools import as_csr
from a2lh._tools.datasets.variables import MAX_VARIABLES, Variable, wrap

_VECS_TYPES = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}


def read_npy(path: Path, name: str) -> Variable:
    try:
        return wrap(name, np.load(path, mmap_mode="r", allow_pickle=False))
    except ValueError as error:
        if "Python objects" in str(error):
            raise ValueError("holds pickled objects, which are never loaded") from None
        raise ValueError(f"is damaged or cut short ({error})") from None


def read_npz(path: Path, stem: str) -> list[Variable]:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    if len(members) > MAX_VARIABLES:
        raise ValueError(f"has more than {MAX_VARIABLES:,} variables")
    size = sum(member.file_size for member in members)
    require_memory(size, "unpacking it", "save it as .npy files, which are mapped")
    with np.load(path, allow_pickle=False) as arrays:
        if {"format", "shape", "data"} <= set(arrays):
            return [wrap(stem, as_csr("it", sparse.load_npz(path)))]
        variables = []
        for name in arrays:
            try:
                variables.append(
                    wrap(stem if [*arrays] == ["arr_0"] else name, np.asarray(arrays[name]))
                )
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                variables.append(Variable(name, unusable="it is pickled, and nothing is unpickled"))
        return variables


def read_vecs(path: Path, name: str) -> Variable:
    """Each vector is its length as an int32, and then its values. The file is mapped."""
    dtype = np.dtype(_VECS_TYPES[path.suffix.lower()])
    size = path.stat().st_size
    width = int(np.fromfile(path, "<i4", 1)[0]) if size >= 4 else 0
    if width > 0 and size % (4 + width * dtype.itemsize) == 0:
        rows = np.memmap(path, [("width", "<i4"), ("values", dtype, (width,))], "r")
        if (rows["width"] == width).all():
            return wrap(name, rows["values"], from_table=True)
    raise ValueError("is cut short, or its vectors differ in length")


def read_svmlight(path: Path, stem: str) -> list[Variable]:
    from sklearn.datasets import load_svmlight_file

    try:
        features, labels = load_svmlight_file(str(path), multilabel=True)[:2]
    except ValueError as error:
        raise ValueError(f"cannot be read as svmlight: {error}") from None
    lists = np.fromiter(map(list, labels), object, len(labels))
    return [
        wrap(stem, sparse.csr_array(features), from_table=True, alone=True),
        Variable(f"{stem}.labels", lists, from_table=True),
    ]
