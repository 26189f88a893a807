"""The features of a fit, and the two ways to use them: summed over all items, or on a sample."""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from a2lh._base.machine import require_memory
from a2lh._base.progress import Progress
from a2lh._base.threads import parallel_map
from a2lh._base.types import Array, Matrix
from a2lh._data.blocks import Items, LocalSource, Partial, Sample, Source
from a2lh._data.matrices import columns_of
from a2lh._encoder.feature_map import FeatureMap
from a2lh._training.choice import choose_kernels
from a2lh._training.class_codes import ranks_in_class, rarest_classes, should_follow_features
from a2lh._training.config import Config
from a2lh._training.inputs import TrainingData, sample_size
from a2lh._training.outputs import Targets, are_complete, are_labelled
from a2lh._training.regression import OMEGAS, Predictions, Ridge, choose_omega, lightest
from a2lh._training.statistics import Statistics
from a2lh._training.tuning import FIRST_OMEGA, Kernel

_HELD_OUT_ROWS = 16_000  # More give the heads better evidence, and take time in proportion.
# With this many items for each feature, a trial's ω is good enough, and every leverage is so small
# that a sketch of it will do. With fewer, ω is chosen again by the error of _TRIAL_ROWS rows.
_PLENTY = 4
_TRIAL_ROWS = 1500
# With fewer items of each class than this, a sample is drawn by classes, up to twice as many each.
_SAMPLED_PER_CLASS = 4
_BYTES_PER_WEIGHT = 100  # For each column and bit: the sums, the weights and their copies.

# What one block adds to the sums, given its φ by modality, its rows by modality, and its items.
Summand = Callable[[dict[str, Matrix], dict[str, Matrix], Items], Partial]


class Seeds(NamedTuple):
    """The later stages have random numbers of their own, whatever the earlier ones draw."""

    codes: int
    hash_functions: int


@dataclass(frozen=True)
class Features:
    """Everything about the training items that does not depend on their codes."""

    config: Config
    seeds: Seeds
    data: TrainingData
    source: Source
    items: Items  # Those that are learned from.
    kernels: dict[str, Kernel]
    targets: Targets
    sample: Sample
    sampled: Array  # The places of the sample's items among `items`.
    held_out_in_sample: Array  # The sample's rows that stand in for new items.
    follows_features: bool  # Whether the classes' codes do.

    @property
    def held_out_places(self) -> Array:
        return self.sampled[self.held_out_in_sample]

    @property
    def held_out(self) -> Items:
        return self.items[self.held_out_places]


def choose_features(config: Config, data: TrainingData, items: Items) -> Features:
    """Draw a sample of the items, and choose each modality's scaling, width and ridge on it."""
    settings = config.features
    rng = np.random.default_rng(settings.seed)
    seeds = Seeds(*rng.integers(2**63, size=2).tolist())
    follows = items.labels is not None and should_follow_features(config, items.labels)
    sampled = draw_sample(config, items, follows, rng)
    order = rng.permutation(len(sampled))
    # Only the items that have every modality can teach the content, so they are the first anchors.
    is_preferred = are_complete(items[sampled])[order] | (settings.content == 0)
    order = order[np.argsort(~is_preferred, kind="stable")]
    targets = Targets.draw(len(data.labels.classes) if settings.content < 1 else 0, rng)
    source = data.source(settings.block_size, config.n_threads)
    sample = source.sample(items[sampled])
    kernels = sample.run(choose_kernels, items[sampled], order, targets, config, follows)
    if len(sampled) < len(items):
        kernels = _knowing_all_columns(kernels, source, items, config.solver.n_bits)
    # No new item is an anchor, so the anchors are left out if there are enough other rows.
    n_anchors = settings.n_anchors or 0
    first = n_anchors if is_preferred.sum() >= 2 * n_anchors else 0
    held_out = np.sort(order[first:][:_HELD_OUT_ROWS])
    return Features(
        config, seeds, data, source, items, kernels, targets, sample, sampled, held_out, follows
    )


