"""What one would get without a2lh: a classifier's predicted class, and ITQ without labels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from a2lh import A2LH, pack_bits
from a2lh._base.for_tools import Array, Codes, Matrix, Sparse, quiet_products, spans
from a2lh._data.for_tools import Labels, Presence, summed
from a2lh._encoder.for_tools import FeatureMap
from a2lh._training.for_tools import (
    OutputSums,
    Ridge,
    Statistics,
    first_ridge,
    fitted_model,
    root_mean_square,
    rotate_to_bits,
    shared_directions,
)

_TRAINING_ROWS = 20_000
_BLOCK = 2000
_MOST_CLASS_BITS = 512
_COMPONENTS = 256
_ITQ_ROUNDS = 25


@dataclass(frozen=True)
class Training:
    """The items that the models were fitted on, and one of those models."""

    features: Mapping[str, Matrix]
    labels: Labels
    present: Presence | None
    model: A2LH

    def sample(self, name: str, among: Array | bool = True) -> Array:
        has = self.present.masks[name] if self.present else np.ones(len(self.labels), bool)
        rows = np.flatnonzero(has & among)
        return rows[:: -(-len(rows) // _TRAINING_ROWS)]

    def feature_map(self, name: str) -> FeatureMap:
        return fitted_model(self.model).functions.modalities[name].feature_map


class Classifier:
    """A ridge classifier on the model's own features. The code is the predicted classes."""

    @quiet_products()
    def __init__(self, training: Training) -> None:
        self._training = training
        self._weights = {}
        for name, matrix in training.features.items():
            rows = training.sample(name, training.labels.indicator.counts > 0)
            phi = training.feature_map(name).features(matrix[rows])
            labels = training.labels[rows].matrix
            cross = phi.T @ labels
            cross = cross.toarray() if sparse.issparse(cross) else cross
            statistics = summed(Statistics.of(phi, np.empty((len(rows), 0))))
            statistics = replace(statistics, outputs=OutputSums(labels.sum(axis=0), cross))
            omega = training.model.ridge_[name] or first_ridge(phi)
            weights = Ridge(statistics, omega).weights.astype(np.float32)
            bias = statistics.output_mean - statistics.feature_mean @ weights
            self._weights[name] = weights, bias
        self.codes = _class_codes(training.labels.matrix)

    @quiet_products()
    def encode(self, name: str, matrix: Matrix) -> Codes:
        weights, bias = self._weights[name]
        parts = []
        for span in spans(matrix.shape[0], _BLOCK):
            scores = self._training.feature_map(name).features(matrix[span]) @ weights + bias
            chosen = scores == scores.max(axis=1, keepdims=True)
            if self._training.labels.indicator.counts.max() > 1:
                chosen |= scores > 0.5
            parts.append(_class_codes(sparse.csr_array(chosen)))
        return np.concatenate(parts)


@quiet_products()
def _class_codes(labels: Sparse) -> Codes:
    """One bit for each class; where they are too many, a random code for each."""
    if labels.shape[1] <= _MOST_CLASS_BITS:
        return pack_bits(labels.toarray())
    return pack_bits(labels @ np.random.default_rng(0).standard_normal((labels.shape[1], 128)))


class Itq:
    """Iterative quantisation (Gong and Lazebnik) of the principal components of the features.

    Several modalities are first joined by canonical correlation analysis.
    """

    @quiet_products()
    def __init__(self, training: Training, n_bits: int) -> None:
        self._training = training
        inputs = []
        bases = {}
        every = np.arange(len(training.labels))[:: -(-len(training.labels) // _TRAINING_ROWS)]
        for name, matrix in training.features.items():
            has = training.present.masks[name][every] if training.present else slice(None)
            scaled = training.feature_map(name).scaling.apply(matrix[every[has]])
            size = min(max(_COMPONENTS, n_bits + 1), *scaled.shape)
            basis = randomized_svd(scaled, size, random_state=0)[2].T
            reduced = scaled @ basis
            bases[name] = basis, reduced.mean(axis=0)
            inputs.append(np.zeros((len(every), size), np.float32))
            inputs[-1][has] = reduced - bases[name][1]
        shared = shared_directions(inputs, n_bits)
        joins = [own / root_mean_square(x @ own) for x, own in zip(inputs, shared, strict=True)]
        heads = rotate_to_bits(inputs, joins, n_bits, _ITQ_ROUNDS, np.random.default_rng(0))[0]
        self._maps = {
            name: (basis @ head, mean @ head)
            for (name, (basis, mean)), head in zip(bases.items(), heads, strict=True)
        }

    @quiet_products()
    def encode(self, name: str, matrix: Matrix) -> Codes:
        weights, offset = self._maps[name]
        scaling = self._training.feature_map(name).scaling
        blocks = (scaling.apply(matrix[span]) for span in spans(matrix.shape[0], _BLOCK))
        return np.concatenate([pack_bits(block @ weights - offset) for block in blocks])
