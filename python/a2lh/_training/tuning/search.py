"""Choosing a modality's scaling, kernel width and ridge by leave-one-out error.

The error is that of the ridge regression from φ to the labels, on a sample of the training rows.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from sklearn.utils.extmath import randomized_svd

from a2lh._base.errors import warn
from a2lh._base.threads import checkpoint, parallel_map
from a2lh._base.types import Array, Matrix
from a2lh._data.blocks import Items, LocalSource
from a2lh._encoder.feature_map import FeatureMap
from a2lh._encoder.scaling import SCALINGS, Scaling
from a2lh._training.config import FeatureConfig, ModalityConfig
from a2lh._training.linalg import squared_lengths
from a2lh._training.targets import Targets
from a2lh._training.tuning.goals import Goals
from a2lh._training.tuning.scalings import candidate_scalings

WIDTHS = tuple(round(2 ** (step / 2), 3) for step in range(-7, 3))
RIDGES = tuple(float(f"{10 ** (step / 2):.1g}") for step in range(-6, 9))

# Rows and anchors of the trial fits: small ones for the scaling, larger ones for the width.
_COARSE = (1600, 200)
_FINE = (4000, 512)
_MEAN_ROWS = 1000  # These estimate the mean and the principal directions of φ.
_COARSE_WIDTHS = (0.354, 1.0)
_FIRST_WIDTH = 0.707
_NARROWING = 2**-0.25  # More anchors than the trial had favour a narrower kernel: half a step.
_RIDGE_TOLERANCE = 0.01
_WIDTH_FOR_CONTENT = 1.6


@dataclass(frozen=True)
class Kernel:
    """One modality's feature map, with the settings that were chosen for it."""

    feature_map: FeatureMap
    width: float | None
    ridge: float  # From a trial fit. The full fit may choose again.
    directions: Array | None  # φ's leading principal directions, if step one sees only those.
    cached: Array | None = None  # φ of every row, where several fits share it.

    def features(self, block: Matrix, rows: Array) -> Array:
        """φ of a block, which holds the given rows of the training data."""
        checkpoint()
        return self.feature_map.features(block) if self.cached is None else self.cached[rows]


def choose_kernels(
    source: LocalSource,
    rows: Array,
    items: Items,
    order: Array,
    targets: Targets,
    config: FeatureConfig,
) -> dict[str, Kernel]:
    """Tune every modality. ``order`` shuffles the items, and its first ones become the anchors."""
    goals = Goals.prepare(source, replace(items, rows=rows), order, targets, config.content)
    names = [*config.modalities]
    # A lone modality's content is its own geometry, which only a wide kernel carries to new items.
    least_width = _WIDTH_FOR_CONTENT * config.content if len(names) == 1 else 0

    def choose(name: str) -> Kernel:
        given, places = config.modalities[name], order[items[order].having(name)]
        if len(places) < 2:
            raise ValueError(f"modality {name!r} is present in too few items to be learned")
        if config.content == 1 and len(names) == 1:
            given = replace(given, scaling=given.scaling or "unit")
        places = places[: tuning_rows(config.n_anchors)]
        sample, outputs = source.read_in_order(name, rows[places]), goals.of(name, places)
        if not (sample.max(axis=0) != sample.min(axis=0)).sum():
            warn(f"modality {name!r} is the same in every sampled item, so it can teach nothing")
        n_directions = None if config.content else config.n_directions
        return choose_kernel(
            sample, outputs, given, config.n_anchors, n_directions, least_width, config.content > 0
        )

    return dict(zip(names, parallel_map(choose, names, source.n_threads), strict=True))


def tuning_rows(n_anchors: int | None) -> int:
    """How many rows `choose_kernel` uses."""
    return max(_FINE[0], n_anchors or 0)


def descend(error: Callable[[int], float], start: int, size: int) -> int:
    """Walk downhill along a ladder of settings, to where neither neighbour is better."""
    for step in (-1, 1):
        here = start
        while 0 <= here + step < size and error(here + step) < error(here):
            here += step
        if here != start:
            break
    return here


def choose_ridge(
    error: Callable[[int], float], start: int, size: int, has_content: bool
) -> tuple[float, int]:
    """The least error on a ladder of ridges, and the lowest rung whose error is nearly as low.

    A ranking of new items suffers less from a light ridge than the squared error does, while the
    training items' own codes gain from it. With content, new items are what counts.
    """
    rung = descend(error, start, size)
    least = error(rung)
    while not has_content and rung > 0 and error(rung - 1) <= least * (1 + _RIDGE_TOLERANCE):
        rung -= 1
    return least, rung


