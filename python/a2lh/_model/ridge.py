"""Step two of the paper: W = Yφᵀ(φφᵀ + ωI)⁻¹, with its leave-one-out predictions."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from a2lh._base.threads import spans
from a2lh._base.types import Array
from a2lh._model.passes import Regression
from a2lh._model.tuning import RIDGES, choose_ridge
from a2lh._solver.linalg import Cholesky, whiten_rows

_TRIAL_ROWS = 1500
_BLOCK = 2000
_PLENTY = 4
_PROBES = 384


@dataclass(frozen=True)
class Predictions:
    """A ridge's centred outputs for some training rows."""

    held_out: Array  # Each predicted without its row, so they err as those of new items do.
    fitted: Array  # As they are when the training items themselves are encoded.

    def __getitem__(self, which: Any) -> "Predictions":
        return Predictions(self.held_out[which], self.fitted[which])


@dataclass(frozen=True)
class Ridge:
    omega: float
    weights: Array  # Wᵀ: one column an output.
    sample: Predictions


def fit_ridge(
    regression: Regression,
    features_of: Callable[[Array], Array],
    outputs: Array,
    n_targets: int,
    omega: float,
    *,
    retune: bool,
    rng: np.random.Generator,
) -> Ridge:
    """``features_of`` gives φ for sample rows, whose Y is ``outputs``.

    ``omega`` came from a small trial fit. With ``retune``, the full fit may move it.
    """
    centred = (outputs - regression.output_mean).astype(np.float32)
    mean, size = regression.feature_mean.astype(np.float32), len(regression.gram)
    # With many items a feature, the trial's ridge is good enough, and each leverage is so small
    # that a random sketch of it will do.
    plenty = regression.n_items >= _PLENTY * size

    @functools.lru_cache(maxsize=3)
    def solved(omega: float) -> tuple[Array, Callable[[Array], Array]]:
        """W, and a map of the features under which a squared length is a leverage."""
        factor = Cholesky(regression.gram, shift=omega)
        weights = factor.solve(regression.cross)
        if plenty and size > _PROBES:
            probes = rng.standard_normal((size, _PROBES)) / _PROBES**0.5
            sketch = solve_triangular(factor.lower, probes, lower=True, trans=1).astype(np.float32)
            return weights, lambda features: features @ sketch
        return weights, functools.partial(whiten_rows, lower=factor.lower.astype(np.float32))

    def predict(omega: float, features: Array, truth: Array) -> Predictions:
        """ŷ₋ᵢ = yᵢ − (yᵢ − ŷᵢ) / (1 − hᵢ), with the leverage hᵢ = φᵢᵀ(φφᵀ + ωI)⁻¹φᵢ + 1/n."""
        weights, whiten = solved(omega)
        features = features - mean
        fitted = features @ weights.astype(np.float32)
        whitened = whiten(features)
        leverages = np.einsum("ij,ij->i", whitened, whitened) + 1 / regression.n_items
        held_out = truth - (truth - fitted) / np.maximum(1 - leverages, 1e-3)[:, None]
        return Predictions(held_out, fitted)

    if retune and not plenty:
        rows = np.sort(rng.permutation(len(outputs))[:_TRIAL_ROWS])
        trial, truth = features_of(rows), centred[rows]

        @functools.cache
        def error(i: int) -> float:
            residuals = predict(RIDGES[i], trial, truth).held_out - truth
            return float(np.square(residuals[:, :n_targets]).sum())

        omega = RIDGES[choose_ridge(error, RIDGES.index(omega), len(RIDGES))[1]]

    sample = Predictions(np.empty_like(centred), np.empty_like(centred))
    for span in spans(len(outputs), _BLOCK):
        part = predict(omega, features_of(np.arange(span.start, span.stop)), centred[span])
        sample.held_out[span], sample.fitted[span] = part.held_out, part.fitted
    return Ridge(omega, solved(omega)[0], sample)
