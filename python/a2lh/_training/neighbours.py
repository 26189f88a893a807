"""The hash function of a lone modality without labels: a linear map that keeps rows' neighbours.

There is nothing to predict, so there is no regression. The map starts as a random rotation of the
leading principal components, and held-out rows then choose a few departures from that.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from a2lh._base.threads import checkpoint
from a2lh._base.types import Array, Matrix
from a2lh._data.blocks import LocalSource
from a2lh._data.codes import pack_bits
from a2lh._data.matrices import columns_of, is_sparse
from a2lh._encoder.feature_map import Affine, FeatureMap, Scaling
from a2lh._index.index import HammingIndex
from a2lh._training.config import Config
from a2lh._training.ladders import climb
from a2lh._training.linalg import (
    nearest_orthonormal,
    principal_axes,
    root_mean_square,
    squared_lengths,
    with_length,
)
from a2lh._training.scalings import candidate_scalings, warn_if_constant

# The trial. More rows make its choice surer, and take longer. Sparse rows are cheap, and all count.
_QUERIES = 1000
_ITEMS = 10_000
_FEWEST_ROWS = 100
_SPARED_SHARE = 0.1  # If more of the rows were queries, the components are found again with them.
_NEIGHBOURS = 10
_NEAREST_SHARE = 2  # For sparse rows, the nearest alone counts this much beside all ten.
_CLEARLY = 0.001  # A departure must find this much more of them.
_MOST_SPARSE_COMPONENTS = 128
_MOST_BITS_FOR_ITQ = 256  # A longer rotation is slow to fit, and gains nothing.
_ITQ_ROWS = 8000
_NARROWEST_FOR_COSINE = 4  # Narrower rows would lose too much with their length.
_FARTHEST_ORIGIN = 1e3  # Times the rows' spread. Beyond this, float32 cannot tell their angles.


class _Shape(NamedTuple):
    """The departures from a random rotation."""

    # The weight of random hyperplanes through what the components leave out, such as rare words.
    rest: float
    is_quantised: bool  # Whether a step of ITQ turns it. More steps would hurt new kinds of item.
    # Above 0, a component is divided by this power of its variance, which uses the bits better.
    # Below 0, the lesser half of the components fade, so that their noise flips fewer bits.
    tilt: float
    # The hyperplanes meet this far from the mean, towards the origin, in units of the rows' spread.
    # Through the mean they see only a row's direction from there, and not its distance.
    lift: float


_RESTS = (0, 0.25, 0.5, 0.75, 1, 1.5, 2.5)
_LIFTS = (0, 0.25, 0.45, 0.7, 1.1, 1.6)
_TILTS = (-1, -0.5, -0.25, 0, 0.1, 0.2, 0.3)


@dataclass(frozen=True)
class NeighbourMap:
    feature_map: FeatureMap
    affine: Affine
    errors: Array  # The share of the neighbours that is missed, after each choice.


def learn_neighbour_map(
    source: LocalSource, rows: Array, config: Config, columns: Array | None, seed: int
) -> NeighbourMap:
    """``columns`` are those that occur in all the items, if the features are stored sparse."""
    [(name, given)] = config.features.modalities.items()
    rng = np.random.default_rng(seed)
    sample = source.read_in_order(name, rng.permutation(rows))
    warn_if_constant(name, sample)
    scaling = _scaling_for(sample, given.scaling, columns)
    scaled = scaling.apply(sample)
    n_queries = min(_QUERIES, len(rows) // 5) if len(rows) >= _FEWEST_ROWS else 0
    family_of = functools.partial(_Family, "unit" in scaling.kind, config.solver.n_bits, seed)
    family = family_of(scaled[n_queries:])
    shape = _Shape(rest=min(max(family.rests), 1), is_quantised=False, tilt=0, lift=0)
    errors = np.ones(1)
    if n_queries:
        tried = scaled if is_sparse(scaled) else scaled[: n_queries + _ITEMS]
        shape, errors = _choose_shape(family, shape, tried, n_queries, config.n_threads)
    if _SPARED_SHARE * len(rows) < n_queries:
        family = family_of(scaled)

    weights, bias = family.map_of(shape)
    feature_map = FeatureMap.linear(scaling, family.mean)
    bias += (feature_map.mean - family.mean) @ weights
    size = root_mean_square(feature_map.features(sample[:_QUERIES]) @ weights + bias)
    gain = config.solver.n_bits**0.5 / size
    return NeighbourMap(feature_map, Affine.of(gain * weights.T, gain * bias), errors)


def _scaling_for(sample: Matrix, kind: str | None, columns: Array | None) -> Scaling:
    """Unless one is given, rows get unit length about the origin, as their cosines have it."""
    kind = kind or ("none" if sample.shape[1] < _NARROWEST_FOR_COSINE else None)
    few = sample[:_QUERIES]
    [scaling] = candidate_scalings(sample if kind else few, (kind or "unit",), linear=True)
    if scaling.known:
        scaling = scaling.knowing(columns_of(sample) if columns is None else columns)
    offset = np.linalg.norm(scaling.origin * scaling.scale) / len(scaling.origin) ** 0.5
    if kind or offset > _FARTHEST_ORIGIN:
        return scaling
    return replace(scaling, origin=np.zeros_like(scaling.origin))


class _Family:
    """The maps of every shape, from centred rows to the values of the bits."""

    def __init__(self, is_unit: bool, n_bits: int, seed: int, scaled: Matrix) -> None:
        rng = np.random.default_rng([seed, n_bits])
        width = scaled.shape[1]
        count = min(n_bits, _MOST_SPARSE_COMPONENTS) if is_sparse(scaled) else n_bits
        self.mean = np.asarray(scaled.mean(axis=0, dtype=np.float64), np.float32)
        self._axes, self._variances = principal_axes(scaled, self.mean, count)
        self._components = scaled[-_ITQ_ROWS:] @ self._axes - self.mean @ self._axes
        count = len(self._variances)
        frame = np.linalg.qr(rng.standard_normal((n_bits, count + 1), np.float32))[0].T
        self._rotation = frame[:count]
        # Rows of unit length lie on a sphere, whose centre is off their surface. Others are lifted
        # along a further axis, if there is a bit to spare for it.
        self._further_axis = None if is_unit or count == n_bits else frame[count]
        self.n_bits = n_bits
        self.rests: tuple[float, ...] = (0,)
        if count < width and (is_sparse(scaled) or count < n_bits):
            self.rests = _RESTS
            planes = rng.standard_normal((width, n_bits), np.float32) / n_bits**0.5
            self._rest = planes - self._axes @ (self._axes.T @ planes)
        self._spread = float(np.sqrt(max(self._variances.sum(), 0)))

    def map_of(self, shape: _Shape) -> tuple[Array, Array]:
        gains = self._gains(shape.tilt)
        rotation = self._rotation
        if shape.is_quantised:
            tilted = self._components * gains
            rotation = nearest_orthonormal(tilted.T @ np.sign(tilted @ rotation))
        weights = self._axes * gains @ rotation.astype(np.float32)
        if shape.rest:
            weights += shape.rest * self._rest
        direction = self._further_axis
        if direction is None:
            direction = with_length(self.mean[None] @ self._axes, 1)[0] @ rotation
        return weights, shape.lift * self._spread * direction

    def _gains(self, tilt: float) -> Array:
        """They leave the components' total variance as it is."""
        variances = np.maximum(self._variances / max(self._variances[0], 1e-30), 1e-12)
        if tilt < 0:
            gains = (variances / (variances + np.median(variances))) ** -tilt
        else:
            gains = (variances + 0.1 * variances.mean()) ** -tilt
        return (gains * np.sqrt(variances.sum() / (variances @ gains**2))).astype(np.float32)


