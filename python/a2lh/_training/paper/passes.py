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
from a2lh._training.features import Features, Summand, sum_over_items
from a2lh._training.linalg import sign
from a2lh._training.outputs import Targets
from a2lh._training.paper.moments import CodeMoments, FeatureMoments, LabelMoments, Products
from a2lh._training.paper.updates import CodeRule, as_values
from a2lh._training.statistics import OutputSums, Statistics

_BLOCK = 10_000
_Directions = Mapping[str, Array | None]  # Those of each modality that step one sees; None for all.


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
        norms = [own.centred_trace() for own in self.statistics.values()]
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


def first_pass(features: Features, start: CodeRule, progress: Progress) -> Partial:
    """Sum the features, and give the items the codes of ``start``."""
    summand = functools.partial(_start_block, _directions(features), features.targets, start)
    return _run_pass(features, features.items, summand, progress, 1)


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
    summand = functools.partial(_step_block, _directions(features), rule, moments.mean)
    total = _run_pass(features, items[visited], summand, progress, number)
    progress.stage(f"updates after pass {number}")
    changed = np.concatenate(total.parts)
    if len(visited) < len(items):
        codes[visited] = changed
        changed = codes
    return changed, sums + total.sums["codes"], total.sums["flipped"]


def _run_pass(
    features: Features, items: Items, summand: Summand, progress: Progress, number: int
) -> Partial:
    stage = f"pass {number} over the items"
    return sum_over_items(features.source, items, features.kernels, summand, progress, stage)


def _directions(features: Features) -> _Directions:
    return {name: kernel.directions for name, kernel in features.kernels.items()}


def _start_block(
    directions: _Directions,
    targets: Targets,
    start: CodeRule,
    phis: dict[str, Array],
    _: object,
    items: Items,
) -> Partial:
    stacked = _stacked(directions, phis, items)
    feature_sums = _sum_features(targets, phis, stacked, items)
    partial = _sum_new_codes(start, 0.0, phis, stacked, items)
    partial.sums["features"] = feature_sums
    return partial


def _step_block(
    directions: _Directions,
    rule: CodeRule,
    mean: Array,
    phis: dict[str, Array],
    _: object,
    items: Items,
) -> Partial:
    return _sum_new_codes(rule, mean, phis, _stacked(directions, phis, items), items)


def _stacked(directions: _Directions, phis: dict[str, Array], items: Items) -> Array:
    """The features that step one sees, of all modalities together."""
    seen = [
        items.spread(name, phis[name] if own is None else phis[name] @ own)
        for name, own in directions.items()
    ]
    return np.hstack(seen, dtype=np.float64)


def _sum_features(
    targets: Targets, phis: dict[str, Array], stacked: Array, items: Items
) -> FeatureSums:
    values = targets.of(items.labels)
    statistics = {}
    for name, phi in phis.items():
        checkpoint()
        statistics[name] = Statistics.of(phi, values[items.having(name)])
    return FeatureSums(statistics, Products.of(items.labels, stacked))


def _sum_new_codes(
    rule: CodeRule, mean: Array | float, phis: dict[str, Array], stacked: Array, items: Items
) -> Partial:
    """The codes that the rule gives a block, and what they add to the sums of its old codes."""
    checkpoint()
    old = np.zeros((len(items), len(rule.on_factor)))
    if items.codes is not None:
        old = as_values(items.codes, len(rule.on_factor))
    new = rule.apply(items.labels, old, stacked - mean)
    change = new - old
    products = replace(Products.of(items.labels, change), gram=new.T @ new - old.T @ old)
    flips = sign(new) if items.codes is None else sign(new) - sign(old)
    outputs = {name: OutputSums.of(phi, flips[items.having(name)]) for name, phi in phis.items()}
    sums = CodeSums(products, stacked.T @ change, outputs)
    return Partial({"codes": sums, "flipped": int(np.count_nonzero(flips))}, [rule.stored(new)])
