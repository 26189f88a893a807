"""The paper, transcribed literally: items are columns, and U and S are written out."""

import numpy as np
from numpy.linalg import inv, norm, svd


def sgn(x):
    return np.where(x > 0, 1.0, -1.0)


def procrustes(matrix):
    P, _, Qt = svd(matrix, full_matrices=False)
    return P @ Qt


def similarity(L):
    unit = L / np.maximum(norm(L, axis=0), 1e-300)
    return 2 * unit.T @ unit - 1


class Paper:
    def __init__(self, phi, L, R, C, settings):
        """Starts from a given R and C, as the solver does."""
        self.phi, self.L, self.S, self.R, self.C, self.s = phi, L, similarity(L), R, C, settings
        self.k, self.B = settings.n_bits, sgn(R @ L)
        P, alpha = self.P, settings.alpha
        CU = inv(P @ P.T + alpha * np.eye(self.k)) @ (self.k * P @ self.S + alpha * self.B)
        self.U = C.T @ CU
        self.mu = np.full(len(phi), 1 / len(phi))
        full = settings.full_size
        self.V = [np.eye(len(f), len(self.U)) if full else procrustes(f @ self.U.T) for f in phi]
        self.K, self.Lambda = list(self.V), [np.zeros_like(V) for V in self.V]

    @property
    def P(self):
        return self.B if self.s.variant == "M" else self.R @ self.L

    def residuals(self):
        return np.array([norm(f - V @ self.U) ** 2 for f, V in zip(self.phi, self.V, strict=True)])

    def objective(self):
        s, CU = self.s, self.C @ self.U
        total = norm(self.P.T @ CU - self.k * self.S) ** 2 + s.alpha * norm(self.B - CU) ** 2
        total += self.mu**s.zeta @ self.residuals() + s.eta * norm(self.U) ** 2
        if s.variant != "M":
            total += s.beta * norm(self.P - self.B) ** 2 + s.eta * norm(self.P) ** 2
        return total

    def step_mu(self):
        powers = self.residuals() ** (1 / (1 - self.s.zeta))
        self.mu = powers / powers.sum()

    def step_R(self):
        s, CU, L = self.s, self.C @ self.U, self.L
        if s.variant != "M":
            right = self.k * CU @ self.S.T @ L.T + s.beta * self.B @ L.T
            self.R = inv(CU @ CU.T + (s.beta + s.eta) * np.eye(self.k)) @ right @ inv(L @ L.T)

    def step_C(self):
        P, U, alpha = self.P, self.U, self.s.alpha
        right = self.k * P @ self.S @ U.T + alpha * self.B @ U.T
        self.C = inv(P @ P.T + alpha * np.eye(self.k)) @ right @ np.linalg.pinv(U @ U.T, 1e-11)

    def step_B(self):
        s, CU = self.s, self.C @ self.U
        if s.variant == "M":
            self.B = self.B.copy()
            H, Q = CU @ CU.T, self.k * CU @ self.S + s.alpha * CU
            for j in range(self.k):
                self.B[j] = sgn(Q[j] - np.delete(H[j], j) @ np.delete(self.B, j, axis=0))
        else:
            mixed = (s.alpha * CU + s.beta * self.R @ self.L) / (s.alpha + s.beta)
            self.B = mixed if s.variant == "B" else sgn(mixed)

    def step_U(self):
        s, C, P = self.s, self.C, self.P
        left = C.T @ P @ P.T @ C + s.alpha * C.T @ C + s.eta * np.eye(C.shape[1])
        right = self.k * C.T @ P @ self.S + s.alpha * C.T @ self.B
        for mu, V, f in zip(self.mu, self.V, self.phi, strict=True):
            left, right = left + mu**s.zeta * V.T @ V, right + mu**s.zeta * V.T @ f
        self.U = inv(left) @ right

    def step_V(self):
        U, penalty = self.U, self.s.penalty
        for m, f in enumerate(self.phi):
            if not self.s.full_size:
                self.V[m] = procrustes(f @ U.T)
                continue
            w, K, Lambda = self.mu[m] ** self.s.zeta, self.K[m], self.Lambda[m]
            V = procrustes(2 * w * f @ U.T - w * K @ U @ U.T + penalty * K - Lambda)
            K = procrustes(-w * V @ U @ U.T + penalty * V + Lambda)
            self.V[m], self.K[m], self.Lambda[m] = V, K, Lambda + penalty * (V - K)

    def iterate(self):
        for step in (self.step_mu, self.step_R, self.step_C, self.step_B, self.step_U, self.step_V):
            step()
        return self.objective()


def hash_function(B, phi, omega):
    return B @ phi.T @ inv(phi @ phi.T + omega * np.eye(len(phi)))
