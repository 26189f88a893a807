"""Step two of the paper: W = Yφᵀ(φφᵀ + ωI)⁻¹, with its leave-one-out predictions."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from a2lh._base.threads import spans
from a2lh._base.types import Array
from a2lh._model.passes import Regression
from a2lh._model.tuning import RIDGES, descend
from a2lh._solver.linalg import Cholesky, whiten_rows

_TRIAL_ROWS = 1500
_BLOCK = 2000


@dataclass(frozen=True)
class Ridge:
    omega: float
    weights: Array  # Wᵀ: one column an output.
    held_out: Array  # For each sample row, the centred outputs as predicted without that row.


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

    ``omega`` came from a small trial fit. With ``retune``, the full fit gets to move it.
    """
    centred = (outputs - regression.output_mean).astype(np.float32)
    mean = regression.feature_mean.astype(np.float32)

    @functools.lru_cache(maxsize=3)
    def solved(omega: float) -> tuple[Array, Array]:
        factor = Cholesky(regression.gram, shift=omega)
        return factor.lower.astype(np.float32), factor.solve(regression.cross)

    def held_out(omega: float, features: Array, truth: Array) -> Array:
        """ŷ₋ᵢ = yᵢ − (yᵢ − ŷᵢ) / (1 − hᵢ), with the leverage hᵢ = φᵢᵀ(φφᵀ + ωI)⁻¹φᵢ + 1/n."""
        lower, weights = solved(omega)
        features = features - mean
        residuals = truth - features @ weights.astype(np.float32)
        whitened = whiten_rows(features, lower)
        leverages = np.einsum("ij,ij->i", whitened, whitened) + 1 / regression.n_items
        return truth - residuals / np.maximum(1 - leverages, 1e-3)[:, None]

    if retune:
        rows = np.sort(rng.permutation(len(outputs))[:_TRIAL_ROWS])
        trial, truth = features_of(rows), centred[rows]

        @functools.cache
        def error(i: int) -> float:
            return float(np.square(held_out(RIDGES[i], trial, truth) - truth)[:, :n_targets].sum())

        omega = RIDGES[descend(error, RIDGES.index(omega), len(RIDGES))]

    blocks: Sequence[slice] = spans(len(outputs), _BLOCK)
    every = np.arange(len(outputs))
    predictions = [held_out(omega, features_of(every[rows]), centred[rows]) for rows in blocks]
    return Ridge(omega, solved(omega)[1], np.concatenate(predictions))
