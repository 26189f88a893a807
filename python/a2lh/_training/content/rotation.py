"""Heads in closed form: the labels' scores beside the shared content, rotated to bits by ITQ."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from a2lh._base.threads import checkpoint
from a2lh._base.types import Array, Sparse
from a2lh._training.codes.code_rule import sign
from a2lh._training.linalg import (
    SparseSolver,
    nearest_orthonormal,
    random_orthonormal,
    root_mean_square,
)

_SHARED_DIRECTIONS = 128
_WHITENED_DIRECTIONS = 256
_ROWS_PER_DIRECTION = 30  # With fewer, the correlations that CCA finds are largely chance.
_FEWEST_DIRECTIONS = 32
_REGULARISATION = 0.3  # Of the canonical correlations, as a share of the mean variance.
_CORRELATION_POWER = 1.5  # A direction counts as its correlation to this power.
_ROTATION_ROWS = 6000
_STEPS_PER_ROUND = 2


def rotate_to_bits(
    inputs: Sequence[Array],
    n_label_inputs: int,
    label_weight: float,
    n_bits: int,
    n_rounds: int,
    rng: np.random.Generator,
    labels: Sparse = None,
) -> tuple[list[Array], Array]:
    """A matrix from each modality's inputs to the bits, and ITQ's error after each round.

    The labels' scores keep their own length, so the content decides for an item of no known class.
    With the ``labels`` of a lone modality, the rotation is fitted to what varies within classes.
    Fitted to the classes, it would put each at a corner, where few bits tell its items apart.
    """
    contents = [x[:, n_label_inputs:] for x in inputs]
    shared = _shared_directions(contents, max(_SHARED_DIRECTIONS, n_bits))
    joins = [
        linalg.block_diag(label_weight * np.eye(n_label_inputs), w / root_mean_square(x @ w))
        for x, w in zip(contents, shared, strict=True)
    ]
    rows = rng.permutation(len(inputs[0]))[: _ROTATION_ROWS // min(len(inputs), 3)]
    joint = np.vstack([x[rows] @ join for x, join in zip(inputs, joins, strict=True)])
    axes = np.linalg.eigh(joint.T @ joint)[1][:, -n_bits:]
    reduced = joint @ axes
    if labels is not None and labels.nnz:
        own = labels[rows]
        reduced -= own @ SparseSolver(own.T @ own).solve(own.T @ reduced)
    reduced *= n_bits**0.5 / root_mean_square(reduced)

    rotation, errors = random_orthonormal((axes.shape[1], n_bits), rng), []
    for _ in range(n_rounds):
        checkpoint()
        for _ in range(_STEPS_PER_ROUND):
            rotation = nearest_orthonormal(reduced.T @ sign(reduced @ rotation))
        errors.append(np.square(np.abs(reduced @ rotation) - 1).mean())
    return [(join @ axes @ rotation).astype(np.float32) for join in joins], np.array(errors)


def _shared_directions(contents: Sequence[Array], count: int) -> list[Array]:
    """Regularised canonical correlation analysis, in Carroll's form for any number of views."""
    if len(contents) == 1:
        return [np.eye(contents[0].shape[1])]
    most = max(len(contents[0]) // _ROWS_PER_DIRECTION, _FEWEST_DIRECTIONS)
    count, whiteners = min(count, most), []
    for x in contents:
        variances, axes = np.linalg.eigh((x.T @ x).astype(np.float64) / len(x))
        floor = _REGULARISATION * variances.mean() + 1e-30
        kept = slice(-min(max(_WHITENED_DIRECTIONS, count), most), None)
        whiteners.append((axes / np.sqrt(np.maximum(variances, 0) + floor))[:, kept])
    white = np.hstack([x @ w.astype(np.float32) for x, w in zip(contents, whiteners, strict=True)])
    between = (white.T @ white).astype(np.float64) / len(white)
    edges = np.cumsum([0, *(w.shape[1] for w in whiteners)])
    for own in map(slice, edges, edges[1:]):
        between[own, own] = 0
    correlations, directions = (part[..., -count:] for part in np.linalg.eigh(between))
    weighted = directions * np.maximum(correlations, 1e-6) ** _CORRELATION_POWER
    return [w @ own for w, own in zip(whiteners, np.split(weighted, edges[1:-1]), strict=True)]
