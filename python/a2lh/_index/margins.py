"""The measure of how many partitions a search must read for a given recall.

A search first reads a few of the nearest partitions. It then reads each partition whose centre is
nearer than the k-th hit so far, plus a margin. cpp/partitions/margins.hpp describes the tables of
those margins.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from a2lh import _core
from a2lh._base.progress import Progress
from a2lh._base.spans import spans
from a2lh._base.types import Array, Codes
from a2lh._index.planes import PLANE_WORDS

_QUERIES_AT_ONCE = 250  # Between these, the progress bar moves.
# The measured recall must exceed the stated one by this many standard errors. Each costs about a
# tenth of the search's time, and makes it rarer that other queries fall short. For k = 1 there are
# so few misses that their standard error is itself unsure.
_STANDARD_ERRORS = np.array([2.7] + [2] * (_core.MARGINS_SHAPE[0] - 1))[:, None]
# Where the first round finds nearly everything, the measure says little of harder queries. So the
# margin is widened for as long as that adds fewer blocks than this, which cost little.
_FEWEST_BLOCKS = 8

# Neighbouring blocks are alike, so a stretch of them stands for some topics. The blocks are cut
# into this many stretches. One filter allows a stretch alone, and another all but that stretch.
_STRETCHES = 8
_FAR_QUERIES = 300
_USUAL_SHARE = 0.9  # Of the queries without a filter, whose reach counts as usual.
_UNMEASURED_HALVINGS = 3  # See `unmeasured`.


class Sample(NamedTuple):
    queries: Codes
    are_stored: bool = False


def measure(
    arrays: dict[str, Array],
    n_bits: int,
    samples: Sequence[Sample],
    n_threads: int,
    progress: Progress,
) -> dict[str, Array]:
    """The tables of a segment. Each sample must reach the recall, and the first gives the cost."""
    blank = np.zeros(_core.MARGINS_SHAPE, np.float32)
    tables = {"margins": blank, "n_blocks_read": blank} | unmeasured(blank)
    segment = _core.Partitions.of(0, n_bits, arrays | tables)
    n_blocks = len(arrays["planes"])
    far_trials = [_far_trials(samples, n_blocks, is_narrow) for is_narrow in (True, False)]
    trials = [*map(_plain_trials, samples), *far_trials]
    progress.stage("measuring the recall", sum(len(t.queries) for own in trials for t in own))
    *curves, narrow, wide = [_Curves.of(segment, own, n_threads, progress) for own in trials]

    needed = np.max([curve.steps_needed() for curve in curves], axis=0)
    free = np.min([curve.steps_for_free() for curve in curves], axis=0)
    steps = np.maximum(needed, free)
    usual = np.max([(curve.reaches < _USUAL_SHARE).sum(axis=1) for curve in curves], axis=0)

    def in_bits(own: Array) -> Array:
        return ((2 * (own + 1) / wide.recall.shape[1] - 1) * n_bits).astype(np.float32)

    return {
        "margins": in_bits(steps) - np.float32(_core.REACH_SLOPE) * in_bits(usual)[:, None],
        "n_blocks_read": np.take_along_axis(curves[0].n_blocks, steps, axis=1).astype(np.float32),
        "far_margins": in_bits(np.maximum(narrow.steps_needed(), wide.steps_needed())),
        "usual_reaches": in_bits(usual),
    }


def unmeasured(margins: Array) -> dict[str, Array]:
    """For a file before version 4. Each filtered query takes the margin of a much higher recall."""
    columns = np.arange(margins.shape[1]) + int(_UNMEASURED_HALVINGS * _core.COLUMNS_PER_HALVING)
    return {
        "far_margins": margins.take(columns, axis=1, mode="clip"),
        "usual_reaches": np.full(len(margins), -np.inf, np.float32),
    }


class _Trial(NamedTuple):
    queries: Codes
    are_stored: bool
    mask: Array | None = None  # Of the slots that are eligible.


def _plain_trials(sample: Sample) -> list[_Trial]:
    parts = spans(len(sample.queries), _QUERIES_AT_ONCE)
    return [_Trial(sample.queries[part], sample.are_stored) for part in parts]


def _far_trials(samples: Sequence[Sample], n_blocks: int, is_narrow: bool) -> list[_Trial]:
    """Only a query that a filter keeps from its own partition counts. So each counts about once."""
    stretches = np.arange(n_blocks) * _STRETCHES // n_blocks
    trials = []
    for stretch in range(_STRETCHES):
        mask = np.zeros((n_blocks, PLANE_WORDS), np.uint64)
        mask[(stretches == stretch) == is_narrow] = ~np.uint64(0)
        mask[-1] = 0  # That block may not be full.
        for queries, are_stored in samples:
            own = queries[: _FAR_QUERIES // len(samples)]
            own = own[stretch::_STRETCHES] if is_narrow else own
            trials.append(_Trial(own, are_stored, mask.ravel()))
    return trials


class _Curves(NamedTuple):
    """A row for each k, and a column for each step of the margin from -n_bits to n_bits."""

    recall: Array  # It is lowered by its standard errors.
    n_blocks: Array
    reaches: Array  # The share of the queries whose reach is at most the step.

    @classmethod
    def of(
        cls, segment: _core.Partitions, trials: list[_Trial], n_threads: int, progress: Progress
    ) -> "_Curves":
        gains = np.zeros((), np.int64)
        for trial in trials:
            gains = gains + segment.measure_gains(*trial, n_threads)
            progress.advance(len(trial.queries))
        totals = gains.cumsum(axis=1)
        n_queries = max(totals[-1, -1], 1)  # Each query that counts has a reach.
        # Each has two layers: without a stored query's near copies, and with them.
        means = (totals / n_queries).reshape(2, 4, -1, totals.shape[1])
        found, squares, n_blocks, reaches = means.swapaxes(0, 1)
        standard_error = np.sqrt(np.maximum(squares - found**2, 0) / n_queries)
        assured = (found - _STANDARD_ERRORS * standard_error).min(axis=0)
        k = 2.0 ** np.arange(len(assured))[:, None]
        return cls(assured / k, n_blocks[0], reaches[0])

    def steps_needed(self) -> Array:
        """For each k and each recall of the table, the first step from which on it is reached."""
        recalls = 1 - 0.5 ** (np.arange(_core.MARGINS_SHAPE[1]) / _core.COLUMNS_PER_HALVING)
        from_here_on = np.minimum.accumulate(self.recall[:, ::-1], axis=1)[:, ::-1]
        return np.array([np.searchsorted(row[:-1], recalls) for row in from_here_on])

    def steps_for_free(self) -> Array:
        """For each k, the last step that reads hardly more blocks than the first round does."""
        is_cheap = self.n_blocks <= self.n_blocks[:, :1] + _FEWEST_BLOCKS
        return is_cheap.sum(axis=1, keepdims=True) - 1
