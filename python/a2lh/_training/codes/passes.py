"""The passes over the items. Each applies one B-step, and the first also sums the features."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from a2lh._base.progress import Progress
from a2lh._base.threads import checkpoint
from a2lh._base.types import Array, Matrix
from a2lh._data.blocks import Additive, Items, Partial
from a2lh._training.codes.code_rule import CodeRule, as_values, sign
from a2lh._training.codes.moments import CodeMoments, FeatureMoments, LabelMoments, Products
from a2lh._training.features import Features, block_features
from a2lh._training.statistics import OutputSums, Statistics
from a2lh._training.targets import Targets
from a2lh._training.tuning.search import Kernel


@dataclass(frozen=True)
class FeatureSums(Additive):
    """The sums that no B-step changes."""

    statistics: dict[str, Statistics]  # For each modality's regression to the targets.
    stacked: Products  # Of the features that step one sees, all modalities together.

    def moments(self, kernels: Mapping[str, Kernel], labels: LabelMoments) -> FeatureMoments:
        """The same sums, for centred features."""
        n, sums = labels.n_items, self.stacked
        mean = sums.F[-1] / n
        norms = [
            np.trace(s.gram) - np.square(s.feature_total).sum() / s.n_items
            for s in self.statistics.values()
        ]
        return FeatureMoments(
            gram=sums.gram - n * np.outer(mean, mean),
            F=sums.F - np.outer(labels.F_total, mean),
            L=sums.L - np.outer(labels.L_total, mean),
            mean=mean,
            sizes=tuple(
                k.feature_map.size if k.directions is None else k.directions.shape[1]
                for k in kernels.values()
            ),
            squared_norms=np.array(norms),
        )


@dataclass(frozen=True)
class _CodeSums(Additive):
    products: Products
    features: Array  # φBᵀ, for the features that step one sees.
    n_flipped: int
    outputs: dict[str, OutputSums]  # For each modality's regression to the codes.


@dataclass(frozen=True)
class PassTask:
    """The work of one pass on one block."""

    kernels: Mapping[str, Kernel]
    rule: CodeRule | None
    targets: Targets | None  # Given when the features are to be summed too.
    mean: Array | float  # What centres the features that step one sees.

    def __call__(self, block: dict[str, Matrix], items: Items) -> Partial:
        features = block_features(self.kernels, block, items)
        stacked = np.hstack(
            [
                items.spread(name, phi if (d := self.kernels[name].directions) is None else phi @ d)
                for name, phi in features.items()
            ],
            dtype=np.float64,
        )
        stacked -= self.mean
        partial = Partial({})
        if self.rule is not None:
            checkpoint()
            old = None if items.codes is None else as_values(items.codes, len(self.rule.on_factor))
            codes = self.rule.apply(items.labels, old, stacked)
            partial.parts.append(self.rule.stored(codes))
            # The starting codes are never the final ones, so no regression needs their sums.
            regressed = {} if old is None else features
            partial.sums["codes"] = _CodeSums(
                Products.of(items.labels, codes),
                stacked.T @ codes,
                codes.size if old is None else int((codes * old < 0).sum()),
                {
                    name: OutputSums.of(phi, sign(codes[items.having(name)]))
                    for name, phi in regressed.items()
                },
            )
        if self.targets is not None:
            targets, statistics = self.targets.of(items.labels), {}
            for name, phi in features.items():
                checkpoint()
                statistics[name] = Statistics.of(phi, targets[items.having(name)])
            partial.sums["features"] = FeatureSums(statistics, Products.of(items.labels, stacked))
        return partial


@dataclass(frozen=True)
class CodeState:
    """The codes after a B-step, with their sums."""

    codes: Array  # In the form of `CodeRule.stored`.
    moments: CodeMoments
    outputs: dict[str, OutputSums]
    n_passes: int


def sum_features(features: Features) -> FeatureSums:
    """A pass without a B-step, for features that several fits will share."""
    task = PassTask(features.kernels, None, features.targets, 0.0)
    return features.source.reduce(task, features.items, lambda _: None).sums["features"]


def first_pass(
    features: Features, start: CodeRule, known: FeatureSums | None, progress: Progress
) -> tuple[FeatureSums, CodeState]:
    """Sum the features, unless they are ``known``, and give the items their starting codes."""
    progress.stage("pass 1 over the items", len(features.items))
    task = PassTask(features.kernels, start, None if known else features.targets, 0.0)
    total = features.source.reduce(task, features.items, progress.advance)
    sums = known or total.sums["features"]
    return sums, _code_state(total, sums.stacked.F[-1] / len(features.items), 1)


def next_pass(
    features: Features, rule: CodeRule, mean: Array, before: CodeState, progress: Progress
) -> CodeState:
    number, items = before.n_passes + 1, replace(features.items, codes=before.codes)
    progress.stage(f"pass {number} over the items", len(items))
    task = PassTask(features.kernels, rule, None, mean)
    total = features.source.reduce(task, items, progress.advance)
    progress.stage(f"updates after pass {number}")
    return _code_state(total, np.zeros_like(mean), number)


def _code_state(total: Partial, feature_mean: Array, n_passes: int) -> CodeState:
    """``feature_mean`` is that of the features as the pass saw them."""
    codes, sums = np.concatenate(total.parts), total.sums["codes"]
    gram, F, L = sums.products.gram, sums.products.F, sums.products.L
    centred = sums.features - np.outer(feature_mean, F[-1])
    flipped = sums.n_flipped / (len(codes) * len(gram))
    return CodeState(codes, CodeMoments(gram, F, L, centred, flipped), sums.outputs, n_passes)
