"""Algorithm 1: the order of the updates, and when to stop."""

from dataclasses import dataclass

import numpy as np

from a2lh import _core
from a2lh._base.progress import Progress
from a2lh._base.threads import parallel_map
from a2lh._base.types import Array, Codes
from a2lh._data.codes import pack_bits
from a2lh._training.config import SolverConfig
from a2lh._training.features import Features
from a2lh._training.linalg import product, random_orthonormal
from a2lh._training.paper import updates
from a2lh._training.paper.moments import CodeMoments, FeatureMoments, LabelMoments, Moments
from a2lh._training.paper.passes import first_pass, step_codes
from a2lh._training.paper.start import start_label_embedding, start_relaxed_codes
from a2lh._training.paper.updates import CodeRule
from a2lh._training.statistics import Statistics

# B has settled once a step flips less than this many times `tol` of its bits.
_SETTLED = 20


@dataclass(frozen=True)
class Solution:
    """The result of step one."""

    codes: Codes
    statistics: dict[
        str, Statistics
    ]  # Of each modality, with the targets and the codes as outputs.
    label_embedding: Array  # sgn(label_embedding · L) is the code that a label vector gets.
    modality_weights: Array
    objective: Array


def learn_codes(features: Features, progress: Progress) -> Solution:
    """Run step one. Once B has settled, the other variables go on alone."""
    s = features.config.solver
    rng = np.random.default_rng(features.seeds.codes)
    labels = LabelMoments(features.items.labels)
    R, is_held = start_label_embedding(features.items.labels, labels, s, rng)
    start = CodeRule(np.zeros((s.n_bits, labels.n_classes + 1)), on_labels=R)  # B = sgn(RL)
    total = first_pass(features, start, progress)
    codes = np.concatenate(total.parts)
    sums = total.sums["codes"]
    moments = total.sums["features"].moments(features, labels)
    state = State(labels, moments, sums.moments(moments.mean), R, s, rng, features.config.n_threads)

    is_settled = is_held
    objective = []
    for number in range(2, s.max_iter + 2):
        state.step_weights()
        if not is_held:
            state.step_label_embedding()
        state.step_code_map()
        if not is_settled:
            rule = state.code_rule()
            codes, sums, n_flipped = step_codes(
                features, rule, moments, codes, sums, progress, number
            )
            state.take_codes(sums.moments(moments.mean))
            R = state.R
            is_settled = n_flipped < _SETTLED * s.tol * len(codes) * s.n_bits
        state.step_common_space()
        state.step_bases()
        objective.append(state.objective())
        if len(objective) > 1 and abs(objective[-2] - objective[-1]) < s.tol * objective[-1]:
            break

    if s.variant == "M" and not is_held:
        R = labels.LL_factor.divide(sums.products.L.T)
    packed = codes if codes.dtype == np.uint64 else pack_bits(codes)
    of_targets = total.sums["features"].statistics
    statistics = {
        name: own.with_more_outputs(sums.outputs[name]) for name, own in of_targets.items()
    }
    return Solution(packed, statistics, R, state.mu, np.array(objective))


