"""Step two of the paper: the ridge regression from a modality's features φ to some outputs Y.

In the paper, Y is the codes. Here it also holds the labels or the content, and an affine head takes
the predictions to the bits. Every hash function of the package is learned by this one regression.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from a2lh._base.checks import check_real
from a2lh._base.container import Contents
from a2lh._base.spans import spans
from a2lh._base.types import Array, Matrix
from a2lh._encoder.feature_map import Affine, FeatureMap
from a2lh._encoder.storage import read_affine
from a2lh._training.ladders import descend
from a2lh._training.linalg import Cholesky, squared_lengths, whiten_rows
from a2lh._training.sparse_gram import SparseGramSolver
from a2lh._training.statistics import OutputSums, Statistics

OMEGAS = tuple(float(f"{10 ** (step / 2):.1g}") for step in range(-6, 9))
# A lighter ridge is taken while its error is within this share of the least. The training items'
# own codes gain from it, and a ranking of new items loses less than the squared error does.
_TOLERANCE = 0.01
_PROBES = 384  # A sketch of this many directions gives each leverage to about 7%.
_BLOCK = 2000
# Of the values' spread. Up to this shift of their mean, more items give the exact ridge of all the
# items. Beyond it, the stored codes matter more.
_MOST_SHIFT = 0.5
_LEAST_SHARE = 0.02  # Of a modality in the fusion, so that it still counts in a subset.


@dataclass(frozen=True)
class Predictions:
    """A ridge's centred outputs for some training rows."""

    held_out: Array  # Each is predicted without its own row, so they err as those of new items do.
    fitted: Array  # As they are when the training items themselves are encoded.

    def __getitem__(self, which: Any) -> "Predictions":
        return Predictions(self.held_out[which], self.fitted[which])


class Ridge:
    """W = Yφᵀ(φφᵀ + ωI)⁻¹, equation (34), for centred φ and Y. `weights` holds Wᵀ."""

    def __init__(self, statistics: Statistics, omega: float, n_threads: int = 1) -> None:
        self.statistics = statistics
        self.omega = omega
        self._solver = statistics.solver(omega, n_threads)
        self.weights = self._solver.solve(statistics.centred_cross())

    def predict(self, features: Matrix) -> Array:
        """The centred outputs."""
        offset = self.statistics.feature_mean @ self.weights
        return features @ self.weights.astype(np.float32) - offset.astype(np.float32)

    def leave_one_out(
        self,
        features_of: Callable[[slice], Matrix],
        outputs: Array,
        rng: np.random.Generator | None = None,
    ) -> Predictions:
        """Predict some training rows by ŷ₋ᵢ = yᵢ − (yᵢ − ŷᵢ) / (1 − hᵢ).

        The leverage hᵢ is φᵢᵀ(φφᵀ + ωI)⁻¹φᵢ + 1/n. With ``rng``, a random sketch estimates it.
        """
        statistics = self.statistics
        if isinstance(self._solver, SparseGramSolver):
            features = features_of(slice(None))
            fitted = self.predict(features)
            leverages = self._solver.leverages(features, statistics.feature_mean).astype(np.float32)
        else:
            whiten = _whitener(self._solver, rng)
            fitted, leverages = self._by_blocks(features_of, outputs.shape, whiten)
        leverages += 1 / statistics.n_items
        truth = outputs - statistics.output_mean.astype(np.float32)
        residuals = (truth - fitted) / np.maximum(1 - leverages, 1e-3)[:, None]
        return Predictions(truth - residuals, fitted)

    def _by_blocks(
        self,
        features_of: Callable[[slice], Array],
        shape: tuple[int, ...],
        whiten: Callable[[Array], Array],
    ) -> tuple[Array, Array]:
        """The predictions for dense features, and their squared lengths once they are whitened."""
        weights = self.weights.astype(np.float32)
        mean = self.statistics.feature_mean.astype(np.float32)
        fitted = np.empty(shape, np.float32)
        lengths = np.empty(len(fitted), np.float32)
        for span in spans(len(fitted), _BLOCK):
            features = features_of(span) - mean
            fitted[span] = features @ weights
            lengths[span] = squared_lengths(whiten(features))
        return fitted, lengths


def _whitener(factor: Cholesky, rng: np.random.Generator | None) -> Callable[[Array], Array]:
    """A map of the features under which a squared length is a leverage."""
    lower = factor.lower
    if rng is None or len(lower) <= _PROBES:
        return functools.partial(whiten_rows, lower=lower.astype(np.float32))
    probes = rng.standard_normal((len(lower), _PROBES)) / _PROBES**0.5
    sketch = solve_triangular(lower, probes, lower=True, trans=1).astype(np.float32)
    return lambda features: features @ sketch


def choose_omega(
    statistics: Statistics,
    features: Array,
    outputs: Array,
    start: float,
    ladder: Sequence[float] = OMEGAS,
    *,
    prefer_light: bool = False,
) -> tuple[float, float]:
    """The least leave-one-out error of some training rows, and the ω to use."""
    truth = outputs - statistics.output_mean.astype(np.float32)

    def error(omega: float) -> float:
        predictions = Ridge(statistics, omega).leave_one_out(features.__getitem__, outputs)
        return float(squared_lengths(predictions.held_out - truth).sum())

    return lightest(error, start, ladder, prefer_light)


