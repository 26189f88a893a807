"""MATLAB files: v5 through SciPy, and v7.3 through h5py.

Both libraries parse in C, and a damaged or very deeply nested file can crash them. So they run in
a child process with a cap on memory, which hands the variables back as plain arrays.
"""

import contextlib
import io
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np
import scipy.io
from scipy import sparse

from a2lh._base.for_tools import memory_limit, require, require_memory
from a2lh._data.for_tools import as_csr
from a2lh._tools.datasets.variables import MAX_NESTING, MAX_VARIABLES, Variable, wrap


def read_matlab(path: Path, hdf5: bool) -> list[Variable]:
    if hdf5:
        require("h5py", "files")
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-P",
            "-m",
            __name__,
            str(path.resolve()),
            folder,
            str(int(hdf5)),
        ]
        paths = os.pathsep.join(filter(None, sys.path))
        environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
        child = subprocess.run(command, env=environment, capture_output=True, check=False)
        if child.returncode:
            lines = child.stderr.decode(errors="replace").strip().splitlines()
            reason = lines[-1] if lines else "it is damaged, or nested too deeply"
            kind = "an HDF5" if hdf5 and path.suffix.lower() != ".mat" else "a MATLAB"
            raise ValueError(f"cannot be read as {kind} file: {reason}")
        entries = json.loads(Path(folder, "variables.json").read_text())
        return [_receive(Path(folder, str(i)), entry) for i, entry in enumerate(entries)]


def _receive(stem: Path, entry: dict[str, Any]) -> Variable:
    if entry["unusable"]:
        return Variable(entry["name"], unusable=entry["unusable"])
    if entry["lists"] is not None:
        value = np.fromiter(entry["lists"], object, len(entry["lists"]))
    elif stem.with_suffix(".npz").exists():
        value = sparse.csr_array(sparse.load_npz(stem.with_suffix(".npz")))
    else:
        value = np.load(stem.with_suffix(".npy"))
    return Variable(entry["name"], value, cell=entry["cell"], from_matlab=entry["from_matlab"])


# What follows runs in the child. Either format first becomes a tree, in which a struct is a dict
# and a cell array is a list.


def _tree_v5(path: str) -> dict[str, Any]:
    with Path(path).open("rb") as file:
        end = _end_of_variables(file)
        source = io.BytesIO(file.read(end)) if end else file
        # SciPy cannot list a file that holds an object, although it can load one.
        with contextlib.suppress(TypeError):
            listed = scipy.io.whosmat(source)
            declared = sum(math.prod(shape) for _, shape, kind in listed if kind != "sparse")
            require_memory(declared, "this file", "convert it to .npy files, which are mapped")
        source.seek(0)
        loaded = scipy.io.loadmat(source)
    return {name: _node_v5(v, 0) for name, v in loaded.items() if not name.startswith("__")}


def _end_of_variables(file: BinaryIO) -> int | None:
    """Where the variables end, if other bytes follow them. MATLAB itself ignores those."""
    head = file.read(128)
    size = file.seek(0, io.SEEK_END)
    end = 128
    order: Literal["big", "little"] = "big" if head[126:] == b"MI" else "little"
    while head.startswith(b"MATLAB") and end < size:
        file.seek(end)
        kind, length = (int.from_bytes(file.read(4), order) for _ in range(2))
        if kind not in (14, 15):  # A matrix, and a compressed one.
            break
        end += 8 + length
    file.seek(0)
    return end if 128 < end < size else None


def _node_v5(value: Any, depth: int) -> Any:
    _check_depth(depth)
    if sparse.issparse(value):
        return value
    if type(value) is not np.ndarray:
        return None
    if value.dtype.names:
        fields = value.dtype.names if value.size == 1 else ()
        return {name: _node_v5(value[name].item(), depth + 1) for name in fields} or None
    if value.dtype == object:
        return [_node_v5(item, depth + 1) for item in value.ravel(order="F")]
    return np.char.rstrip(value) if value.dtype.kind == "U" else value


