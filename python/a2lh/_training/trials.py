"""Held-out rows of a sample judge a modality's feature maps: its linear ones, and its RBF one."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from a2lh import _core
from a2lh._base.types import Array, Matrix, Sparse
from a2lh._data.blocks import summed
from a2lh._data.codes import pack_bits
from a2lh._data.labels import indicator
from a2lh._training.class_codes import (
    ClassRidge,
    ClassSums,
    Discriminants,
    find_discriminants,
    label_weights,
    ranks_in_class,
    rarest_classes,
    weighted,
)
from a2lh._training.ladders import climb
from a2lh._training.linalg import sign, squared_lengths
from a2lh._training.regression import OMEGAS, Ridge, lightest
from a2lh._training.statistics import Statistics

_MOST_TESTED = 2500
_TESTED_SHARE = 0.2
_FEWEST_TESTED = 20  # Fewer rows say nothing, and every map then gets the same score.
_MOST_BITS = 128
_EMPHASES = (0, 0.5, 1, 2, 4)
_FIRST_RIDGE = 0.1  # Times the mean squared length of the features.


class Verdict(NamedTuple):
    """The best that some features can do, and the settings for that."""

    score: float  # A mAP, or minus a squared error.
    omega: float
    emphasis: float = 0.0


class OutputTrial:
    """Judges by the squared error of given outputs. The last rows are tested."""

    def __init__(self, outputs: Array, ridge: float | None, prefer_light: bool) -> None:
        self._outputs = outputs
        self._ladder = OMEGAS if ridge is None else (ridge,)
        self._prefer_light = prefer_light
        n_tested = min(int(_TESTED_SHARE * len(outputs)), _MOST_TESTED)
        self.is_tested = np.arange(len(outputs)) >= len(outputs) - n_tested
        self.can_tell = n_tested >= _FEWEST_TESTED

    def judge(self, features: Matrix, start: float) -> Verdict:
        trained = np.flatnonzero(~self.is_tested)
        tested = np.flatnonzero(self.is_tested)
        statistics = summed(Statistics.of(features[trained], self._outputs[trained]))
        truth = self._outputs[tested] - statistics.output_mean

        def error(omega: float) -> float:
            predicted = Ridge(statistics, omega).predict(features[tested])
            return float(squared_lengths(predicted - truth).sum())

        first = _nearest(self._ladder, start)
        least, omega = lightest(error, first, self._ladder, self._prefer_light)
        return Verdict(-least, omega)


class ClassTrial:
    """Judges by how well a new item finds its class, when the classes follow the features.

    The tested rows have no part in their classes' codes, which would flatter a linear map.
    """

    def __init__(self, labels: Sparse, n_bits: int, ridge: float | None, n_threads: int) -> None:
        used = labels[:, np.unique(labels.indices)]
        self._labels = weighted(used, label_weights(used))
        self._n_bits = min(n_bits, _MOST_BITS)
        self._ladder = OMEGAS if ridge is None else (ridge,)
        self._n_threads = n_threads
        self.is_tested = _every_other_of_a_class(used)
        self.can_tell = self.is_tested.sum() >= _FEWEST_TESTED
        is_labelled = np.diff(labels.indptr) > 0
        self._trained = np.flatnonzero(is_labelled & ~self.is_tested)
        # A row is to find its smallest class. That is the hardest, and often implies the others.
        wanted = rarest_classes(used)[self.is_tested]
        asked = indicator(np.arange(len(wanted)), wanted, (len(wanted), used.shape[1]))
        self._relevance = asked.to_scipy(), used[self._trained].T.tocsr()

    def glance(self, features: Matrix, omega: float) -> tuple[float, Array]:
        """The score of the first settings, and the vector of each row's classes under them."""
        scores = self._scorer(features)
        score, vectors = scores(_nearest(self._ladder, omega), _EMPHASES[0])
        return score, self._labels @ vectors.astype(np.float32)

    def judge(self, features: Matrix, start: float) -> Verdict:
        scores = self._scorer(features)
        first = _nearest(self._ladder, start), _EMPHASES[0]
        settings, best = climb(lambda *own: scores(*own)[0], (self._ladder, _EMPHASES), first)
        return Verdict(best[-1], *settings)

    def _scorer(self, features: Matrix) -> Callable[[float, float], tuple[float, Array]]:
        trained = features[self._trained]
        tested = features[np.flatnonzero(self.is_tested)]
        labels = self._labels[self._trained]
        sums = summed(ClassSums.of(trained, labels))

        @functools.cache
        def fit(omega: float) -> tuple[ClassRidge, Discriminants]:
            ridge = ClassRidge(sums, labels, omega, self._n_threads)
            return ridge, find_discriminants([ridge], [1], self._n_bits, np.random.default_rng(0))

        def scores(omega: float, emphasis: float) -> tuple[float, Array]:
            ridge, discriminants = fit(omega)
            vectors = discriminants.vectors(emphasis)
            if not self.can_tell:
                return 0.0, vectors
            weights = ridge.weights_for(sign(vectors)).astype(np.float32)
            mean_output = ridge.counts.T @ sign(vectors) / len(self._trained)
            bias = (mean_output - ridge.mean @ weights).astype(np.float32)
            databases = labels @ vectors, trained @ weights + bias
            return self._precision(tested @ weights + bias, databases), vectors

        return scores

    def _precision(self, queries: Array, databases: Sequence[Array]) -> float:
        """The mAP among the training rows: with their classes' codes, and as they are encoded."""
        cutoffs = [len(self._trained)]
        ranked = [
            _core.score_ranking(
                pack_bits(queries),
                pack_bits(values),
                *self._relevance,
                cutoffs,
                True,
                self._n_threads,
            )
            for values in databases
        ]
        return float(np.mean([own[0] for own in ranked]))


def first_ridge(features: Matrix) -> float:
    """Where to start looking for the ω of a linear map, whose features may be of any size."""
    return _FIRST_RIDGE * float(squared_lengths(features).mean()) or 1.0


def _nearest(ladder: Sequence[float], omega: float) -> float:
    return min(ladder, key=lambda rung: abs(np.log(rung / omega)))


def _every_other_of_a_class(labels: Sparse) -> Array:
    """A mask of late rows, of which each leaves an earlier row of its class to be trained on."""
    is_spare = (ranks_in_class(rarest_classes(labels)) % 2 == 1) & (np.diff(labels.indptr) > 0)
    n_tested = min(int(_TESTED_SHARE * len(is_spare)), _MOST_TESTED)
    return is_spare & (np.cumsum(is_spare[::-1])[::-1] <= n_tested)