def draw_sample(config: Config, items: Items, by_class: bool, rng: np.random.Generator) -> Array:
    """The places of some items, in order. Drawn one by one, few would share a small class."""
    size = sample_size(config, len(items))
    n_labelled = np.count_nonzero(are_labelled(items)) if by_class else 0
    n_expected = size * n_labelled / len(items)
    if not by_class or items.labels.shape[1] * _SAMPLED_PER_CLASS <= n_expected:
        return np.sort(rng.choice(len(items), size, replace=False))
    shuffled = rng.permutation(len(items))
    classes = rarest_classes(items.labels)[shuffled]
    is_surplus = ranks_in_class(classes) >= 2 * _SAMPLED_PER_CLASS
    # Items without labels must not crowd out the others.
    is_bare = ~are_labelled(items)[shuffled]
    is_surplus |= is_bare & (np.cumsum(is_bare) > size // 2)
    turns = rng.permutation(classes.max() + 1)[classes]
    return np.sort(shuffled[np.lexsort((turns, is_surplus))[:size]])


def find_columns(source: Source, items: Items, names: Collection[str]) -> dict[str, Array]:
    """The columns of these modalities that occur in the items. It takes a pass over them."""
    if not (names and len(items)):
        return {}
    task = functools.partial(_columns_of_block, [*names])
    parts = source.reduce(task, items, lambda _: None).parts
    return {name: np.unique(np.concatenate([part[name] for part in parts])) for name in names}


def _columns_of_block(names: list[str], block: dict[str, Matrix], _: Items) -> Partial:
    return Partial(parts=[{name: columns_of(block[name]) for name in names}])


def require_room_for_columns(n_columns: int, n_bits: int) -> None:
    remedy = "drop the rarest columns, or lower n_bits"
    work = f"a linear map of {n_columns:,} columns"
    require_memory(_BYTES_PER_WEIGHT * n_columns * n_bits, work, remedy)


def _knowing_all_columns(
    kernels: dict[str, Kernel], source: Source, items: Items, n_bits: int
) -> dict[str, Kernel]:
    """A linear map of sparse rows needs the columns that the sample lacks, too."""
    names = [name for name, kernel in kernels.items() if kernel.feature_map.has_sparse_features]
    kernels = dict(kernels)
    for name, columns in find_columns(source, items, names).items():
        require_room_for_columns(len(columns), n_bits)
        kernel = kernels[name]
        feature_map = FeatureMap.linear(kernel.feature_map.scaling.knowing(columns))
        directions = kernel.directions
        if directions is not None:
            directions = np.pad(directions, ((0, feature_map.size - len(directions)), (0, 0)))
        kernels[name] = replace(kernel, feature_map=feature_map, directions=directions)
    return kernels


def sum_over_items(
    source: Source,
    items: Items,
    kernels: Mapping[str, Kernel],
    summand: Summand,
    progress: Progress,
    stage: str = "summing the items",
) -> Partial:
    """One pass over the items, in blocks, wherever they are."""
    progress.stage(stage, len(items))
    return source.reduce(functools.partial(_sum_block, kernels, summand), items, progress.advance)


def _sum_block(
    kernels: Mapping[str, Kernel], summand: Summand, block: dict[str, Matrix], items: Items
) -> Partial:
    phis = {name: kernels[name].features(rows) for name, rows in block.items()}
    return summand(phis, block, items)


def fit_ridges(
    features: Features,
    statistics: Mapping[str, Statistics],
    outputs: Array,
    scored: Mapping[str, Array | slice],
    summed: Array | None = None,
) -> tuple[dict[str, Ridge], list[Predictions]]:
    """Fit every modality's ridge, and predict the held-out rows, for which ``outputs`` is Y.

    ``scored`` has the outputs by whose error each ω is chosen. ``summed`` marks the rows that the
    statistics cover, if they do not cover all. An item that lacks a modality is predicted as zeros.
    """
    held_out = Items(features.held_out_in_sample, present=features.held_out.present)
    summed = np.ones(len(held_out), bool) if summed is None else summed
    fits = [
        _RidgeFit(
            name,
            kernel,
            statistics[name],
            scored[name],
            features.config,
            features.seeds.hash_functions,
        )
        for name, kernel in features.kernels.items()
    ]
    results = features.sample.run(_fit_on_sample, fits, held_out, outputs, summed)
    ridges, predictions = zip(*results, strict=True)
    return dict(zip(features.kernels, ridges, strict=True)), [*predictions]


@dataclass(frozen=True)
class _RidgeFit:
    """One modality's part of `fit_ridges`, which travels to where the sample is."""

    name: str
    kernel: Kernel
    statistics: Statistics
    scored: Array | slice
    config: Config
    seed: int

    def run(
        self, source: LocalSource, rows: Array, outputs: Array, summed: Array
    ) -> tuple[Ridge, Predictions]:
        def features_of(which: Array | slice) -> Matrix:
            return self.kernel.features(source.read(self.name, rows[which]))

        settings = self.config.features
        statistics = self.statistics
        rng = np.random.default_rng(self.seed)
        has_plenty = statistics.n_items >= _PLENTY * statistics.size
        prefer_light = settings.content == 0

        @functools.cache
        def fit(omega: float) -> tuple[Ridge, Predictions]:
            ridge = Ridge(statistics, omega, self.config.threads_per_modality)
            predictions = ridge.leave_one_out(features_of, outputs, rng if has_plenty else None)
            predictions.held_out[~summed] = predictions.fitted[~summed]
            return ridge, predictions

        def error(omega: float) -> float:
            errors = fit(omega)[1].held_out + statistics.output_mean - outputs
            return float(np.square(errors[:, self.scored]).sum())

        omega = self.kernel.omega
        if has_plenty or self.kernel.verdict or settings.modalities[self.name].ridge:
            return fit(omega)
        # Where every item is an anchor, the trial's ω is far too light to start from.
        if statistics.n_items <= statistics.size and settings.finds_small_ridges_afresh:
            omega = FIRST_OMEGA
        # With few rows and few outputs, a trial of an ω may as well be its whole fit.
        if len(rows) <= _TRIAL_ROWS and not settings.content:
            return fit(lightest(error, omega, OMEGAS, prefer_light)[1])
        trial = np.sort(rng.permutation(np.flatnonzero(summed))[:_TRIAL_ROWS])
        of_scored = statistics.of_outputs(self.scored)
        truth = outputs[trial][:, self.scored]
        _, omega = choose_omega(
            of_scored, features_of(trial), truth, omega, prefer_light=prefer_light
        )
        return fit(omega)


def _fit_on_sample(
    source: LocalSource,
    rows: Array,
    fits: list[_RidgeFit],
    held_out: Items,
    outputs: Array,
    summed: Array,
) -> list[tuple[Ridge, Predictions]]:
    def run(fit: _RidgeFit) -> tuple[Ridge, Predictions]:
        own = held_out.having(fit.name)
        ridge, found = fit.run(source, rows[held_out.rows[own]], outputs[own], summed[own])
        spread = functools.partial(held_out.spread, fit.name)
        return ridge, Predictions(spread(found.held_out), spread(found.fitted))

    return [*parallel_map(run, fits, source.n_threads)]
