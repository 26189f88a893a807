"""Choosing each modality's scaling, kernel width and ridge, by the leave-one-out error of trials.

A trial is a small ridge regression on a sample. It predicts the labels, and with content also the
other modalities.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from a2lh._base.errors import warn
from a2lh._base.threads import checkpoint, parallel_map
from a2lh._base.types import Array, Matrix, Sparse
from a2lh._data.blocks import Items, LocalSource
from a2lh._encoder.feature_map import SCALINGS, FeatureMap, Scaling
from a2lh._training.config import Config, ModalityConfig
from a2lh._training.linalg import root_mean_square, squared_lengths
from a2lh._training.outputs import ContentMap, Targets, are_labelled, signs_of
from a2lh._training.regression import OMEGAS, choose_omega, descend
from a2lh._training.statistics import Statistics

WIDTHS = tuple(round(2 ** (step / 2), 3) for step in range(-7, 3))

# The rows and anchors of the trials: small ones for the scaling, and larger ones for the width.
# Larger trials are more like the full fit, and take longer.
_COARSE = (1600, 200)
_FINE = (4000, 512)
_CONTENT = (2000, 32)  # The rows and the components of the content that the trials predict.
_MEAN_ROWS = 1000  # These estimate the mean and the principal directions of φ.
_COARSE_WIDTHS = (0.354, 1.0)
_FIRST_WIDTH = 0.707
_FIRST_OMEGA = 0.3
_NARROWING = 2**-0.25  # More anchors than the trial had favour a narrower kernel: half a step.
# A lone modality's content is its own geometry, which only a wide kernel carries to new items. So
# its width is at least this many times `content`, at some cost in telling its classes apart.
_WIDTH_FOR_CONTENT = 1.6
# Modalities are matched by the cosines of their content, which other scalings bend. So one must
# beat "unit" by this share of the error. A smaller lead is mostly chance.
_CLEARLY = 0.015
_SPARSE_DENSITY = 0.12  # Above this share of non-zeros, a dense product is the faster one.


@dataclass(frozen=True)
class Kernel:
    """One modality's feature map, equation (1), with the settings that were chosen for it."""

    feature_map: FeatureMap
    width: float | None = None
    omega: float = _FIRST_OMEGA  # From a trial. The full fit may choose again.
    directions: Array | None = None  # φ's leading principal directions, if step one sees no more.

    def features(self, block: Matrix) -> Matrix:
        checkpoint()
        return self.feature_map.features(block)


def choose_kernels(
    source: LocalSource, rows: Array, items: Items, order: Array, targets: Targets, config: Config
) -> dict[str, Kernel]:
    """Tune every modality. ``order`` shuffles the items, and its first ones become the anchors."""
    settings = config.features
    names = [*settings.modalities]
    shuffled = replace(items, rows=rows)[order]
    is_lone = len(names) == 1 and items.codes is None
    content_maps = {}
    if settings.content and (len(names) > 1 or (is_lone and settings.content == 1)):
        content_maps = {name: _rough_content_map(source, shuffled, name) for name in names}

    def choose(name: str) -> Kernel:
        own = shuffled[shuffled.having(name)][: max(_FINE[0], settings.n_anchors or 0)]
        if len(own) < 2:
            raise ValueError(f"modality {name!r} is present in too few items to be learned")
        given = settings.modalities[name]
        if is_lone and settings.content == 1:
            given = replace(given, scaling=given.scaling or "unit")
        sample = source.read_in_order(name, own.rows)
        if not (sample.max(axis=0) != sample.min(axis=0)).sum():
            warn(f"modality {name!r} is the same in every sampled item, so it can teach nothing")
        if own.codes is None:
            # A lone modality without labels can only be asked for its own content.
            others = {n: m for n, m in content_maps.items() if n != name} or content_maps
            outputs = _trial_outputs(source, own, targets, others, settings.content)
        else:
            outputs = signs_of(own, config.solver.n_bits)
        return _choose_kernel(sample, outputs, given, config, is_lone)

    return dict(zip(names, parallel_map(choose, names, source.n_threads), strict=True))