def _tree_v73(path: str) -> dict[str, Any]:
    h5py = require("h5py", "files")
    seen: dict[Any, Any] = {}

    def node(item: Any, depth: int) -> Any:
        _check_depth(depth)
        if item.id not in seen:
            seen[item.id] = (
                group(item, depth) if isinstance(item, h5py.Group) else array(item, depth)
            )
        return seen[item.id]

    def group(item: Any, depth: int) -> Any:
        # Links and external storage could name any file on the machine, so none is followed.
        names = [n for n in item if isinstance(item.get(n, getlink=True), h5py.HardLink)]
        members = {n: node(item[n], depth + 1) for n in names if not n.startswith("#")}
        if "MATLAB_sparse" not in item.attrs:
            return members
        offsets = members["jc"].ravel()
        rows = members.get("ir", np.empty(0)).ravel()
        values = members.get("data", np.empty(0)).ravel()
        if values.dtype.names:  # It is complex.
            return None
        shape = (int(item.attrs["MATLAB_sparse"]), len(offsets) - 1)
        return sparse.csc_array((values, rows.astype(np.int64), offsets.astype(np.int64)), shape)

    def array(item: Any, depth: int) -> Any:
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return None
        if item.attrs.get("MATLAB_empty") or not item.size:
            return np.empty((0, 0))
        require_memory(item.size * item.dtype.itemsize, item.name, "convert it to .npy")
        try:
            value = np.asarray(item[()])
        except OSError:
            _require_filters(item)
            raise
        kind = item.attrs.get("MATLAB_class")
        if h5py.check_ref_dtype(item.dtype):
            return [node(file[reference], depth + 1) for reference in value.ravel()]
        if value.dtype == object or "MATLAB_object_decode" in item.attrs:
            return None
        if kind in (b"char", "char"):
            rows = np.atleast_2d(value.T).astype("<u2")
            return np.array([row.tobytes().decode("utf-16-le").rstrip() for row in rows])
        return value if kind is None else value.T  # MATLAB stores its matrices transposed.

    with h5py.File(path, "r") as file:
        return group(file, 0)


def _require_filters(item: Any) -> None:
    """Some programs compress with a filter that h5py does not bring."""
    properties = item.id.get_create_plist()
    for number, *_, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not require("h5py", "files").h5z.filter_avail(number):
            raise ValueError(
                f"{item.name} is compressed with the filter {name.decode() or number}, which is "
                "not installed; save it with gzip or uncompressed, or set HDF5_PLUGIN_PATH"
            )


def _check_depth(depth: int) -> None:
    if depth > MAX_NESTING:
        raise ValueError(f"it is nested more than {MAX_NESTING} levels deep")


def _flatten(name: str, node: Any, cell: str | None = None) -> Iterator[Variable]:
    if isinstance(node, dict):
        for field, child in node.items():
            yield from _flatten(f"{name}.{field}" if name else field, child)
    elif isinstance(node, list) and len(node) > 1 and (lists := _as_lists(node)) is not None:
        yield Variable(name, np.fromiter(lists, object, len(lists)), from_matlab=True)
    elif isinstance(node, list) and len(node) <= MAX_VARIABLES // 10:
        for number, child in enumerate(node, start=1):
            yield from _flatten(f"{name}{{{number}}}", child, cell=name)
    elif node is None or isinstance(node, list):
        yield Variable(name, unusable="it is not a matrix")
    else:
        value = as_csr(name, node) if sparse.issparse(node) else node
        yield wrap(name, value, cell=cell, from_matlab=True)


def _as_lists(cells: list[Any]) -> list[list[Any]] | None:
    """A cell array with a name, a number or a cell of names for each item."""
    lists = []
    for cell in cells:
        parts = cell if isinstance(cell, list) else [cell]
        if not all(
            isinstance(p, np.ndarray) and p.size <= 1 and p.dtype.kind in "biufU" for p in parts
        ):
            return None
        lists.append([part.item() for part in parts if part.size])
    return lists


def _send(variable: Variable, stem: Path) -> dict[str, Any]:
    lists = None
    if sparse.issparse(variable.value):
        sparse.save_npz(stem, variable.value, compressed=False)
    elif variable.value is not None and variable.value.dtype == object:
        lists = variable.value.tolist()
    elif variable.value is not None:
        np.save(stem, variable.value, allow_pickle=False)
    facts = ("name", "unusable", "cell", "from_matlab")
    return {fact: getattr(variable, fact) for fact in facts} | {"lists": lists}


def _convert(path: str, folder: str, hdf5: str) -> None:
    if sys.platform == "linux":
        limit = memory_limit()
        import resource

        with contextlib.suppress(ValueError):
            resource.setrlimit(resource.RLIMIT_DATA, (limit * 3 // 4, limit * 3 // 4))
    entries: list[dict[str, Any]] = []
    for variable in _flatten("", _tree_v73(path) if int(hdf5) else _tree_v5(path)):
        if len(entries) == MAX_VARIABLES:
            raise ValueError(f"it has more than {MAX_VARIABLES:,} variables")
        entries.append(_send(variable, Path(folder, str(len(entries)))))
    Path(folder, "variables.json").write_text(json.dumps(entries))


if __name__ == "__main__":
    try:
        _convert(*sys.argv[1:])
    except Exception as error:
        if isinstance(error, MemoryError) and not isinstance(error, ValueError):
            sys.exit("there is not enough memory for it")
        sys.exit(" ".join(str(error).split()) or f"it is damaged ({type(error).__name__})")
