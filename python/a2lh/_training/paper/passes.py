"""The passes over the items. The first sums their features, and each later one is a B-step.

A B-step visits only the items whose codes it may change, and corrects the sums for those.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from a2lh._base.progress import Progress
from a2lh._base.spans import spans
from a2lh._base.threads import checkpoint, parallel_map
from a2lh._base.types import Array
from a2lh._data.blocks import Additive, Items, Partial
from a2lh._training.features import Features, sum_over_items
from a2lh._training.linalg import sign
from a2lh._training.outputs import Targets
from a2lh._training.paper.moments import CodeMoments, FeatureMoments, LabelMoments, Products
from a2lh._training.paper.updates import CodeRule, as_values
from a2lh._training.statistics import OutputSums, Statistics

_BLOCK = 10_000


@dataclass(frozen=True)
class FeatureSums(Additive):
    """The sums that no B-step changes."""

    statistics: dict[str, Statistics]  # For each modality's regression to the targets.
    stacked: Products  # Of the features that step one sees, all modalities together.

    def moments(self, features: Features, labels: LabelMoments) -> FeatureMoments:
        """The same sums, for centred features."""
        mean = self.stacked.F[-1] / labels.n_items
        sizes = [
            kernel.feature_map.size if kernel.directions is None else kernel.directions.shape[1]
            for kernel in features.kernels.values()
        ]
        norms = [
            np.trace(own.gram) - np.square(own.feature_total).sum() / own.n_items
            for own in self.statistics.values()
        ]
        return FeatureMoments(
            gram=self.stacked.gram - labels.n_items * np.outer(mean, mean),
            F=self.stacked.F - np.outer(labels.F_total, mean),
            L=self.stacked.L - np.outer(labels.L_total, mean),
            mean=mean,
            sizes=tuple(sizes),
            squared_norms=np.array(norms),
        )


@dataclass(frozen=True)
class CodeSums(Additive):
    """The sums of the codes B, or what a B-step adds to them."""

    products: Products
    features: Array  # φBᵀ, for the features that step one sees, before they are centred.
    outputs: dict[str, OutputSums]  # For each modality's regression to the codes.

    def moments(self, feature_mean: Array) -> CodeMoments:
        products = self.products
        centred = self.features - np.outer(feature_mean, products.F[-1])
        return CodeMoments(products.gram, products.F, products.L, centred)


def first_pass(features: Features, start: CodeRule | None, progress: Progress) -> Partial:
    """Sum the features, unless they are known, and give the items the codes of ``start``."""
    targets = None if features.known_sums else features.targets
    total = _run_pass(features, features.items, start, targets, 0.0, progress, 1)
    total.sums.setdefault("features", features.known_sums)
    return total


def step_codes(
    features: Features,
    rule: CodeRule,
    moments: FeatureMoments,
    codes: Array,
    sums: CodeSums,
    progress: Progress,
    number: int,
) -> tuple[Array, CodeSums, int]:
    """The codes after a B-step, their sums, and the number of bits that it flipped."""
    items = replace(features.items, codes=codes)

    def may_change(span: slice) -> Array:
        return rule.may_change(items.labels[span], codes[span], moments.gram)

    masks = parallel_map(may_change, spans(len(items), _BLOCK), features.config.n_threads)
    visited = np.flatnonzero(np.concatenate([*masks]))
    if len(visited) == 0:
        return codes, sums, 0
    total = _run_pass(features, items[visited], rule, None, moments.mean, progress, number)
    progress.stage(f"updates after pass {number}")
    changed = np.concatenate(total.parts)
    if len(visited) < len(items):
        codes[visited] = changed
        changed = codes
    return changed, sums + total.sums["codes"], total.sums["flipped"]


def _run_pass(
    features: Features,
    items: Items,
    rule: CodeRule | None,
    targets: Targets | None,
    mean: Array | float,
    progress: Progress,
    number: int,
) -> Partial:
    directions = {name: kernel.directions for name, kernel in features.kernels.items()}
    summand = functools.partial(_sum_block, directions, rule, targets, mean)
    stage = f"pass {number} over the items"
    return sum_over_items(features.source, items, features.kernels, summand, progress, stage)


def _sum_block(
    directions: Mapping[str, Array | None],
    rule: CodeRule | None,
    targets: Targets | None,
    mean: Array | float,
    phis: dict[str, Array],
    _: object,
    items: Items,
) -> Partial:
    """With ``targets``, it sums the features. With a ``rule``, it finds and sums the new codes."""
    seen = [
        items.spread(name, phis[name] if own is None else phis[name] @ own)
        for name, own in directions.items()
    ]
    stacked = np.hstack(seen, dtype=np.float64)
    partial = Partial({})
    if targets is not None:
        values = targets.of(items.labels)
        statistics = {}
        for name in directions:
            checkpoint()
            statistics[name] = Statistics.of(phis[name], values[items.having(name)])
        partial.sums["features"] = FeatureSums(statistics, Products.of(items.labels, stacked))
    if rule is not None:
        checkpoint()
        old = np.zeros((len(items), len(rule.on_factor)))
        if items.codes is not None:
            old = as_values(items.codes, len(rule.on_factor))
        new = rule.apply(items.labels, old, stacked - mean)
        change = new - old
        products = replace(Products.of(items.labels, change), gram=new.T @ new - old.T @ old)
        flips = sign(new) if items.codes is None else sign(new) - sign(old)
        outputs = {
            name: OutputSums.of(phi, flips[items.having(name)]) for name, phi in phis.items()
        }
        partial.sums["codes"] = CodeSums(products, stacked.T @ change, outputs)
        partial.sums["flipped"] = int(np.count_nonzero(flips))
        partial.parts.append(rule.stored(new))
    return partial
