"""Choosing a modality's scaling, kernel width and ridge by leave-one-out error.

The error is that of the ridge regression from φ to the labels, on a sample of the training rows.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from sklearn.utils.extmath import randomized_svd

from a2lh._base.threads import parallel_map
from a2lh._base.types import Array, Matrix
from a2lh._model.blocks import LocalSource
from a2lh._model.features import FeatureMap
from a2lh._model.scaling import SCALINGS, Scaling, candidate_scalings, squared_lengths

WIDTHS = tuple(round(2 ** (step / 2), 3) for step in range(-7, 3))
RIDGES = tuple(float(f"{10 ** (step / 2):.1g}") for step in range(-6, 9))

# Rows and anchors of the trial fits: small ones for the scaling, larger ones for the width.
_COARSE = (2000, 256)
_FINE = (5000, 640)
_COARSE_WIDTHS = (0.354, 1.0)
_MARGIN = 0.003  # Errors that differ by a smaller share count as equal.


@dataclass(frozen=True)
class Choice:
    """One modality's settings. None is still to be chosen."""

    scaling: str | None
    width: float | None
    ridge: float | None


@dataclass(frozen=True)
class Tuned:
    feature_map: FeatureMap
    choice: Choice
    directions: Array | None  # φ's leading principal directions, if step one sees only those.


def tune(
    source: LocalSource,
    rows: Array,
    targets: Array,
    choices: Mapping[str, Choice],
    n_anchors: int | None,
    n_directions: int | None,
    seed: int,
) -> dict[str, Tuned]:
    """Tune every modality. The anchors are the same random items in all; variant K has none."""
    order = np.random.default_rng(seed).permutation(len(rows))[: max(_FINE[0], n_anchors or 0)]
    ascending = np.sort(order)

    def tune_one(name: str) -> Tuned:
        sample = source.read(name, rows[ascending])[np.searchsorted(ascending, order)]
        return _tune(sample, targets[order], choices[name], n_anchors, n_directions)

    return dict(zip(choices, parallel_map(tune_one, [*choices], source.n_threads), strict=True))


def descend(error: Callable[[int], float], start: int, size: int) -> int:
    """Walk downhill along a ladder of settings, to where neither neighbour is better."""
    for step in (-1, 1):
        here = start
        while 0 <= here + step < size and error(here + step) < error(here):
            here += step
        if here != start:
            break
    return here


def _tune(
    sample: Matrix, targets: Array, given: Choice, n_anchors: int | None, n_directions: int | None
) -> Tuned:
    def trial(
        scaled: Matrix, scaling: Scaling, size: tuple[int, int], width: float
    ) -> tuple[float, float]:
        n_trial = n_anchors and min(size[1], n_anchors)
        _, features = _centred_map(scaled[: size[0]], scaling, n_trial, width)
        ridges = RIDGES if given.ridge is None else (given.ridge,)
        return _least_error(features, targets[: size[0]], ridges)

    def coarse_error(scaling: Scaling) -> float:
        scaled = scaling.apply(sample[: _COARSE[0]])
        widths = _COARSE_WIDTHS if given.width is None and n_anchors else (given.width or 1.0,)
        return min(trial(scaled, scaling, _COARSE, width)[0] for width in widths)

    candidates = candidate_scalings(sample, (given.scaling,) if given.scaling else SCALINGS)
    scaling = candidates[0]
    if len(candidates) > 1:
        errors = np.array([coarse_error(candidate) for candidate in candidates])
        scaling = candidates[np.argmax(errors <= errors.min() * (1 + _MARGIN))]

    scaled = scaling.apply(sample)
    fine = functools.cache(functools.partial(trial, scaled, scaling, _FINE))
    width = given.width or 1.0
    if given.width is None and n_anchors:
        best = descend(lambda i: fine(WIDTHS[i])[0], WIDTHS.index(0.707), len(WIDTHS))
        # More anchors than the trial had favour a narrower kernel, so that one wins a draw.
        narrower = WIDTHS[max(best - 1, 0)]
        draw = fine(narrower)[0] <= fine(WIDTHS[best])[0] * (1 + _MARGIN)
        width = narrower if draw and n_anchors > _FINE[1] else WIDTHS[best]
    ridge = given.ridge or fine(width)[1]

    feature_map, features = _centred_map(scaled, scaling, n_anchors, width, _COARSE[0])
    directions = None
    if n_directions is not None and n_directions < min(features.shape):
        directions = randomized_svd(features, n_directions, n_iter=1, random_state=0)[2].T
    return Tuned(feature_map, Choice(scaling.kind, width if n_anchors else None, ridge), directions)


def _centred_map(
    scaled: Matrix, scaling: Scaling, n_anchors: int | None, width: float, most: int | None = None
) -> tuple[FeatureMap, Array]:
    """The map whose anchors are the first rows, and the features of the last ``most`` rows."""
    anchors, gamma, size = None, 0.0, scaled.shape[1]
    if n_anchors is not None:
        anchors = scaled[:n_anchors].copy()
        gamma = min(1 / (2 * width**2 * _mean_squared_distance(scaled, anchors)), 1e30)
        size = anchors.shape[0]
    uncentred = FeatureMap(scaling, anchors, gamma, np.zeros(size, np.float32))
    features = uncentred.features_of_scaled(scaled if most is None else scaled[-most:])
    mean = features.mean(axis=0, dtype=np.float64).astype(np.float32)
    features -= mean
    return replace(uncentred, mean=mean), features


def _mean_squared_distance(rows: Matrix, anchors: Matrix) -> float:
    means = [np.asarray(m.mean(axis=0, dtype=np.float64)).ravel() for m in (rows, anchors)]
    squares = sum(float(squared_lengths(m).mean(dtype=np.float64)) for m in (rows, anchors))
    distance = squares - 2 * float(means[0] @ means[1])
    return distance if distance > 0 else 1.0


def _least_error(features: Array, targets: Array, ridges: tuple[float, ...]) -> tuple[float, float]:
    """The least leave-one-out error, and its ridge. One eigendecomposition serves all ridges."""
    centred = targets - targets.mean(axis=0)
    eigenvalues, vectors = np.linalg.eigh((features.T @ features).astype(np.float64))
    rotated = features @ vectors.astype(np.float32)
    shrinks = (1 / (np.maximum(eigenvalues, 0) + np.array(ridges)[:, None])).astype(np.float32)
    fitted = rotated.T @ centred
    leverages = shrinks @ np.square(rotated).T + 1 / len(features)

    @functools.cache
    def error(i: int) -> float:
        residuals = centred - rotated @ (fitted * shrinks[i][:, None])
        return float(squared_lengths(residuals) @ np.maximum(1 - leverages[i], 1e-3) ** -2.0)

    best = descend(error, len(ridges) // 3, len(ridges))
    return error(best), ridges[best]
