"""Step two of the paper: W = Yφᵀ(φφᵀ + ωI)⁻¹, with its leave-one-out predictions."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from a2lh._base.spans import spans
from a2lh._base.threads import parallel_map
from a2lh._base.types import Array
from a2lh._data.blocks import LocalSource
from a2lh._training.features import Features
from a2lh._training.linalg import Cholesky, squared_lengths, whiten_rows
from a2lh._training.statistics import Statistics
from a2lh._training.tuning.search import RIDGES, Kernel, choose_ridge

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
class Factorisation:
    """The part of a ridge regression that does not depend on its outputs."""

    omega: float
    factor: Cholesky  # Of φφᵀ + ωI.
    leverages: Array  # Of the judged rows: hᵢ = φᵢᵀ(φφᵀ + ωI)⁻¹φᵢ + 1/n.


@dataclass(frozen=True)
class Ridge:
    """One modality's regression, and its predictions for the judged rows."""

    weights: Array  # Wᵀ, with one column per output.
    feature_mean: Array
    predictions: Predictions
    factorisation: Factorisation


def fit_ridges(
    features: Features,
    statistics: Mapping[str, Statistics],
    outputs: Array,
    known: Mapping[str, Factorisation],
) -> dict[str, Ridge]:
    """Fit every modality's ridge where the sample is. ``outputs`` is Y for the judged rows."""
    problems = {
        name: RidgeProblem(
            statistics[name],
            outputs,
            features.targets.size,
            kernel.ridge,
            features.config.modalities[name].ridge is None,
            features.ridge_seed,
            known.get(name),
        )
        for name, kernel in features.kernels.items()
    }
    return features.sample.run(_solve_all, features.judged_in_sample, features.kernels, problems)


def _solve_all(
    source: LocalSource,
    rows: Array,
    judged: Array,
    kernels: Mapping[str, Kernel],
    problems: Mapping[str, "RidgeProblem"],
) -> dict[str, Ridge]:
    def solve(name: str) -> Ridge:
        def features_of(which: Array) -> Array:
            chosen = rows[judged[which]]
            return kernels[name].features(source.read(name, chosen), chosen)

        return problems[name].solve(features_of)

    return dict(zip(problems, parallel_map(solve, [*problems], source.n_threads), strict=True))


@dataclass(frozen=True)
class RidgeProblem:
    """One modality's regression, before it is solved."""

    statistics: Statistics
    outputs: Array  # Y for the judged rows.
    n_targets: int  # The first outputs, by whose error ω is chosen.
    omega: float  # From a small trial fit.
    may_retune: bool
    seed: int
    known: Factorisation | None = None  # From another fit on the same features.

    def solve(self, features_of: Callable[[Array], Array]) -> Ridge:
        """``features_of`` gives φ for some of the judged rows."""
        statistics, known, rng = self.statistics, self.known, np.random.default_rng(self.seed)
        centred = (self.outputs - statistics.output_mean).astype(np.float32)
        mean, size = statistics.feature_mean.astype(np.float32), len(statistics.gram)
        # With many items per feature, the trial's ridge is good enough, and each leverage is so
        # small that a random sketch of it will do.
        plenty = statistics.n_items >= _PLENTY * size

        @functools.lru_cache(maxsize=3)
        def solved(omega: float) -> tuple[Cholesky, Array]:
            factor = known.factor if known else Cholesky(statistics.centred_gram(), shift=omega)
            return factor, factor.solve(statistics.centred_cross())

        @functools.lru_cache(maxsize=3)
        def whitener(omega: float) -> Callable[[Array], Array]:
            return _whitener(solved(omega)[0], rng if plenty and size > _PROBES else None)

        def predict(omega: float, features: Array, rows: Array) -> tuple[Predictions, Array]:
            """ŷ₋ᵢ = yᵢ − (yᵢ − ŷᵢ) / (1 − hᵢ), and the leverages hᵢ."""
            features, truth = features - mean, centred[rows]
            fitted = features @ solved(omega)[1].astype(np.float32)
            if known:
                leverages = known.leverages[rows]
            else:
                leverages = squared_lengths(whitener(omega)(features)) + 1 / statistics.n_items
            held_out = truth - (truth - fitted) / np.maximum(1 - leverages, 1e-3)[:, None]
            return Predictions(held_out, fitted), leverages

        omega = known.omega if known else self.omega
        if self.may_retune and not plenty and not known:
            rows = np.sort(rng.permutation(len(centred))[:_TRIAL_ROWS])
            trial = features_of(rows)

            @functools.cache
            def error(i: int) -> float:
                residuals = predict(RIDGES[i], trial, rows)[0].held_out - centred[rows]
                return float(np.square(residuals[:, : self.n_targets]).sum())

            omega = RIDGES[choose_ridge(error, RIDGES.index(omega), len(RIDGES))[1]]

        whole = Predictions(np.empty_like(centred), np.empty_like(centred))
        leverages = np.empty(len(centred), np.float32)
        for span in spans(len(centred), _BLOCK):
            block = np.arange(span.start, span.stop)
            part, leverages[span] = predict(omega, features_of(block), block)
            whole.held_out[span], whole.fitted[span] = part.held_out, part.fitted
        factor, weights = solved(omega)
        factorisation = Factorisation(omega, factor, leverages)
        return Ridge(weights, statistics.feature_mean, whole, factorisation)


def _whitener(factor: Cholesky, rng: np.random.Generator | None) -> Callable[[Array], Array]:
    """A map of the features under which a squared length is a leverage; with ``rng``, roughly."""
    if rng is None:
        return functools.partial(whiten_rows, lower=factor.lower.astype(np.float32))
    probes = rng.standard_normal((len(factor.lower), _PROBES)) / _PROBES**0.5
    sketch = solve_triangular(factor.lower, probes, lower=True, trans=1).astype(np.float32)
    return lambda features: features @ sketch