def _rough_content_map(source: LocalSource, shuffled: Items, name: str) -> ContentMap:
    n_rows, size = _CONTENT
    sample = source.read_in_order(name, shuffled.rows[shuffled.having(name)][:n_rows])
    [scaling] = candidate_scalings(sample, ("unit",))
    return ContentMap.learn(sample, scaling, size)


def _trial_outputs(
    source: LocalSource,
    items: Items,
    targets: Targets,
    content_maps: Mapping[str, ContentMap],
    content: float,
) -> Array:
    """The labels have the share 1 − content of the variance, and the given content the rest."""
    labels = targets.of(items.labels)
    is_labelled = are_labelled(items)
    parts = []
    if content and is_labelled.any():
        centred = (labels - labels[is_labelled].mean(axis=0)) * is_labelled[:, None]
        parts.append(centred * ((1 - content) ** 0.5 / root_mean_square(centred)))
    for name, content_map in content_maps.items():
        rows = source.read_in_order(name, items.rows[items.having(name)])
        weight = (content / len(content_maps)) ** 0.5
        parts.append(weight * items.spread(name, content_map.of(rows)))
    return np.hstack(parts or [labels], dtype=np.float32)


def _choose_kernel(
    sample: Matrix, outputs: Array, given: ModalityConfig, config: Config, is_lone: bool
) -> Kernel:
    """Fill in what is not ``given``. The sample is in random order."""
    n_anchors = config.features.n_anchors
    has_content = config.features.content > 0
    least_width = _WIDTH_FOR_CONTENT * config.features.content if is_lone else 0
    ladder = OMEGAS if given.ridge is None else (given.ridge,)
    omega = given.ridge or _FIRST_OMEGA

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
    if given.ridge is None:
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
    means = [np.asarray(m.mean(axis=0, dtype=np.float64)).ravel() for m in (rows, anchors)]
    squares = sum(float(squared_lengths(m).mean(dtype=np.float64)) for m in (rows, anchors))
    distance = squares - 2 * float(means[0] @ means[1])
    return distance if distance > 0 else 1.0


def candidate_scalings(sample: Matrix, kinds: tuple[str, ...]) -> list[Scaling]:
    """Each kind of scaling, measured on the sample."""
    n_rows, width = sample.shape
    median = _column_medians(sample)
    spread = _sparse_difference(sample, median) if sparse.issparse(sample) else sample - median
    off_median = _column_sums(spread != 0)
    is_sparse = bool(off_median.sum() < _SPARSE_DENSITY * n_rows * width)
    # Dividing by the mean size first keeps the squares below within range.
    size = float(_column_sums(abs(spread) / max(off_median.sum(), 1)).sum()) or 1.0
    spread = spread / size
    variance = _column_sums(spread * spread) / n_rows - (_column_sums(spread) / n_rows) ** 2

    scalings = []
    for kind in kinds:
        origin = median
        scale = np.full(width, 1 / size)
        if kind == "standard":
            scale *= (variance > 0) / np.sqrt(np.maximum(variance, 1e-300))
        if "root" in kind:
            # Counts are rooted from their floor. A column that is mostly one value stays sparse.
            floor = sample.min(axis=0)
            floor = floor.toarray().ravel() if sparse.issparse(floor) else floor
            origin = np.where(2 * off_median < n_rows, median, floor)
        scalings.append(Scaling(kind, origin, scale, is_sparse))
    return scalings


def _column_sums(matrix: Matrix) -> Array:
    return np.asarray(matrix.sum(axis=0)).ravel()


def _column_medians(sample: Matrix) -> Array:
    """Each is one of the column's own values, so subtracting it leaves exact zeros."""
    medians = np.zeros(sample.shape[1])
    crowded = np.flatnonzero(2 * _column_sums(sample != 0) >= sample.shape[0])
    columns = sample[:, crowded]
    columns = columns.toarray() if sparse.issparse(columns) else columns
    medians[crowded] = np.partition(columns.T, len(columns) // 2)[:, len(columns) // 2]
    return medians


def _sparse_difference(rows: Sparse, origin: Array) -> Sparse:
    origins = sparse.csr_array(origin[None])[np.zeros(rows.shape[0], int)]
    return sparse.csr_array(rows - origins)
