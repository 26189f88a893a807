"""Step one over the items: each pass applies the solvers' B-steps and adds up Gram matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from a2lh import _core
from a2lh._base.progress import Progress
from a2lh._base.threads import checkpoint
from a2lh._base.types import Array, Codes, Matrix, Sparse
from a2lh._codes import pack_bits
from a2lh._model.blocks import Items, Partial, Source
from a2lh._model.targets import Targets
from a2lh._model.tuning import Tuned
from a2lh._solver.code_rule import CodeRule, as_values, code_sums, sign
from a2lh._solver.moments import CodeMoments, FeatureMoments, LabelMoments
from a2lh._solver.solver import Solution, Steps


@dataclass(frozen=True)
class Regression:
    """What step two needs of one modality. φ is centred in ``gram`` and ``cross``."""

    gram: Array  # φφᵀ
    cross: Array  # φYᵀ, where Y stacks the targets and each solver's codes
    feature_mean: Array  # What the feature map's own estimate of the mean missed.
    output_mean: Array  # The mean of Y.
    n_items: int


@dataclass(frozen=True)
class StepOne:
    solutions: list[Solution]
    codes: list[Codes]
    regressions: dict[str, Regression]


@dataclass(frozen=True)
class PassTask:
    """The work of one pass on one block."""

    tuned: Mapping[str, Tuned]
    rules: Mapping[int, CodeRule]  # By the number of the solver.
    targets: Targets | None  # Given on the first pass, which also sums what never changes.
    mean: Array | float  # What centres the features that the solvers see.

    def __call__(self, block: dict[str, Matrix], items: Items) -> Partial:
        features = {name: t.feature_map.features(block[name]) for name, t in self.tuned.items()}
        seen = np.hstack(
            [
                phi if (directions := self.tuned[name].directions) is None else phi @ directions
                for name, phi in features.items()
            ],
            dtype=np.float64,
        )
        seen -= self.mean
        labels: Sparse = items.labels
        partial = Partial(parts=[{}])
        for solver, rule in self.rules.items():
            checkpoint()
            old = as_values(items.codes[solver], len(rule.on_factor)) if items.codes else None
            codes = rule.apply(labels, old, seen)
            partial.parts[0][solver] = rule.stored(codes)
            sums = code_sums(labels, codes) | _regression_sums(features, sign(codes))
            sums["features"] = seen.T @ codes
            sums["flipped"] = np.array(codes.size if old is None else (codes * old < 0).sum())
            partial.sums |= {(solver, key): value for key, value in sums.items()}
        if self.targets is not None:
            sums = _regression_sums(features, self.targets.of(labels))
            for name, phi in features.items():
                checkpoint()
                sums[f"gram of {name}"] = phi.T @ phi
                sums[f"sum of {name}"] = phi.sum(axis=0, dtype=np.float64)
            checkpoint()
            sums["gram"] = seen.T @ seen
            sums["F"] = _core.similarity_reduce(labels, seen)
            sums["L"] = labels.T @ seen
            partial.sums |= {(None, key): value for key, value in sums.items()}
        return partial


def _regression_sums(features: Mapping[str, Array], outputs: Array) -> dict[str, Array]:
    single = outputs.astype(np.float32)
    sums = {f"cross of {name}": phi.T @ single for name, phi in features.items()}
    return sums | {"outputs": outputs.sum(axis=0, dtype=np.float64)}


def run_step_one(
    source: Source,
    items: Items,
    tuned: Mapping[str, Tuned],
    targets: Targets,
    labels: LabelMoments,
    solvers: Sequence[Steps],
    progress: Progress,
) -> StepOne:
    """Drive the solvers in step, so that they share every pass and all of its kernels."""
    rules = {number: next(solver) for number, solver in enumerate(solvers)}
    sums: dict[tuple[int | None, str], Array] = {}
    codes: dict[int, Array] = {}
    solutions: dict[int, Solution] = {}
    features: FeatureMoments | None = None
    n_passes = 0
    while rules:
        n_passes += 1
        progress.stage(f"pass {n_passes} over the items", len(items))
        centring = 0.0 if features is None else features.mean
        task = PassTask(tuned, rules, targets if features is None else None, centring)
        held = Items(items.rows, items.labels, tuple(codes.values()))
        total = source.reduce(task, held, progress.advance)
        sums |= total.sums
        features = features or _feature_moments(sums, tuned, labels)
        progress.stage(f"updates after pass {n_passes}")
        stepped, rules = rules, {}
        for number in stepped:
            codes[number] = np.concatenate([part[number] for part in total.parts])
            moments = _code_moments(sums, number, features.mean - centring, len(items))
            try:
                rules[number] = solvers[number].send((features, moments))
            except StopIteration as finished:
                solutions[number] = finished.value
    return StepOne(
        [solutions[number] for number in codes],
        [held if held.dtype == np.uint64 else pack_bits(held) for held in codes.values()],
        {name: _regression(sums, name, [None, *codes], len(items)) for name in tuned},
    )


def _feature_moments(
    sums: Mapping[tuple[int | None, str], Array], tuned: Mapping[str, Tuned], labels: LabelMoments
) -> FeatureMoments:
    n = labels.n_items
    mean = sums[None, "F"][-1] / n
    norms = [
        np.trace(sums[None, f"gram of {name}"]) - np.square(sums[None, f"sum of {name}"]).sum() / n
        for name in tuned
    ]
    return FeatureMoments(
        gram=sums[None, "gram"] - n * np.outer(mean, mean),
        F=sums[None, "F"] - np.outer(labels.FF[-1], mean),
        L=sums[None, "L"] - np.outer(labels.LF[:, -1], mean),
        mean=mean,
        sizes=tuple(
            t.feature_map.size if t.directions is None else t.directions.shape[1]
            for t in tuned.values()
        ),
        squared_norms=np.array(norms),
    )


def _code_moments(
    sums: Mapping[tuple[int | None, str], Array], solver: int, uncentred: Array, n_items: int
) -> CodeMoments:
    F = sums[solver, "F"]
    features = sums[solver, "features"] - np.outer(uncentred, F[-1])
    flipped = float(sums[solver, "flipped"]) / (n_items * F.shape[1])
    return CodeMoments(sums[solver, "gram"], F, sums[solver, "L"], features, flipped)


def _regression(
    sums: Mapping[tuple[int | None, str], Array], name: str, owners: list[int | None], n_items: int
) -> Regression:
    mean = sums[None, f"sum of {name}"] / n_items
    outputs = np.concatenate([sums[owner, "outputs"] for owner in owners])
    cross = np.hstack([sums[owner, f"cross of {name}"] for owner in owners])
    gram = sums[None, f"gram of {name}"]
    gram -= np.outer(n_items * mean, mean)
    return Regression(gram, cross - np.outer(mean, outputs), mean, outputs / n_items, n_items)
