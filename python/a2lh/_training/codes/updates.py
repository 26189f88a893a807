"""The paper's updates, one function each."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from a2lh._base.types import Array
from a2lh._training.codes.code_rule import CodeRule
from a2lh._training.codes.moments import LabelMoments, Moments
from a2lh._training.config import SolverConfig
from a2lh._training.linalg import Cholesky, nearest_orthonormal


def update_modality_weights(residuals: Array, zeta: float) -> Array:
    """μ_m = Δ_m^(1/(1−ζ)) / Σ Δ^(1/(1−ζ)), where Δ_m = ‖φ_m − V_m U‖². ζ = 0 weighs nothing."""
    if zeta == 0:
        return np.full(len(residuals), 1 / len(residuals))
    return softmax(np.log(np.maximum(residuals, 1e-300)) / (1 - zeta))


def update_label_embedding(
    CUUC: Array, CUF: Array, BL: Array, labels: LabelMoments, s: SolverConfig
) -> Array:
    """R = (CUUᵀCᵀ + (β + η)I)⁻¹ (k·CUSLᵀ + βBLᵀ) (LLᵀ)⁻¹"""
    CUSL = (CUF * labels.D) @ labels.LF.T
    left = Cholesky(CUUC, shift=s.beta + s.eta)
    return labels.LL_factor.divide(left.solve(s.n_bits * CUSL + s.beta * BL))


def update_code_map(PP: Array, PSU: Array, BU: Array, UU: Array, s: SolverConfig) -> Array:
    """C = (PPᵀ + αI)⁻¹ (k·PSUᵀ + αBUᵀ) (UUᵀ)⁻¹"""
    return Cholesky(UU).divide(Cholesky(PP, shift=s.alpha).solve(s.n_bits * PSU + s.alpha * BU))


def update_codes(CA: Array, R: Array, z: Moments, D: Array, s: SolverConfig) -> CodeRule:
    """B = sgn(αCU + βRL). Variant B keeps the real minimiser, (αCU + βRL) / (α + β)."""
    share = s.alpha / (s.alpha + s.beta)
    return CodeRule(
        on_factor=share * CA[:, z.F] / D,
        on_labels=(1 - share) * R,
        on_codes=share * CA[:, z.B],
        on_features=share * CA[:, z.features],
        relaxed=s.variant == "B",
    )


def update_codes_without_embedding(CA: Array, z: Moments, D: Array, s: SolverConfig) -> CodeRule:
    """Variant M: B descends on tr(BᵀHB) − 2 tr(BᵀQ), with H = CUUᵀCᵀ and Q = k·CUS + αCU."""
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
    """U = (CᵀPPᵀC + αCᵀC + (Σμ_m^ζ + η)I)⁻¹ (k·CᵀPS + αCᵀB + Σμ_m^ζ V_mᵀφ_m), as A in U = AZ."""
    left = Cholesky(C.T @ (PP @ C + s.alpha * C), shift=weights.sum() + s.eta)
    on_features = (weight * V.T for weight, V in zip(weights, bases, strict=True))
    return left.solve(np.hstack([s.n_bits * C.T @ PFD, s.alpha * C.T, *on_features]))


def update_basis(phiU: Array) -> Array:
    """V = argmax tr(φUᵀVᵀ). With VᵀV = I, that minimises ‖φ − VU‖² exactly."""
    return nearest_orthonormal(phiU)


def update_basis_augmented(
    phiU: Array, UU: Array, K: Array, multiplier: Array, weight: float, s: SolverConfig
) -> Array:
    """V = argmax tr(OVᵀ), with O = 2μ^ζ φUᵀ − μ^ζ KUUᵀ + λK − Λ."""
    return nearest_orthonormal(weight * (2 * phiU - K @ UU) + s.penalty * K - multiplier)


def update_auxiliary(
    V: Array, UU: Array, multiplier: Array, weight: float, s: SolverConfig
) -> Array:
    """K = argmax tr(OKᵀ), with O = −μ^ζ VUUᵀ + λV + Λ."""
    return nearest_orthonormal(-weight * (V @ UU) + s.penalty * V + multiplier)


def update_multiplier(multiplier: Array, V: Array, K: Array, s: SolverConfig) -> Array:
    """Λ = Λ + λ(V − K)"""
    return multiplier + s.penalty * (V - K)
