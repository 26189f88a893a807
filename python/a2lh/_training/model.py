"""A fitted model: its hash functions, and what the fit found out on the way to them."""

from dataclasses import dataclass

from a2lh._base.types import Array, Codes
from a2lh._encoder.hash_functions import HashFunctions
from a2lh._training.hash_functions.heads import Heads
from a2lh._training.hash_functions.regression import Regression
from a2lh._training.outputs import Outputs


@dataclass(frozen=True)
class ModalityReport:
    """The settings that one modality was fitted with, and its weight μ in step one."""

    kernel_width: float | None
    ridge: float
    weight: float


@dataclass(frozen=True)
class Memory:
    """What a model keeps of its training items, so that `partial_fit` can add to it."""

    outputs: Outputs
    regressions: dict[str, Regression]
    # One row for each class that arrived after the first fit, and zeros for the others. Once there
    # is such a class, each regression has these as further outputs, which go straight to the bits.
    late_codes: Array | None = None
    # The modalities from `add_modality`, whose outputs are the items' codes.
    added: tuple[str, ...] = ()


@dataclass(frozen=True)
class Learned:
    """What either objective gives for the hash functions to be made from."""

    memory: Memory
    weights: dict[str, Array]  # Wᵀ of each regression.
    heads: Heads
    objective: Array
    modality_weights: Array
    refined: bool
    codes: Codes | None = None  # Of the items that were learned from, if step one's are kept.


@dataclass(frozen=True)
class FittedModel:
    """What `A2LH` holds after a fit, and what its file stores."""

    functions: HashFunctions
    codes: Codes  # Of the training items.
    reports: dict[str, ModalityReport]
    objective: Array
    refined: bool
    memory: Memory | None  # Files of version 1 have none.
    ids: Array | None = None  # Of the training items, where they came from a table.
    names: Array | None = None  # Likewise, where the table's ids were text.
