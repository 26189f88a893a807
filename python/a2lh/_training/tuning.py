"""Choosing the scaling, width and ridge of RBF features, by the leave-one-out error of trials.

A trial is a small ridge regression on a sample. It predicts the labels, and with content also the
other modalities.
"""

import functools
from dataclasses import dataclass

import numpy as np
from sklearn.utils.extmath import randomized_svd

from a2lh._base.threads import checkpoint
from a2lh._base.types import Array, Matrix
from a2lh._data.matrices import is_sparse
from a2lh._encoder.feature_map import SCALINGS, FeatureMap, Scaling
from a2lh._training.config import Config, ModalityConfig
from a2lh._training.ladders import descend
from a2lh._training.linalg import squared_lengths
from a2lh._training.regression import OMEGAS, choose_omega
from a2lh._training.scalings import candidate_scalings
from a2lh._training.statistics import Statistics
from a2lh._training.trials import Verdict

WIDTHS = tuple(round(2 ** (step / 2), 3) for step in range(-7, 3))

# The rows and anchors of the trials: small ones for the scaling, and larger ones for the width.
# Larger trials are more like the full fit, and take longer.
_COARSE = (1600, 200)
TUNING_ROWS = 4000
_FINE = (TUNING_ROWS, 512)
_MEAN_ROWS = 1000  # These estimate the mean and the principal directions of φ.
_COARSE_WIDTHS = (0.354, 1.0)
_FIRST_WIDTH = 0.707
FIRST_OMEGA = 0.3
_NARROWING = 2**-0.25  # More anchors than the trial had favour a narrower kernel: half a step.
# A lone modality's content is its own geometry, which only a wide kernel carries to new items. So
# its width is at least this many times `content`, at some cost in telling its classes apart.
_WIDTH_FOR_CONTENT = 1.6
# Modalities are matched by the cosines of their content, which other scalings bend. So one must
# beat "unit" by this share of the error. A smaller lead is mostly chance.
_CLEARLY = 0.015


@dataclass(frozen=True)
class Kernel:
    """One modality's feature map, equation (1), with the settings that were chosen for it."""

    feature_map: FeatureMap
    width: float | None = None
    omega: float = FIRST_OMEGA  # From a trial. The full fit may choose again.
    directions: Array | None = None  # φ's leading principal directions, if step one sees no more.
    verdict: Verdict | None = None  # Of a trial on the whole sample. Its ω is final.

    def features(self, block: Matrix) -> Matrix:
        checkpoint()
        return self.feature_map.features(block)


def tune_kernel(
    sample: Matrix, outputs: Array, given: ModalityConfig, config: Config, is_lone: bool
) -> Kernel:
    """Fill in what is not ``given``. The sample is in random order."""
    n_anchors = config.features.n_anchors
    has_content = config.features.content > 0
    least_width = _WIDTH_FOR_CONTENT * config.features.content if is_lone else 0
    ladder = OMEGAS if given.ridge is None else (given.ridge,)
    omega = given.ridge or FIRST_OMEGA

    def trial(
        scaled: Matrix, scaling: Scaling, size: tuple[int, int], width: float, light: bool = False
    ) -> float:
        """Each search for ω starts where the last one ended."""
        nonlocal omega
        n_rows, most_anchors = size
        n_used = n_anchors and min(most_anchors, n_anchors, sample.shape[0] // 2)
        features = _centred_map(scaled[:n_rows], scaling, n_used, width)[1]
        statistics = Statistics.of(features, outputs[:n_rows])
        # An anchor's own row keeps a feature to itself, as no new item does.
        tested = slice(n_used, n_rows)
        error, omega = choose_omega(
            statistics, features[tested], outputs[tested], omega, ladder, prefer_light=light
        )
        return error

    def coarse_error(scaling: Scaling) -> float:
        scaled = scaling.apply(sample[: _COARSE[0]])
        widths = _COARSE_WIDTHS if given.width is None and n_anchors else (given.width or 1.0,)
        return min(trial(scaled, scaling, _COARSE, width) for width in widths)

    finalists = candidate_scalings(sample, (given.scaling,) if given.scaling else SCALINGS)
    if n_anchors is None:  # Variant K has a dense feature for every column.
        finalists = [scaling.with_every_column() for scaling in finalists]
    if len(finalists) > 1:
        errors = {scaling.kind: coarse_error(scaling) for scaling in finalists}
        is_close = errors["unit"] <= (1 + _CLEARLY) * min(errors.values())
        if has_content and is_close and not is_lone:
            finalists = [scaling for scaling in finalists if scaling.kind == "unit"]
        finalists = sorted(finalists, key=lambda scaling: errors[scaling.kind])[:2]
    versions = [scaling.apply(sample) for scaling in finalists]

    @functools.cache
    def fine_error(finalist: int, width: float) -> float:
        return trial(versions[finalist], finalists[finalist], _FINE, width)

    width = given.width or _FIRST_WIDTH
    winner = int(len(finalists) > 1 and fine_error(1, width) < fine_error(0, width))
    scaling = finalists[winner]
    scaled = versions[winner]
    if given.width is None and n_anchors:
        rung = descend(lambda i: fine_error(winner, WIDTHS[i]), WIDTHS.index(width), len(WIDTHS))
        has_more_anchors = min(n_anchors, scaled.shape[0]) > _FINE[1]
        narrowed = WIDTHS[rung] * (_NARROWING if has_more_anchors else 1)
        width = round(max(narrowed, least_width), 3)
    is_each_an_anchor = scaled.shape[0] < (n_anchors or 0)
    if given.ridge is None and not (
        is_each_an_anchor and config.features.finds_small_ridges_afresh
    ):
        trial(scaled, scaling, _FINE, width, light=not has_content)

    feature_map, features = _centred_map(scaled, scaling, n_anchors, width, _MEAN_ROWS)
    n_directions = config.features.n_directions
    directions = None
    if n_directions is not None and n_directions < min(features.shape):
        directions = randomized_svd(features, n_directions, n_iter=1, random_state=0)[2].T
    return Kernel(feature_map, width if n_anchors else None, omega, directions)


def _centred_map(
    scaled: Matrix, scaling: Scaling, n_anchors: int | None, width: float, most: int | None = None
) -> tuple[FeatureMap, Array]:
    """The map whose anchors are the first rows, and the features of the last ``most`` rows."""
    checkpoint()
    anchors = None
    gamma = 0.0
    size = scaled.shape[1]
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
    means = [_column_means(m) for m in (rows, anchors)]
    squares = sum(float(squared_lengths(m).mean(dtype=np.float64)) for m in (rows, anchors))
    distance = squares - 2 * float(means[0] @ means[1])
    return distance if distance > 0 else 1.0


def _column_means(rows: Matrix) -> Array:
    """SciPy's own would take much of a small trial's time."""
    if is_sparse(rows):
        return np.bincount(rows.indices, rows.data, rows.shape[1]) / rows.shape[0]
    return rows.mean(axis=0, dtype=np.float64)
