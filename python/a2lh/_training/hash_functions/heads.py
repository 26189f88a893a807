"""Heads: affine maps from the ridges' predictions to the bits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from a2lh._base.types import Array
from a2lh._encoder.feature_map import Affine

_LEAST_SHARE = 0.02  # Of a modality in the fusion, so that it still counts in a subset.


@dataclass(frozen=True)
class Heads:
    """The maps to bits: from each modality's inputs, from all of them side by side, from labels."""

    modalities: list[Affine]
    fused: Affine
    labels: Affine


def papers_heads(inputs: Sequence[Array], codes: Array, label_embedding: Array) -> Heads:
    """The paper's hash functions, which pick the predicted codes out of the inputs.

    They are fused with the weights that best predict the codes of held-out rows.
    """
    n_bits, n_inputs = codes.shape[1], inputs[0].shape[1]
    pick, zero = np.eye(n_bits, n_inputs, n_inputs - n_bits), np.zeros(n_bits)
    few = slice(None, None, max(codes.size // 200_000, 1))
    predictions = np.stack([x[few, -n_bits:].ravel() for x in inputs], axis=1)
    shares = nnls(predictions, (codes[few] - codes.mean(axis=0)).ravel())[0] + _LEAST_SHARE
    return Heads(
        [Affine.of(pick, zero)] * len(inputs),
        Affine.of(np.hstack([share * pick for share in shares]), zero),
        Affine.of(label_embedding, zero),
    )
