"""From a path to its variables. The readers go over a file several times, so a pipe is copied."""

import contextlib
import shutil
import sys
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from a2lh import TooLargeError
from a2lh._tools.datasets.formats import arrays
from a2lh._tools.datasets.formats.identify import Format, identify
from a2lh._tools.datasets.formats.matlab import read_matlab
from a2lh._tools.datasets.formats.table_files import read_table
from a2lh._tools.datasets.formats.tables import TableOptions
from a2lh._tools.datasets.layout.columns import LabelColumns, table_variables
from a2lh._tools.datasets.variables import Variable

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
    OSError,
)

STANDARD_INPUT = "-"


def read_variables(
    path: Path, options: TableOptions, name: str | None = None, label_column: LabelColumns = None
) -> list[Variable]:
    """A file that holds one thing names it after itself, unless ``name`` is given."""
    stem = name or path.stem
    if is_stream(path):
        with regular_file(path) as copy:
            return [_in_memory(v) for v in read_variables(copy, options, name, label_column)]
    with naming(path):
        match kind := identify(path):
            case Format.NPY:
                variables = [arrays.read_npy(path, stem)]
            case Format.NPZ:
                variables = arrays.read_npz(path, stem)
            case Format.VECS:
                variables = [arrays.read_vecs(path, stem)]
            case Format.SVMLIGHT:
                variables = arrays.read_svmlight(path, stem)
            case Format.MATLAB | Format.HDF5:
                variables = read_matlab(path, kind is Format.HDF5)
            case _:
                variables = table_variables(read_table(path, options), stem, options, label_column)
    if len(variables) == 1:
        variables[0].alone = True
        variables[0].name = name or variables[0].name
    return variables


def _in_memory(variable: Variable) -> Variable:
    """The copy of a stream is about to be deleted, so nothing may stay mapped from it."""
    if isinstance(variable.value, np.memmap):
        variable.value = np.array(variable.value)
    return variable


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Whatever a library raises over a bad file becomes a ValueError that names the file."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except TooLargeError as error:
        raise TooLargeError(f"{path}: {error}") from None
    except MemoryError as error:
        raise TooLargeError(f"{path}: there is not enough memory to read it") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except _DAMAGE as error:
        raise ValueError(f"{path}: is damaged ({type(error).__name__}: {error})") from error


def is_stream(path: Path) -> bool:
    """Whether the path is standard input, a pipe or a terminal."""
    if str(path) == STANDARD_INPUT:
        return not path.exists()
    return path.is_fifo() or str(path) == "/dev/stdin"


@contextlib.contextmanager
def regular_file(path: Path) -> Iterator[Path]:
    """The path itself, or a temporary copy of a stream. Errors name the stream, not the copy."""
    if not is_stream(path):
        yield path
        return
    is_standard = str(path) == STANDARD_INPUT
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "input" if is_standard else path.name)
        with contextlib.ExitStack() as stack:
            source = sys.stdin.buffer if is_standard else stack.enter_context(path.open("rb"))
            shutil.copyfileobj(source, stack.enter_context(copy.open("wb")))
        try:
            yield copy
        except ValueError as error:
            name = "standard input" if is_standard else str(path)
            error.args = (str(error).replace(str(copy), name),)
            raise