class State:
    """The variables, with U held as A in U = AZ."""

    def __init__(
        self,
        labels: LabelMoments,
        features: FeatureMoments,
        codes: CodeMoments,
        R: Array,
        settings: SolverConfig,
        rng: np.random.Generator,
        n_threads: int,
    ) -> None:
        self.labels = labels
        self.features = features
        self.s = settings
        self.n_threads = n_threads
        self.R = R
        self.take_codes(codes)
        rank = min(features.sizes) if settings.full_size else min(settings.n_bits, *features.sizes)
        self.C = random_orthonormal((settings.n_bits, rank), rng)
        PP, PZ = self._label_side()
        CA = start_relaxed_codes(PP, PZ[:, self.z.F] * labels.D, settings)
        CA = np.pad(CA, ((0, 0), (0, sum(features.sizes))))
        CUZ = self.z.times_ZZ(CA)
        self.A = self.C.T @ CA
        self.UZ = self.C.T @ CUZ
        self.UU = self.C.T @ (CUZ @ CA.T) @ self.C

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
            CUUC = self.C @ self.UU @ self.C.T
            CUF = self.C @ self.UZ[:, self.z.F]
            self.R = updates.update_label_embedding(CUUC, CUF, self.z.BL, self.labels, self.s)

    def step_code_map(self) -> None:
        z = self.z
        PP, PZ = self._label_side()
        PSU = (PZ[:, z.F] * self.labels.D) @ self.UZ[:, z.F].T
        self.C = updates.update_code_map(PP, PSU, self.UZ[:, z.B].T, self.UU, self.s)

    def code_rule(self) -> CodeRule:
        CA = self.C @ self.A
        D = self.labels.D
        if self.s.variant == "M":
            return updates.update_codes_without_embedding(CA, self.z, D, self.s)
        return updates.update_codes(CA, self.R, self.z, D, self.s)

    def step_common_space(self) -> None:
        PP, PZ = self._label_side()
        PFD = PZ[:, self.z.F] * self.labels.D
        weights = self.mu**self.s.zeta
        self.A = updates.update_common_space(self.C, PP, PFD, self.V, weights, self.s)
        self.UZ = self.z.times_ZZ(self.A, self.n_threads)
        self.UU = product(self.UZ, self.A.T, self.n_threads)

    def step_bases(self) -> None:
        if self.s.full_size:
            steps = parallel_map(self._augmented_steps, range(len(self.V)), self.n_threads)
            self.V, self.K, self.multipliers = map(list, zip(*steps, strict=True))
        else:
            self.V = [updates.update_basis(self._phiU(m)) for m in range(len(self.V))]

    def objective(self) -> float:
        """Equation (9): ‖PᵀCU − kS‖² + α‖B − CU‖² + β‖RL − B‖² + Σμ_m^ζ Δ_m + η(‖RL‖² + ‖U‖²)"""
        s = self.s
        z = self.z
        PP, PZ = self._label_side()
        CUZ = self.C @ self.UZ
        CUUC = self.C @ self.UU @ self.C.T
        BB = z.BZ[:, z.B]
        norm = self.labels.similarity_squared_norm
        total = _core.similarity_loss(PP, PZ[:, z.F].T, CUUC, CUZ[:, z.F].T, norm)
        total += s.alpha * np.trace(BB - 2 * CUZ[:, z.B] + CUUC)
        total += self.mu**s.zeta @ self._residuals() + s.eta * np.trace(self.UU)
        if s.variant != "M":
            total += s.beta * np.trace(PP - 2 * PZ[:, z.B] + BB) + s.eta * np.trace(PP)
        return float(total)

    def _augmented_steps(self, m: int) -> tuple[Array, Array, Array]:
        weight = self.mu[m] ** self.s.zeta
        multiplier = self.multipliers[m]
        UU = self.UU
        V = updates.update_basis_augmented(self._phiU(m), UU, self.K[m], multiplier, weight, self.s)
        K = updates.update_auxiliary(V, UU, multiplier, weight, self.s)
        return V, K, updates.update_multiplier(multiplier, V, K, self.s)

    def _label_side(self) -> tuple[Array, Array]:
        """PPᵀ and PZᵀ."""
        if self.s.variant == "M":
            return self.z.BZ[:, self.z.B], self.z.BZ
        return self.R @ self.labels.LL @ self.R.T, self.z.times_LZ(self.R)

    def _phiU(self, m: int) -> Array:
        return self.UZ[:, self.z.modalities[m]].T

    def _residuals(self) -> Array:
        """Δ_m = ‖φ_m‖² − 2 tr(φ_m UᵀV_mᵀ) + ‖U‖²"""
        shared = np.array([np.einsum("ij,ij->", self._phiU(m), V) for m, V in enumerate(self.V)])
        return self.features.squared_norms - 2 * shared + np.trace(self.UU)
