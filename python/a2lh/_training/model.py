"""A fitted model: its hash functions, and what the fit found out on the way to them."""

from dataclasses import dataclass

from a2lh._base.types import Array, Codes
from a2lh._encoder.hash_functions import HashFunctions


@dataclass(frozen=True)
class ModalityReport:
    """The settings that one modality was fitted with, and its weight μ in step one."""

    kernel_width: float | None
    ridge: float
    weight: float


@dataclass(frozen=True)
class FittedModel:
    """What `A2LH` holds after a fit, and what its file stores."""

    functions: HashFunctions
    codes: Codes  # Of the training items.
    reports: dict[str, ModalityReport]
    objective: Array
    refined: bool
    ids: Array | None = None  # Of the training items, where they came from a table.
