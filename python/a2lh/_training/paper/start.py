"""The starting point, which decides the quality of the codes.

The similarity term is blind to R → AR, C → A⁻ᵀC, but sgn(RL) is not. So the start rotates the
labels until they lie near the corners of the cube, and the updates stay near that rotation.

With more classes than bits, the R-step is a power iteration towards the best approximation of S
of rank k. That keeps the k largest classes, however small their lead, and gives all the others
one code. So R is held at the rotation wherever that ranks the training items better.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import LinearOperator

from a2lh import _core
from a2lh._base.spans import spans
from a2lh._base.types import Array, Sparse
from a2lh._data.codes import pack_bits
from a2lh._training.config import SolverConfig
from a2lh._training.linalg import Cholesky, itq, sign
from a2lh._training.outputs import unit_rows
from a2lh._training.paper.moments import LabelMoments
from a2lh._training.paper.updates import CodeRule, update_label_embedding

# More items and steps give a slightly better start, and take time in proportion.
_ROTATION_ITEMS = 5000
_ROTATION_STEPS = 30
_LABEL_STEPS = 20
_BLOCK = 10_000

# Short codes depend most on their rotation, and a rotation of many classes is slow.
_MOST_TRIES = 10
_BITS_TRIED = 256
_CLASSES_TRIED = 1024
_TRIAL_QUERIES = 1000
_PERFECT = 0.999
_NOISE = 0.15  # Hash functions get bits wrong, so codes must be far apart, and not only distinct.
_CLEARLY = 0.003  # By less than this gain in mAP, the paper's own R-step is not given up.


def start_label_embedding(
    labels: Sparse, moments: LabelMoments, s: SolverConfig, rng: np.random.Generator
) -> tuple[Array, bool]:
    """R for CU = the rotated labels and B = sgn(CU), and whether it is to be held."""
    chosen = rng.choice(moments.n_items, min(moments.n_items, _ROTATION_ITEMS), replace=False)
    sample = labels[chosen]
    T = _best_rotation(sample, moments, s, rng)
    rule = CodeRule(on_factor=T / moments.D)
    LB = np.zeros((moments.n_classes, s.n_bits))
    for rows in spans(moments.n_items, _BLOCK):
        block = labels[rows]
        LB += block.T @ sign(rule.without_features(block))
    stepped = _embed(T, LB.T, moments, s)
    if s.n_bits >= moments.n_classes:
        return stepped, False
    held = _best_held_embedding(T, sample, moments)
    gain = _ranking_quality(held, sample, _NOISE) - _ranking_quality(stepped, sample, _NOISE)
    return (held, True) if gain > _CLEARLY else (stepped, False)


def _best_held_embedding(T: Array, sample: Sparse, moments: LabelMoments) -> Array:
    """The R for which RL is nearest to TF; or a random code for each class, if that is better."""
    rotated = moments.LL_factor.divide(T @ moments.LF.T)
    drawn = sign(np.random.default_rng(moments.n_items).standard_normal(rotated.shape))
    return max(
        rotated, drawn * (moments.L_total > 0), key=lambda R: _ranking_quality(R, sample, _NOISE)
    )


def _ranking_quality(R: Array, sample: Sparse, noise: float = 0) -> float:
    """The mAP among the sample's codes, when a share ``noise`` of each query's bits is wrong."""
    values = sample @ R.T
    queries = slice(_TRIAL_QUERIES)
    is_wrong = np.random.default_rng(0).random(values[queries].shape) < noise
    codes = pack_bits(values)
    query_codes = pack_bits((values[queries] > 0) ^ is_wrong)
    members = sample.T.tocsr()
    scores = _core.score_ranking(
        query_codes, codes, sample[queries], members, [len(codes)], True, 1
    )
    return float(scores[0].mean())


def start_relaxed_codes(PP: Array, PFD: Array, s: SolverConfig) -> Array:
    """CU = (PPᵀ + αI)⁻¹ (k·PS + αB), its optimum if it were free, as coefficients on F and B."""
    return Cholesky(PP, shift=s.alpha).solve(np.hstack([s.n_bits * PFD, s.alpha * np.eye(len(PP))]))


def _embed(T: Array, BL: Array, moments: LabelMoments, s: SolverConfig) -> Array:
    """One R-step, from CU = TF.

    With no more bits than classes, R must still turn towards the directions that matter most. It
    does so here, on the labels alone, where a step costs no pass over the features.
    """
    for _ in range(_LABEL_STEPS if s.n_bits <= moments.n_classes else 1):
        CUF = T @ moments.FF
        R = update_label_embedding(CUF @ T.T, CUF, BL, moments, s)
        relaxed = start_relaxed_codes(R @ moments.LL @ R.T, R @ moments.LF * moments.D, s)
        T = relaxed[:, : T.shape[1]]
    return R


def _best_rotation(
    sample: Sparse, moments: LabelMoments, s: SolverConfig, rng: np.random.Generator
) -> Array:
    """Of a few rotations, the one under whose codes the sample ranks itself best.

    ITQ finds a local optimum, and now and then a poor one, which the objective does not reveal.
    """
    n_tries = min(_MOST_TRIES, _BITS_TRIED // s.n_bits, _CLASSES_TRIED // moments.n_classes)
    if n_tries < 2:
        return _rotation(sample, moments, s.n_bits, rng)
    no_codes = np.zeros((s.n_bits, moments.n_classes))  # Their term is too small to matter here.
    tried: dict[float, Array] = {}
    for _ in range(n_tries):
        T = _rotation(sample, moments, s.n_bits, rng)
        tried.setdefault(_ranking_quality(_embed(T, no_codes, moments, s), sample), T)
        if max(tried) > _PERFECT:
            break
    return tried[max(tried)]


def _rotation(
    sample: Sparse, moments: LabelMoments, n_bits: int, rng: np.random.Generator
) -> Array:
    """A T such that TF is an ITQ rotation of the whitened labels, of unit variance."""
    mean = moments.F_total[:-1] / moments.n_items
    units = unit_rows(sample)
    second = moments.FF[:-1, :-1] / moments.n_items
    shift = 1e-6 * (second.diagonal().sum() - mean @ mean) / len(mean)
    if moments.has_many:  # Then the labels' correlations are ignored.
        deviations = np.sqrt(second.diagonal() - mean**2 + shift)[:, None]
    else:
        lower = Cholesky(second.toarray() - np.outer(mean, mean), shift=shift).lower

    def whiten(matrix: Array, trans: int = 0) -> Array:
        if moments.has_many:
            return matrix / deviations
        return solve_triangular(lower, matrix, trans, lower=True, check_finite=False)

    def times(rotation: Array) -> Array:
        directions = whiten(rotation, trans=1)
        return units @ directions - mean @ directions

    def transposed_times(corners: Array) -> Array:
        return whiten(units.T @ corners - np.outer(mean, corners.sum(axis=0)))

    # The whitened labels are dense, so they are never formed.
    whitened = LinearOperator(units.shape, times, transposed_times, times, float, transposed_times)
    directions = whiten(itq(whitened, n_bits, _ROTATION_STEPS, rng)[0], trans=1)
    variances = (directions * (second @ directions)).sum(axis=0) - (mean @ directions) ** 2
    directions /= np.sqrt(np.maximum(variances, 1e-12))
    return np.vstack([directions, -mean @ directions]).T
