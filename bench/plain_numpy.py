"""The peer of the solver: the paper's updates at full size in plain NumPy, with S factored."""

import numpy as np
from numpy.linalg import solve, svd


def procrustes(matrix):
    left, _, right = svd(matrix)
    return left @ right


class PlainIteration:
    def __init__(self, phi, L, k=64):
        rng, q = np.random.default_rng(0), len(phi[0])
        self.phi, self.L, self.k = [f.astype(float) for f in phi], L.astype(float), k
        self.F = np.vstack([self.L / np.linalg.norm(self.L, axis=0), np.ones(L.shape[1])])
        self.D = np.append(np.full(len(L), 2.0), -1)
        self.U, self.C = np.mean(self.phi, axis=0), rng.standard_normal((k, q))
        self.B = np.sign(rng.standard_normal((k, len(L))) @ self.L)
        self.V, self.K, self.Lambda = ([np.eye(q) * scale for _ in phi] for scale in (1, 1, 0))

    def times_S(self, X):
        return (X @ self.F.T * self.D) @ self.F

    def __call__(self, alpha=1e-2, beta=10, eta=1e-3, penalty=1e-4):
        phi, L, k, U, B = self.phi, self.L, self.k, self.U, self.B
        mu = 1 / np.array([np.square(f - V @ U).sum() for f, V in zip(phi, self.V, strict=True)])
        weights, CU = (mu / mu.sum()) ** 2, self.C @ U
        R = solve(CU @ CU.T + (beta + eta) * np.eye(k), (k * self.times_S(CU) + beta * B) @ L.T)
        P = solve(L @ L.T, R.T).T @ L
        left, goal = P @ P.T + alpha * np.eye(k), k * self.times_S(P)
        C = solve(U @ U.T + 1e-9 * np.eye(len(U)), solve(left, (goal + alpha * B) @ U.T).T).T
        B = np.sign(alpha * C @ U + beta * P)
        right = C.T @ (goal + alpha * B)
        right += sum(w * V.T @ f for w, V, f in zip(weights, self.V, phi, strict=True))
        U = solve(C.T @ left @ C + (weights.sum() + eta) * np.eye(len(U)), right)
        UU = U @ U.T
        for m, (w, f) in enumerate(zip(weights, phi, strict=True)):
            V = procrustes(
                w * (2 * (f @ U.T) - self.K[m] @ UU) + penalty * self.K[m] - self.Lambda[m]
            )
            K = procrustes(-w * V @ UU + penalty * V + self.Lambda[m])
            self.V[m], self.K[m], self.Lambda[m] = V, K, self.Lambda[m] + penalty * (V - K)
        self.U, self.C, self.B = U, C, B
