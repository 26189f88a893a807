"""Algorithm 1: the order of the updates, and when to stop."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from a2lh import _core
from a2lh._base.threads import parallel_map
from a2lh._base.types import Array, Sparse
from a2lh._solver import updates
from a2lh._solver.code_rule import CodeRule
from a2lh._solver.linalg import product, random_orthonormal
from a2lh._solver.moments import CodeMoments, FeatureMoments, LabelMoments, Moments
from a2lh._solver.start import start_label_embedding, start_relaxed_codes
from a2lh._solver.updates import Settings

# B has settled once a step flips less than this many times `tol` of its bits.
_SETTLED = 20


@dataclass(frozen=True)
class Solution:
    label_embedding: Array  # sgn(label_embedding · L) is the code that a label vector gets.
    modality_weights: Array
    objective: Array


Steps = Generator[CodeRule, tuple[FeatureMoments, CodeMoments], Solution]


def solve(
    labels: Sparse, moments: LabelMoments, s: Settings, rng: np.random.Generator, n_threads: int
) -> Steps:
    """Run step one. Each B-step is yielded, to be applied to the items and answered with moments.

    So the solver never sees where the items are, and several solvers can share one pass over them.
    A B-step is a whole pass, so once B has settled it is held, and the other updates go on.
    """
    R = start_label_embedding(labels, moments, s, rng)
    first = CodeRule(on_factor=np.zeros((s.n_bits, moments.n_classes + 1)), on_labels=R)
    features, codes = yield first
    state = State(moments, features, codes, R, s, rng, n_threads)

    embedding, settled, objective = R, False, []
    for _ in range(s.max_iter):
        state.step_weights()
        state.step_label_embedding()
        state.step_code_map()
        if not settled:
            _, codes = yield state.code_rule()
            state.take_codes(codes)
            embedding, settled = state.R, codes.flipped < _SETTLED * s.tol
        state.step_common_space()
        state.step_bases()
        objective.append(state.objective())
        if len(objective) > 1 and abs(objective[-2] - objective[-1]) < s.tol * objective[-1]:
            break
    if s.variant == "M":
        embedding = moments.LL_factor.divide(codes.L.T)
    return Solution(embedding, state.mu, np.array(objective))


class State:
    """The variables, with U held as A in U = AZ."""

    def __init__(
        self,
        labels: LabelMoments,
        features: FeatureMoments,
        codes: CodeMoments,
        R: Array,
        settings: Settings,
        rng: np.random.Generator,
        n_threads: int,
    ) -> None:
        self.labels, self.features, self.s, self.n_threads = labels, features, settings, n_threads
        self.R = R
        self.take_codes(codes)
        rank = min(features.sizes) if settings.full_size else min(settings.n_bits, *features.sizes)
        self.C = random_orthonormal((settings.n_bits, rank), rng)
        PP, PZ = self._label_side()
        CA = start_relaxed_codes(PP, PZ[:, self.z.F] * labels.D, settings)
        CA = np.pad(CA, ((0, 0), (0, sum(features.sizes))))
        CUZ = CA @ self.z.ZZ
        self.A, self.UZ, self.UU = self.C.T @ CA, self.C.T @ CUZ, self.C.T @ (CUZ @ CA.T) @ self.C

        self.mu = np.full(len(features.sizes), 1 / len(features.sizes))
        # At full size this U has a rank of only k, which leaves most of V to choose: φ's own axes.
        self.V = [
            np.eye(size, rank) if settings.full_size else updates.update_basis(self._phiU(m))
            for m, size in enumerate(features.sizes)
        ]
        self.K = list(self.V)
        self.multipliers = [np.zeros_like(V) for V in self.V]

    def take_codes(self, codes: CodeMoments) -> None:
        self.z = Moments(self.labels, self.features, codes)

    def step_weights(self) -> None:
        self.mu = updates.update_modality_weights(self._residuals(), self.s.zeta)

    def step_label_embedding(self) -> None:
        if self.s.variant != "M":
            C, z = self.C, self.z
            CUUC, CUF = C @ self.UU @ C.T, C @ self.UZ[:, z.F]
            self.R = updates.update_label_embedding(CUUC, CUF, z.LZ[:, z.B].T, self.labels, self.s)

    def step_code_map(self) -> None:
        z, (PP, PZ) = self.z, self._label_side()
        PSU = (PZ[:, z.F] * self.labels.D) @ self.UZ[:, z.F].T
        self.C = updates.update_code_map(PP, PSU, self.UZ[:, z.B].T, self.UU, self.s)

    def code_rule(self) -> CodeRule:
        CA, D = self.C @ self.A, self.labels.D
        if self.s.variant == "M":
            return updates.update_codes_without_embedding(CA, self.z, D, self.s)
        return updates.update_codes(CA, self.R, self.z, D, self.s)

    def step_common_space(self) -> None:
        PP, PZ = self._label_side()
        PFD, weights = PZ[:, self.z.F] * self.labels.D, self.mu**self.s.zeta
        self.A = updates.update_common_space(self.C, PP, PFD, self.V, weights, self.s)
        self.UZ = product(self.A, self.z.ZZ, self.n_threads)
        self.UU = product(self.UZ, self.A.T, self.n_threads)

    def step_bases(self) -> None:
        if self.s.full_size:
            steps = parallel_map(self._augmented_steps, range(len(self.V)), self.n_threads)
            self.V, self.K, self.multipliers = map(list, zip(*steps, strict=True))
        else:
            self.V = [updates.update_basis(self._phiU(m)) for m in range(len(self.V))]

    def objective(self) -> float:
        """‖PᵀCU − kS‖² + α‖B − CU‖² + β‖RL − B‖² + Σμ_m^ζ Δ_m + η(‖RL‖² + ‖U‖²)"""
        s, z, (PP, PZ) = self.s, self.z, self._label_side()
        CUZ, CUUC, BB = self.C @ self.UZ, self.C @ self.UU @ self.C.T, z.ZZ[z.B, z.B]
        norm = self.labels.similarity_squared_norm
        total = _core.similarity_loss(PP, PZ[:, z.F].T, CUUC, CUZ[:, z.F].T, norm)
        total += s.alpha * np.trace(BB - 2 * CUZ[:, z.B] + CUUC)
        total += self.mu**s.zeta @ self._residuals() + s.eta * np.trace(self.UU)
        if s.variant != "M":
            total += s.beta * np.trace(PP - 2 * PZ[:, z.B] + BB) + s.eta * np.trace(PP)
        return float(total)

    def _augmented_steps(self, m: int) -> tuple[Array, Array, Array]:
        weight, multiplier, UU = self.mu[m] ** self.s.zeta, self.multipliers[m], self.UU
        V = updates.update_basis_augmented(self._phiU(m), UU, self.K[m], multiplier, weight, self.s)
        K = updates.update_auxiliary(V, UU, multiplier, weight, self.s)
        return V, K, updates.update_multiplier(multiplier, V, K, self.s)

    def _label_side(self) -> tuple[Array, Array]:
        """PPᵀ and PZᵀ."""
        if self.s.variant == "M":
            return self.z.ZZ[self.z.B, self.z.B], self.z.ZZ[self.z.B]
        return self.R @ self.labels.LL @ self.R.T, self.R @ self.z.LZ

    def _phiU(self, m: int) -> Array:
        return self.UZ[:, self.z.modalities[m]].T

    def _residuals(self) -> Array:
        """Δ_m = ‖φ_m‖² − 2 tr(φ_m UᵀV_mᵀ) + ‖U‖²"""
        shared = np.array([np.einsum("ij,ij->", self._phiU(m), V) for m, V in enumerate(self.V)])
        return self.features.squared_norms - 2 * shared + np.trace(self.UU)
