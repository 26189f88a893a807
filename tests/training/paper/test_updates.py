"""Each update against the literal paper, and against its own subproblem."""

import copy

import numpy as np
import pytest
from scipy import sparse

from a2lh import A2LH, unpack_bits
from a2lh._training.config import SolverConfig
from a2lh._training.paper import solver
from a2lh._training.paper.moments import CodeMoments, FeatureMoments, LabelMoments, Products
from a2lh._training.paper.updates import CodeRule, update_modality_weights
from tests.samples import make_items
from tests.training.paper.oracle import Paper, hash_function, procrustes, sgn

N, K = 80, 5


class Pair:
    """The solver and the oracle on one problem. The weights make every term count."""

    def __init__(self, full_size, variant):
        rng = np.random.default_rng(0)
        self.s = SolverConfig(K, 3.0, 20.0, 0.5, 3.0, 0.2, full_size, variant, max_iter=3, tol=0)
        L = make_items(N, 8)[1].T.astype(float)
        phi = [scale * rng.standard_normal((9, N)) for scale in (3, 7)]
        phi = [f - f.mean(axis=1, keepdims=True) for f in phi]
        self.labels, self.features = sparse.csr_array(L.T), np.vstack(phi)
        self.F = np.vstack([L / np.linalg.norm(L, axis=0), np.ones(N)])
        stacked, norms = self.features, np.array([np.square(f).sum() for f in phi])
        moments = FeatureMoments(
            stacked @ stacked.T, self.F @ stacked.T, L @ stacked.T, 0, (9, 9), norms
        )
        R = rng.standard_normal((K, 8))
        self.B = sgn(R @ L)
        self.ours = solver.State(
            LabelMoments(self.labels), moments, self.code_moments(), R, self.s, rng, 1
        )
        self.paper = Paper(phi, L, R, self.ours.C, self.s)

    def code_moments(self):
        sums = Products.of(self.labels, self.B.T.copy())
        return CodeMoments(sums.gram, sums.F, sums.L, self.features @ self.B.T)

    def step_codes(self):
        self.B = self.ours.code_rule().apply(self.labels, self.B.T, self.features.T).T
        self.ours.take_codes(self.code_moments())

    def steps(self):
        ours, paper = self.ours, self.paper
        yield "mu", ours.step_weights, paper.step_mu, lambda: ours.mu
        yield "R", ours.step_label_embedding, paper.step_R, lambda: ours.R
        yield "C", ours.step_code_map, paper.step_C, lambda: ours.C
        yield "B", self.step_codes, paper.step_B, lambda: self.B
        yield (
            "U",
            ours.step_common_space,
            paper.step_U,
            lambda: ours.A @ np.vstack([self.F, self.B, self.features]),
        )
        yield "V", ours.step_bases, paper.step_V, lambda: ours.V


@pytest.mark.parametrize("variant", [None, "M", "B"])
@pytest.mark.parametrize("full_size", [False, True])
def test_each_update_matches_the_paper(full_size, variant):
    pair = Pair(full_size, variant)
    for _ in range(3):
        for name, ours, papers, value in pair.steps():
            ours()
            papers()
            if name == "C":  # At first U has a rank of only k, and C is free outside its range.
                np.testing.assert_allclose(
                    value() @ pair.paper.U, pair.paper.C @ pair.paper.U, atol=1e-6
                )
                pair.paper.C = value()
            else:
                np.testing.assert_allclose(
                    value(), getattr(pair.paper, name), atol=1e-5, err_msg=name
                )
        np.testing.assert_allclose(pair.ours.K, pair.paper.K, atol=1e-5)
        np.testing.assert_allclose(pair.ours.multipliers, pair.paper.Lambda, atol=1e-5)
        assert pair.ours.objective() == pytest.approx(pair.paper.objective(), rel=1e-8)


def nudged(name, value, variant, rng):
    """A feasible point nearby."""
    if name == "V":
        return [procrustes(V + 1e-3 * rng.standard_normal(V.shape)) for V in value]
    if name == "B" and variant != "B":
        flipped = value.copy()
        flipped[-1 if variant == "M" else rng.integers(K), rng.integers(N)] *= -1
        return flipped
    step = 1e-3 * rng.standard_normal(value.shape)
    return value + (step - step.mean() if name == "mu" else step)


