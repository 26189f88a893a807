"""Supervised cross-modal hashing and very fast Hamming search."""

import importlib as _importlib
import typing as _typing

from a2lh._base import machine as _machine
from a2lh._base import pickles as _pickles
from a2lh._base.errors import DataWarning, FormatError, TooLargeError, UnknownIdError
from a2lh._base.machine import simd_level
from a2lh._base.version import __version__ as __version__
from a2lh._data.codes import (
    from_bytes,
    from_hex,
    hamming_distances,
    pack_bits,
    to_bytes,
    to_hex,
    unpack_bits,
)

if _typing.TYPE_CHECKING:
    from a2lh._data.modalities import Modalities
    from a2lh._encoder.encoder import Encoder
    from a2lh._index.filters import IdFilter
    from a2lh._index.index import HammingIndex
    from a2lh._tools.datasets.dataset import Dataset
    from a2lh._tools.datasets.loading import load_dataset
    from a2lh._training.estimator import A2LH

__all__ = [
    "A2LH",
    "DataWarning",
    "Dataset",
    "Encoder",
    "FormatError",
    "HammingIndex",
    "IdFilter",
    "Modalities",
    "TooLargeError",
    "UnknownIdError",
    "from_bytes",
    "from_hex",
    "hamming_distances",
    "load_dataset",
    "pack_bits",
    "simd_level",
    "to_bytes",
    "to_hex",
    "unpack_bits",
]

# A service imports only what it uses. The trainer and the readers take a second to import.
_ON_USE = {
    "A2LH": "_training.estimator",
    "Dataset": "_tools.datasets.dataset",
    "Encoder": "_encoder.encoder",
    "HammingIndex": "_index.index",
    "IdFilter": "_index.filters",
    "Modalities": "_data.modalities",
    "load_dataset": "_tools.datasets.loading",
}
_NEED_MORE_THAN_NUMPY = ("A2LH", "Dataset", "load_dataset")


def __getattr__(name: str) -> object:
    if name in _ON_USE:
        globals()[name] = getattr(_importlib.import_module(f"a2lh.{_ON_USE[name]}"), name)
        return globals()[name]
    raise AttributeError(f"module 'a2lh' has no attribute {name!r}")


def __dir__() -> list[str]:
    """`help` looks up each of these names, so they omit what a service's install cannot import."""
    from importlib.util import find_spec

    absent = () if find_spec("scipy") and find_spec("pandas") else _NEED_MORE_THAN_NUMPY
    return [name for name in (*__all__, "__version__") if name not in absent]


_machine.require_wide_integers()
_machine.apply_simd_override()
_pickles.register_old_modules()
