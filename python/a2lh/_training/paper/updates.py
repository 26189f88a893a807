"""The paper's updates, one function each. A number in brackets is that of its equation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from a2lh import _core
from a2lh._base.types import Array, Sparse
from a2lh._data.codes import pack_bits, unpack_bits
from a2lh._training.config import SolverConfig
from a2lh._training.linalg import Cholesky, nearest_orthonormal, sign
from a2lh._training.paper.moments import LabelMoments, Moments


@dataclass(frozen=True)
class CodeRule:
    """A B-step, the only update that must visit the items, as a rule that any block can apply:

        B = sgn(on_factor · DF + on_labels · L + on_codes · B + on_features · φ)

    Between steps, codes are kept packed; those of variant B are real, and kept as they are.
    """

    on_factor: Array
    on_labels: Array | None = None
    on_codes: Array | None = None
    on_features: Array | None = None
    relaxed: bool = False  # No sign is taken.
    coupling: Array | None = None  # H, where tr(BᵀHB) is part of what B minimises.

    def apply(self, labels: Sparse, old: Array, features: Array) -> Array:
        """The new codes of a block. Here every matrix has one row per item."""
        values = self.without_features(labels, old)
        if self.on_features is not None:
            values += features @ self.on_features.T
        if self.coupling is not None:
            return _descend_bit_by_bit(values, self.coupling, old)
        return values if self.relaxed else sign(values)

    def without_features(self, labels: Sparse, old: Array | None = None) -> Array:
        values = _core.similarity_expand(labels, self.on_factor.T)
        if self.on_labels is not None:
            values += labels @ self.on_labels.T
        if self.on_codes is not None:
            values += old @ self.on_codes.T
        return values

    def may_change(self, labels: Sparse, stored: Array, feature_gram: Array) -> Array:
        """Which items this step may give another code. The others' features need not be read."""
        if self.relaxed or self.coupling is not None or self.on_features is None:
            return np.ones(len(stored), bool)
        # The squares of the features' term add up to this over all the items, so it bounds each.
        squares = np.einsum("ij,ij->i", self.on_features @ feature_gram, self.on_features)
        old = as_values(stored, len(self.on_factor))
        margins = old * self.without_features(labels, old)
        return (margins <= np.sqrt(np.abs(squares))).any(axis=1)

    def stored(self, codes: Array) -> Array:
        return codes if self.relaxed else pack_bits(codes)


def as_values(stored: Array, n_bits: int) -> Array:
    """The reverse of `CodeRule.stored`."""
    if stored.dtype != np.uint64:
        return stored
    return unpack_bits(stored, n_bits, signed=True).astype(np.float64)


def _descend_bit_by_bit(linear: Array, coupling: Array, codes: Array) -> Array:
    """One sweep of b_j = sgn(q_j − Σ_{l≠j} H_jl b_l), which minimises bᵀHb − 2qᵀb over bit j."""
    bits = codes.T.copy()
    others = coupling - np.diag(np.diag(coupling))
    for j in range(len(bits)):
        bits[j] = sign(linear[:, j] - others[j] @ bits)
    return bits.T.copy()


def update_modality_weights(residuals: Array, zeta: float) -> Array:
    """(12): μ_m = Δ_m^(1/(1−ζ)) / Σ Δ^(1/(1−ζ)), where Δ_m = ‖φ_m − V_m U‖². ζ = 0 gives 1/M."""
    if zeta == 0:
        return np.full(len(residuals), 1 / len(residuals))
    return softmax(np.log(np.maximum(residuals, 1e-300)) / (1 - zeta))


def update_label_embedding(
    CUUC: Array, CUF: Array, BL: Array, labels: LabelMoments, s: SolverConfig
) -> Array:
    """(15): R = (CUUᵀCᵀ + (β + η)I)⁻¹ (k·CUSLᵀ + βBLᵀ) (LLᵀ)⁻¹"""
    CUSL = (CUF * labels.D) @ labels.LF.T
    left = Cholesky(CUUC, shift=s.beta + s.eta)
    return labels.LL_factor.divide(left.solve(s.n_bits * CUSL + s.beta * BL))


def update_code_map(PP: Array, PSU: Array, BU: Array, UU: Array, s: SolverConfig) -> Array:
    """(18): C = (PPᵀ + αI)⁻¹ (k·PSUᵀ + αBUᵀ) (UUᵀ)⁻¹"""
    return Cholesky(UU).divide(Cholesky(PP, shift=s.alpha).solve(s.n_bits * PSU + s.alpha * BU))


def update_codes(CA: Array, R: Array, z: Moments, D: Array, s: SolverConfig) -> CodeRule:
    """(22): B = sgn(αCU + βRL). Variant B, (38), keeps the real (αCU + βRL) / (α + β)."""
    share = s.alpha / (s.alpha + s.beta)
    return CodeRule(
        on_factor=share * CA[:, z.F] / D,
        on_labels=(1 - share) * R,
        on_codes=share * CA[:, z.B],
        on_features=share * CA[:, z.features],
        relaxed=s.variant == "B",
    )


def update_codes_without_embedding(CA: Array, z: Moments, D: Array, s: SolverConfig) -> CodeRule:
    """Variant M, (37): B descends on tr(BᵀHB) − 2 tr(BᵀQ), with H = CUUᵀCᵀ and Q = k·CUS + αCU."""
    CUZ = z.times_ZZ(CA)
    return CodeRule(
        on_factor=s.n_bits * CUZ[:, z.F] + s.alpha * CA[:, z.F] / D,
        on_codes=s.alpha * CA[:, z.B],
        on_features=s.alpha * CA[:, z.features],
        coupling=CUZ @ CA.T,
    )


def update_common_space(
    C: Array, PP: Array, PFD: Array, bases: Sequence[Array], weights: Array, s: SolverConfig
) -> Array:
    """(25): U = (CᵀPPᵀC + αCᵀC + (Σμ_m^ζ + η)I)⁻¹ (k·CᵀPS + αCᵀB + Σμ_m^ζ V_mᵀφ_m), as its A."""
    left = Cholesky(C.T @ (PP @ C + s.alpha * C), shift=weights.sum() + s.eta)
    on_features = (weight * V.T for weight, V in zip(weights, bases, strict=True))
    return left.solve(np.hstack([s.n_bits * C.T @ PFD, s.alpha * C.T, *on_features]))


def update_basis(phiU: Array) -> Array:
    """(26): V = argmax tr(φUᵀVᵀ). With VᵀV = I, that minimises ‖φ − VU‖² exactly."""
    return nearest_orthonormal(phiU)


def update_basis_augmented(
    phiU: Array, UU: Array, K: Array, multiplier: Array, weight: float, s: SolverConfig
) -> Array:
    """(30): V = argmax tr(OVᵀ), with O = 2μ^ζ φUᵀ − μ^ζ KUUᵀ + λK − Λ."""
    return nearest_orthonormal(weight * (2 * phiU - K @ UU) + s.penalty * K - multiplier)


def update_auxiliary(
    V: Array, UU: Array, multiplier: Array, weight: float, s: SolverConfig
) -> Array:
    """(31): K = argmax tr(OKᵀ), with O = −μ^ζ VUUᵀ + λV + Λ."""
    return nearest_orthonormal(-weight * (V @ UU) + s.penalty * V + multiplier)


def update_multiplier(multiplier: Array, V: Array, K: Array, s: SolverConfig) -> Array:
    """(32): Λ = Λ + λ(V − K)"""
    return multiplier + s.penalty * (V - K)