@pytest.mark.parametrize("variant", [None, "M", "B"])
def test_each_update_minimises_its_subproblem(variant):
    pair, rng = Pair(False, variant), np.random.default_rng(1)
    for name, ours, _, value in [*pair.steps(), *pair.steps()]:
        before = pair.paper.objective()
        ours()
        setattr(pair.paper, name, value())
        least, trial = pair.paper.objective(), copy.copy(pair.paper)
        assert least <= before * (1 + 1e-12), name
        for _ in range(30):
            setattr(trial, name, nudged(name, value(), variant, rng))
            assert trial.objective() >= least * (1 - 1e-12), name


def test_the_augmented_steps_minimise_the_lagrangian():
    pair, rng = Pair(True, None), np.random.default_rng(1)
    for _, ours, papers, _ in [*pair.steps(), *pair.steps()][:-1]:
        ours()
        papers()
    paper, s = pair.paper, pair.s

    def lagrangian(V, K):
        UU, weight = paper.U @ paper.U.T, paper.mu[0] ** s.zeta
        fit = weight * np.trace(-2 * paper.phi[0] @ paper.U.T @ V.T + K @ UU @ V.T)
        return fit + s.penalty / 2 * np.square(V - K + paper.Lambda[0] / s.penalty).sum()

    pair.ours.step_bases()
    V, K = pair.ours.V[0], pair.ours.K[0]
    for _ in range(30):
        other_V, other_K = nudged("V", [V, K], None, rng)
        assert lagrangian(other_V, paper.K[0]) > lagrangian(V, paper.K[0])
        assert lagrangian(V, other_K) > lagrangian(V, K)


def test_weights_at_the_edges():
    assert update_modality_weights(np.array([1.0, 9.0]), 0).tolist() == [0.5, 0.5]
    assert update_modality_weights(np.array([1.0, 9.0]), 2) == pytest.approx([0.9, 0.1])
    assert update_modality_weights(np.array([0.0, 1e9]), 1.01) == pytest.approx([1, 0])


@pytest.mark.parametrize("variant", [None, "K", "M", "B"])
@pytest.mark.parametrize("full_size", [False, True])
def test_a_whole_fit_matches_the_paper(monkeypatch, full_size, variant):
    starts = []

    class Recorded(solver.State):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            starts.append((self.R, self.C, self.s))

    monkeypatch.setattr(solver, "State", Recorded)
    X, y = make_items(150, 9)
    options = {"full_size": full_size, "n_anchors": 25, "block_size": 40, "tol": 0, "max_iter": 3}
    model = A2LH.paper(6, variant, alpha=2.0, ridge=0.1, random_state=0, **options).fit(X, y)

    phi = [
        model._fitted.functions.modalities[n].feature_map.features(x).T.astype(float)
        for n, x in X.items()
    ]
    phi = [f - f.mean(axis=1, keepdims=True) for f in phi]
    paper = Paper(phi, y.T.astype(float), *starts[0])
    np.testing.assert_allclose(model.objective_, [paper.iterate() for _ in range(3)], rtol=1e-5)
    np.testing.assert_allclose([*model.modality_weights_.values()], paper.mu, atol=1e-3)
    B = sgn(paper.B)
    np.testing.assert_array_equal(unpack_bits(model.codes_, 6, signed=True), B.T)
    for name, f in zip(X, phi, strict=True):
        expected = hash_function(B, f, 0.1) @ f
        np.testing.assert_allclose(model.project({name: X[name]}), expected.T, atol=2e-3)


def test_a_b_step_skips_only_items_that_it_leaves_as_they_are():
    rng = np.random.default_rng(0)
    labels, features = sparse.csr_array(make_items(N, 8)[1] * 1.0), rng.standard_normal((N, 9))
    R = rng.standard_normal((K, 8))
    rule = CodeRule(np.zeros((K, 9)), R, on_features=0.01 * rng.standard_normal((K, 9)))
    old = sgn(labels @ R.T)
    changes = (rule.apply(labels, old, features) != old).any(axis=1)
    visited = rule.may_change(labels, rule.stored(old), features.T @ features)
    assert 0 < changes.sum() == changes[visited].sum()
    assert not visited.all()
