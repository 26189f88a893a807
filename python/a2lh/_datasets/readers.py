"""From a path to its variables. The format is told by the contents, not by the extension."""

import contextlib
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse

from a2lh._base import container
from a2lh._base.errors import TooLargeError
from a2lh._base.machine import require_memory
from a2lh._data.matrices import as_csr
from a2lh._datasets.formats.matlab import is_hdf5, read_matlab
from a2lh._datasets.formats.tables import TableOptions, read_table
from a2lh._datasets.layout.columns import table_variables
from a2lh._datasets.variables import MAX_VARIABLES, Variable, wrap

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    KeyError,
    OverflowError,
    NotImplementedError,
    RuntimeError,
    SyntaxError,
    TypeError,
    MemoryError,
    OSError,
)


def read_variables(
    path: Path, options: TableOptions, name: str | None = None, label_column: str | None = None
) -> list[Variable]:
    """A file that holds one thing names it after itself, unless ``name`` is given."""
    with path.open("rb") as file:
        head = file.read(520)
    stem = name or path.stem
    with naming(path):
        if head.startswith(container.MAGIC):
            raise ValueError("is a saved a2lh model, index or collection, not data")
        if head.startswith(b"\x93NUMPY"):
            variables = [_read_npy(path, stem)]
        elif head.startswith(b"PK\x03\x04"):
            variables = _read_npz(path, stem)
        elif is_hdf5(head) or head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
            variables = read_matlab(path, is_hdf5(head))
        elif head[:1] == b"\x80" and head[1:2] in b"\x02\x03\x04\x05":
            raise ValueError("is a pickle, which is never loaded; save it as .npy or .npz")
        else:
            variables = table_variables(read_table(path, options), stem, options, label_column)
    if len(variables) == 1:
        variables[0].alone = True
        variables[0].name = name or variables[0].name
    return variables


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Whatever a library raises over a bad file becomes a ValueError that names the file."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except TooLargeError as error:
        raise TooLargeError(f"{path}: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except _DAMAGE as error:
        raise ValueError(f"{path}: is damaged ({type(error).__name__}: {error})") from error


def _read_npy(path: Path, name: str) -> Variable:
    try:
        return wrap(name, np.load(path, mmap_mode="r", allow_pickle=False))
    except ValueError as error:
        if "Python objects" in str(error):
            raise ValueError("holds pickled objects, which are never loaded") from None
        raise ValueError(f"is damaged or cut short ({error})") from None


def _read_npz(path: Path, stem: str) -> list[Variable]:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    if not all(member.filename.endswith(".npy") for member in members):
        raise ValueError("is a zip archive, but not .npz; unpack it, or save a workbook as CSV")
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
