"""The features of a fit: each modality's kernel, and the sample that the later stages judge by."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from a2lh._base.types import Array, Matrix
from a2lh._data.blocks import Items, LocalSource, Sample, Source
from a2lh._training.config import Config, FeatureConfig
from a2lh._training.inputs import TrainingData
from a2lh._training.targets import Targets
from a2lh._training.tuning.search import Kernel, choose_kernels

_SAMPLE_ROWS = 20_000
_JUDGED_ROWS = 16_000


@dataclass(frozen=True)
class Features:
    """Everything about the training items that does not depend on their codes."""

    config: FeatureConfig
    source: Source
    items: Items  # Those that are learned from.
    kernels: dict[str, Kernel]
    targets: Targets
    sample: Sample
    sampled: Items  # The sample's items.
    judged_in_sample: Array  # The sample's rows that stand in for new items.
    judged_in_items: Array  # The same rows, as places among `items`.
    solver_seed: int
    ridge_seed: int

    @property
    def judged(self) -> Items:
        return self.items[self.judged_in_items]

    def on_threads(self, n_threads: int) -> "Features":
        """The same, with another bound on the threads that read local data."""
        if not isinstance(self.source, LocalSource):
            return self
        source = replace(self.source, n_threads=n_threads)
        return replace(self, source=source, sample=source.sample(self.sampled))

    def with_cached_kernels(self) -> "Features":
        """The same, with φ of every row kept in memory. Only local data can be kept."""
        if not isinstance(self.source, LocalSource):
            return self
        kernels, size = self.kernels, int(self.items.rows[-1]) + 1
        cached = {n: np.zeros((size, k.feature_map.size), np.float32) for n, k in kernels.items()}

        def fill(block: dict[str, Matrix], items: Items) -> None:
            for name, kernel in kernels.items():
                cached[name][items.rows[items.having(name)]] = kernel.feature_map.features(
                    block[name]
                )

        list(self.source.map(fill, self.items))
        return replace(self, kernels={n: replace(k, cached=cached[n]) for n, k in kernels.items()})


def block_features(
    kernels: Mapping[str, Kernel], block: Mapping[str, Matrix], items: Items
) -> dict[str, Array]:
    """φ of each modality, for those items of a block that have it."""
    return {n: k.features(block[n], items.rows[items.having(n)]) for n, k in kernels.items()}


def sample_size(config: FeatureConfig, n_items: int) -> int:
    return min(n_items, max(_SAMPLE_ROWS, config.n_anchors or 0))


def choose_features(whole: Config, data: TrainingData) -> Features:
    """Draw a sample, and choose each modality's scaling, kernel width and ridge on it."""
    config = whole.features
    items, source = (
        data.to_learn_from(config.content),
        data.source(config.block_size, whole.n_threads),
    )
    rng = np.random.default_rng(config.seed)
    solver_seed, ridge_seed = rng.integers(2**63, size=2).tolist()
    chosen = np.sort(rng.choice(len(items), sample_size(config, len(items)), replace=False))
    order = rng.permutation(len(chosen))
    targets = Targets.draw(len(data.labels.classes) if config.content < 1 else 0, rng)
    sample = source.sample(items[chosen])
    kernels = sample.run(choose_kernels, items[chosen], order, targets, config)
    judged = _like_new_items(order, config.n_anchors or 0)
    return Features(
        config,
        source,
        items,
        kernels,
        targets,
        sample,
        items[chosen],
        judged,
        chosen[judged],
        solver_seed,
        ridge_seed,
    )


def _like_new_items(order: Array, n_anchors: int) -> Array:
    """No new item is an anchor, so the anchors are left out if there are enough other rows."""
    return np.sort(order[n_anchors if len(order) >= 2 * n_anchors else 0 :][:_JUDGED_ROWS])
