"""Supervised cross-modal hashing and very fast exact Hamming search."""

import importlib as _importlib
import typing as _typing

from a2lh._base import machine as _machine
from a2lh._base.errors import FormatError, TooLargeError, UnknownIdError
from a2lh._base.machine import simd_level
from a2lh._base.version import __version__ as __version__
from a2lh._codes import from_bytes, hamming_distances, pack_bits, to_bytes, unpack_bits
from a2lh._index.index import HammingIndex

if _typing.TYPE_CHECKING:
    from a2lh._files.dataset import Dataset
    from a2lh._files.loading import load_dataset
    from a2lh._model.estimator import A2LH
    from a2lh._model.inputs import Modalities

__all__ = [
    "A2LH",
    "Dataset",
    "FormatError",
    "HammingIndex",
    "Modalities",
    "TooLargeError",
    "UnknownIdError",
    "from_bytes",
    "hamming_distances",
    "load_dataset",
    "pack_bits",
    "simd_level",
    "to_bytes",
    "unpack_bits",
]

# These need SciPy or scikit-learn, which take a second to import and which a search does not need.
_ON_USE = {
    "A2LH": "_model.estimator",
    "Dataset": "_files.dataset",
    "Modalities": "_model.inputs",
    "load_dataset": "_files.loading",
}


def __getattr__(name: str) -> object:
    if name in _ON_USE:
        return getattr(_importlib.import_module(f"a2lh.{_ON_USE[name]}"), name)
    raise AttributeError(f"module 'a2lh' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_machine.apply_simd_override()
