"""The starting point, which decides the quality of the codes.

The similarity term is blind to R → AR, C → A⁻ᵀC, but sgn(RL) is not. So the start rotates the
labels until they lie near the corners of the cube, and the updates stay near that rotation.
"""

import numpy as np
from scipy.linalg import solve_triangular

from a2lh._base.threads import spans
from a2lh._base.types import Array, Sparse
from a2lh._solver.code_rule import CodeRule, sign
from a2lh._solver.linalg import Cholesky, nearest_orthonormal, random_orthonormal
from a2lh._solver.moments import LabelMoments, unit_rows
from a2lh._solver.updates import Settings, update_label_embedding

_ROTATION_ITEMS = 10_000
_ROTATION_STEPS = 30
_LABEL_STEPS = 20
_BLOCK = 10_000


def start_label_embedding(
    labels: Sparse, moments: LabelMoments, s: Settings, rng: np.random.Generator
) -> Array:
    """One R-step, from CU = the rotated labels and B = sgn(CU).

    With no more bits than classes, R must still turn towards the directions that matter most. It
    does so here, on the labels alone, where a step costs no pass over the features.
    """
    T = rotate_labels(labels, moments, s.n_bits, rng)
    rule = CodeRule(on_factor=T / moments.D)
    LB = np.zeros((moments.n_classes, s.n_bits))
    for rows in spans(moments.n_items, _BLOCK):
        block = labels[rows]
        LB += block.T @ rule.apply(block, None, None)
    for _ in range(_LABEL_STEPS if s.n_bits <= moments.n_classes else 1):
        CUF = T @ moments.FF
        R = update_label_embedding(CUF @ T.T, CUF, LB.T, moments, s)
        T = start_relaxed_codes(R @ moments.LL @ R.T, R @ moments.LF * moments.D, s)[
            :, : T.shape[1]
        ]
    return R


def start_relaxed_codes(PP: Array, PFD: Array, s: Settings) -> Array:
    """CU = (PPᵀ + αI)⁻¹ (k·PS + αB), its optimum if it were free, as coefficients on F and B."""
    return Cholesky(PP, shift=s.alpha).solve(np.hstack([s.n_bits * PFD, s.alpha * np.eye(len(PP))]))


def rotate_labels(
    labels: Sparse, moments: LabelMoments, n_bits: int, rng: np.random.Generator
) -> Array:
    """T such that TF is an ITQ rotation of the centred, whitened labels, of unit variance."""
    second = moments.FF / moments.n_items
    mean = second[-1, :-1]
    covariance = second[:-1, :-1] - np.outer(mean, mean)
    lower = Cholesky(covariance, shift=1e-6 * np.trace(covariance) / len(mean)).lower
    chosen = rng.choice(moments.n_items, min(moments.n_items, _ROTATION_ITEMS), replace=False)
    sample = unit_rows(labels[chosen])

    rotation = random_orthonormal((len(mean), n_bits), rng)
    for _ in range(_ROTATION_STEPS):
        directions = solve_triangular(lower, rotation, lower=True, trans=1, check_finite=False)
        corners = sign(sample @ directions - mean @ directions)
        pull = sample.T @ corners - np.outer(mean, corners.sum(axis=0))
        rotation = nearest_orthonormal(
            solve_triangular(lower, pull, lower=True, check_finite=False)
        )
    directions = solve_triangular(lower, rotation, lower=True, trans=1, check_finite=False)
    variances = np.einsum("ij,ij->j", directions, covariance @ directions)
    directions /= np.sqrt(np.maximum(variances, 1e-12))
    return np.vstack([directions, -mean @ directions]).T