def lightest(
    error: Callable[[float], float], start: float, ladder: Sequence[float], prefer_light: bool
) -> tuple[float, float]:
    """The least error of an ω on the ladder, and the ω to use."""
    error_at = functools.cache(lambda rung: error(ladder[rung]))
    rung = descend(error_at, ladder.index(start), len(ladder))
    least = error_at(rung)
    while prefer_light and rung > 0 and error_at(rung - 1) <= least * (1 + _TOLERANCE):
        rung -= 1
    return least, ladder[rung]


@dataclass(frozen=True)
class Heads:
    """The maps to bits: from each ridge's predictions, from all of them together, from labels."""

    modalities: list[Affine]
    fused: Affine
    labels: Affine


def papers_heads(predictions: Sequence[Array], codes: Array, label_embedding: Array) -> Heads:
    """The paper's hash functions sgn(Wφ), which pick the predicted codes out of the predictions.

    They are fused with the weights that best predict the codes of held-out rows.
    """
    n_bits = codes.shape[1]
    n_outputs = predictions[0].shape[1]
    pick = np.eye(n_bits, n_outputs, n_outputs - n_bits)
    zero = np.zeros(n_bits)
    few = slice(None, None, max(codes.size // 200_000, 1))
    predicted = np.stack([own[few, -n_bits:].ravel() for own in predictions], axis=1)
    centred = codes[few] - codes.mean(axis=0)
    shares = nnls(predicted, centred.ravel())[0] + _LEAST_SHARE
    fused = Affine.of(np.hstack([share * pick for share in shares]), zero)
    alone = [Affine.of(pick, zero)] * len(predictions)
    return Heads(alone, fused, Affine.of(label_embedding, zero))


@dataclass(frozen=True)
class Regression:
    """What a model keeps of one modality's ridge and heads, so that it can go on learning."""

    statistics: Statistics
    omega: float
    centre: Array  # What is subtracted from the predictions before the heads see them.
    alone: Affine
    fused: Affine

    @classmethod
    def of(cls, ridge: Ridge, centre: Array, alone: Affine, fused: Affine) -> "Regression":
        statistics = ridge.statistics.bounded(ridge.weights, ridge.omega)
        return cls(statistics, ridge.omega, centre, alone, fused)

    def solve(self) -> Array:
        return Ridge(self.statistics, self.omega).weights

    def updated(self, more: Statistics, n_threads: int) -> tuple["Regression", Array]:
        """The same after further items, and its weights.

        No ridge shrinks Y's mean. Under a heavy one the predictions are tiny, and a shift of that
        mean would decide every bit. The earlier items' mean then keeps the values that it had.
        """
        old = self.statistics
        new = old + more
        ridge = Ridge(new, self.omega, n_threads)
        weights = ridge.weights
        folded = weights @ self.alone.weights.T
        spread = np.vdot(folded, new.centred_gram_times(folded)) / new.n_items
        shift = self.alone.weights @ (new.output_mean - self.centre)
        centre = self.centre
        if np.square(shift).sum() > _MOST_SHIFT**2 * spread:
            at_old_mean = new.output_mean + (old.feature_mean - new.feature_mean) @ weights
            centre = centre + at_old_mean - old.output_mean
        return Regression.of(ridge, centre, self.alone, self.fused), weights

    def fold(self, weights: Array) -> tuple[Affine, Affine]:
        """Ridge and head as one map from φ to the bits: used alone, and as a term of the fusion."""
        drift = self.statistics.output_mean - self.centre

        def after_ridge(head: Affine) -> Affine:
            folded = head.weights @ weights.T
            bias = head.bias + head.weights @ drift - folded @ self.statistics.feature_mean
            return Affine.of(folded, bias)

        return after_ridge(self.alone), after_ridge(self.fused)

    def with_direct_outputs(self, gains: Sequence[float]) -> "Regression":
        """The same, with one more output for each bit. So far those have all been zero."""
        n_bits = len(self.alone.bias)
        alone, fused = (
            Affine.of(np.hstack([head.weights, gain * np.eye(n_bits)]), head.bias)
            for head, gain in zip((self.alone, self.fused), gains, strict=True)
        )
        zeros = OutputSums(np.zeros(n_bits), np.zeros((self.statistics.size, n_bits)))
        statistics = self.statistics.with_more_outputs(zeros)
        centre = np.pad(self.centre, (0, n_bits))
        return replace(self, statistics=statistics, centre=centre, alone=alone, fused=fused)

    def to_contents(self) -> Contents:
        sums = self.statistics.to_contents()
        arrays = {"centre": self.centre, **sums.arrays}
        for name, head in (("alone", self.alone), ("fused", self.fused)):
            arrays |= {f"{name}_weights": head.weights, f"{name}_bias": head.bias}
        return Contents("regression", sums.meta | {"omega": self.omega}, arrays)

    @classmethod
    def from_contents(cls, contents: Contents, features: FeatureMap, n_bits: int) -> "Regression":
        statistics = Statistics.from_contents(contents, features.size, features.has_sparse_features)
        n_outputs = len(statistics.outputs.total)
        omega = check_real("omega", contents.meta["omega"])
        centre = contents.finite("centre", np.float64, n_outputs)
        alone = read_affine(contents, "alone", n_bits, n_outputs)
        fused = read_affine(contents, "fused", n_bits, n_outputs)
        return cls(statistics, omega, centre, alone, fused)