def _choose_shape(
    family: _Family, start: _Shape, scaled: Matrix, n_queries: int, n_threads: int
) -> tuple[_Shape, Array]:
    """The first rows ask for their nearest among the others."""
    closeness = _closeness(scaled[:n_queries], scaled[n_queries:], family.mean)
    # A rare word may tie a row to its nearest alone, and the other nine would outvote that.
    shares = {_NEIGHBOURS: 1.0, 1: _NEAREST_SHARE} if is_sparse(scaled) else {_NEIGHBOURS: 1.0}
    farthest = {depth: np.partition(closeness, -depth, axis=1)[:, [-depth]] for depth in shares}

    @functools.cache
    def unlifted(shape: _Shape) -> tuple[Array, Array]:
        checkpoint()
        weights, lift = family.map_of(shape)
        return scaled @ weights - family.mean @ weights, lift.astype(np.float32)

    def recall(*choices: float) -> float:
        """The mean of that by Hamming distance and that by weights."""
        shape = _Shape(*choices)  # type: ignore[arg-type]
        values, lift = unlifted(shape._replace(lift=1))
        values = values + np.float32(shape.lift) * lift
        codes = pack_bits(values)
        index = HammingIndex(family.n_bits)
        index.add(codes[n_queries:])
        plain = index.search(codes[:n_queries], _NEIGHBOURS, n_threads=n_threads)[1]
        weighted = index.search_weighted(
            values[:n_queries], _NEIGHBOURS, shortlist=4 * _NEIGHBOURS, n_threads=n_threads
        )[1]
        found = np.array([np.take_along_axis(closeness, ids, axis=1) for ids in (plain, weighted)])
        recalls = [(found[..., :depth] >= farthest[depth]).mean() for depth in shares]
        return float(np.average(recalls, weights=[*shares.values()]))

    turns = (False, True) if family.n_bits <= _MOST_BITS_FOR_ITQ else (False,)
    choices, recalls = climb(recall, (family.rests, turns, _TILTS, _LIFTS), start, _CLEARLY)
    return _Shape(*choices), 1 - recalls


def _closeness(queries: Matrix, items: Matrix, mean: Array) -> Array:
    """For each query, a value for each item that falls as their distance grows."""
    if is_sparse(items):
        products = (queries @ items.T).toarray()
    else:
        items = items - mean
        products = (queries - mean) @ items.T
    return 2 * products - squared_lengths(items)