def choose_kernel(
    sample: Matrix,
    targets: Array,
    given: ModalityConfig,
    n_anchors: int | None,
    n_directions: int | None = None,
    least_width: float = 0,
    has_content: bool = False,
) -> Kernel:
    """Fill in what is not ``given``. The sample is in random order."""

    def trial(
        scaled: Matrix, scaling: Scaling, size: tuple[int, int], width: float
    ) -> tuple[float, float]:
        n_trial = n_anchors and min(size[1], n_anchors, sample.shape[0] // 2)
        _, features = _centred_map(scaled[: size[0]], scaling, n_trial, width)
        ridges = RIDGES if given.ridge is None else (given.ridge,)
        return _least_error(features, targets[: size[0]], n_trial or 0, ridges, has_content)

    def coarse_error(scaling: Scaling) -> float:
        scaled = scaling.apply(sample[: _COARSE[0]])
        widths = _COARSE_WIDTHS if given.width is None and n_anchors else (given.width or 1.0,)
        return min(trial(scaled, scaling, _COARSE, width)[0] for width in widths)

    finalists = candidate_scalings(sample, (given.scaling,) if given.scaling else SCALINGS)
    if len(finalists) > 1:
        finalists = sorted(finalists, key=coarse_error)[:2]
    versions = [scaling.apply(sample) for scaling in finalists]

    @functools.cache
    def fine(finalist: int, width: float) -> tuple[float, float]:
        return trial(versions[finalist], finalists[finalist], _FINE, width)

    width = given.width or _FIRST_WIDTH
    winner = min(range(len(finalists)), key=lambda i: fine(i, width)[0]) if finalists[1:] else 0
    scaling, scaled = finalists[winner], versions[winner]
    if given.width is None and n_anchors:
        width = WIDTHS[
            descend(lambda i: fine(winner, WIDTHS[i])[0], WIDTHS.index(width), len(WIDTHS))
        ]
        if n_anchors > _FINE[1] and scaled.shape[0] > _FINE[1]:
            width = round(width * _NARROWING, 3)
        width = max(width, round(least_width, 3))
    ridge = given.ridge or fine(winner, width)[1]

    feature_map, features = _centred_map(scaled, scaling, n_anchors, width, _MEAN_ROWS)
    directions = None
    if n_directions is not None and n_directions < min(features.shape):
        directions = randomized_svd(features, n_directions, n_iter=1, random_state=0)[2].T
    return Kernel(feature_map, width if n_anchors else None, ridge, directions)


def _centred_map(
    scaled: Matrix, scaling: Scaling, n_anchors: int | None, width: float, most: int | None = None
) -> tuple[FeatureMap, Array]:
    """The map whose anchors are the first rows, and the features of the last ``most`` rows."""
    checkpoint()
    anchors, gamma, size = None, 0.0, scaled.shape[1]
    if n_anchors is not None:
        anchors = scaled[:n_anchors].copy()
        gamma = min(1 / (2 * width**2 * _mean_squared_distance(scaled, anchors)), 1e30)
        size = anchors.shape[0]
    uncentred = FeatureMap(scaling.identity(), anchors, gamma, np.zeros(size, np.float32))
    features = uncentred.features(scaled if most is None else scaled[-most:])
    mean = features.mean(axis=0, dtype=np.float64).astype(np.float32)
    features -= mean
    return FeatureMap(scaling, anchors, gamma, mean), features


def _mean_squared_distance(rows: Matrix, anchors: Matrix) -> float:
    means = [np.asarray(m.mean(axis=0, dtype=np.float64)).ravel() for m in (rows, anchors)]
    squares = sum(float(squared_lengths(m).mean(dtype=np.float64)) for m in (rows, anchors))
    distance = squares - 2 * float(means[0] @ means[1])
    return distance if distance > 0 else 1.0


def _least_error(
    features: Array, targets: Array, n_anchors: int, ridges: tuple[float, ...], has_content: bool
) -> tuple[float, float]:
    """The least leave-one-out error, and the ridge to use. One decomposition serves all ridges.

    The anchors' own rows are not judged: each keeps a feature to itself, as no new item does.
    """
    centred = targets - targets.mean(axis=0)
    eigenvalues, vectors = np.linalg.eigh((features.T @ features).astype(np.float64))
    rotated = features @ vectors.astype(np.float32)
    shrinks = (1 / (np.maximum(eigenvalues, 0) + np.array(ridges)[:, None])).astype(np.float32)
    fitted = rotated.T @ centred
    rotated, centred = rotated[n_anchors:], centred[n_anchors:]
    leverages = shrinks @ np.square(rotated).T + 1 / len(features)

    @functools.cache
    def error(i: int) -> float:
        residuals = centred - rotated @ (fitted * shrinks[i][:, None])
        return float(squared_lengths(residuals) @ np.maximum(1 - leverages[i], 1e-3) ** -2.0)

    least, chosen = choose_ridge(error, len(ridges) // 3, len(ridges), has_content)
    return least, ridges[chosen]
