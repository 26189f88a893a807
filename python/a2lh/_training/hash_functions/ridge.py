"""Step two of the paper: W = Yφᵀ(φφᵀ + ωI)⁻¹, with its leave-one-out predictions."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from a2lh._base.spans import spans
from a2lh._base.threads import parallel_map
from a2lh._base.types import Array
from a2lh._data.blocks import Items, LocalSource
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
    targets: Mapping[str, Array | slice],
    known: Mapping[str, Factorisation],
    summed: Array | None = None,
) -> dict[str, Ridge]:
    """Fit every modality's ridge where the sample is. ``outputs`` is Y for the judged rows.

    ``targets`` has the outputs by whose error each ridge is chosen.
    ``summed`` marks those rows that the statistics cover, if they do not cover all.
    """
    judged, problems = features.judged, {}
    for name, kernel in features.kernels.items():
        own = judged.having(name)
        problems[name] = RidgeProblem(
            statistics[name],
            outputs[own],
            targets[name],
            kernel.ridge,
            features.config.modalities[name].ridge is None,
            features.ridge_seed,
            known.get(name),
            None if summed is None else summed[own],
            features.config.content > 0,
        )
    places = Items(features.judged_in_sample, present=judged.present)
    return features.sample.run(_solve_all, places, features.kernels, problems)


def _solve_all(
    source: LocalSource,
    rows: Array,
    judged: Items,
    kernels: Mapping[str, Kernel],
    problems: Mapping[str, "RidgeProblem"],
) -> dict[str, Ridge]:
    """An item that lacks a modality gets zeros as that modality's predictions."""

    def solve(name: str) -> Ridge:
        own = rows[judged.rows[judged.having(name)]]
        ridge = problems[name].solve(
            lambda which: kernels[name].features(source.read(name, own[which]), own[which])
        )
        parts = (judged.spread(name, part) for part in vars(ridge.predictions).values())
        return replace(ridge, predictions=Predictions(*parts))

    return dict(zip(problems, parallel_map(solve, [*problems], source.n_threads), strict=True))


@dataclass(frozen=True)
class RidgeProblem:
    """One modality's regression, before it is solved."""

    statistics: Statistics
    outputs: Array  # Y for the judged rows.
    targets: Array | slice  # The outputs by whose error ω is chosen.
    omega: float  # From a small trial fit.
    may_retune: bool
    seed: int
    known: Factorisation | None = None  # From another fit on the same features.
    summed: Array | None = None  # The judged rows that are in the statistics, if not all are.
    has_content: bool = False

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
            if self.summed is not None:
                held_out = np.where(self.summed[rows, None], held_out, fitted)
            return Predictions(held_out, fitted), leverages

        omega = known.omega if known else self.omega
        if self.may_retune and not plenty and not known:
            rows = rng.permutation(len(centred))
            rows = np.sort((rows if self.summed is None else rows[self.summed[rows]])[:_TRIAL_ROWS])
            trial = features_of(rows)

            @functools.cache
            def error(i: int) -> float:
                residuals = predict(RIDGES[i], trial, rows)[0].held_out - centred[rows]
                return float(np.square(residuals[:, self.targets]).sum())

            omega = RIDGES[
                choose_ridge(error, RIDGES.index(omega), len(RIDGES), self.has_content)[1]
            ]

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
