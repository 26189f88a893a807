"""The stages of a fit, in order."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from a2lh._base.blas import serial_blas
from a2lh._base.progress import Progress
from a2lh._base.spans import spans
from a2lh._base.threads import parallel_map
from a2lh._base.types import Codes, Matrix
from a2lh._data.blocks import Items, Partial, Source
from a2lh._data.codes import unpack_bits, words_for
from a2lh._encoder.batches import encode_items
from a2lh._encoder.feature_map import Affine
from a2lh._encoder.hash_functions import HashFunction, HashFunctions
from a2lh._training.budget import can_cache, require_room
from a2lh._training.codes.passes import FeatureSums, first_pass, sum_features
from a2lh._training.codes.solver import Solution, Start, learn_codes
from a2lh._training.config import Config
from a2lh._training.content.learning import learn_with_content
from a2lh._training.features import Features, choose_features
from a2lh._training.hash_functions.heads import Heads, papers_heads
from a2lh._training.hash_functions.regression import regressions_of
from a2lh._training.hash_functions.ridge import Factorisation, Ridge, fit_ridges
from a2lh._training.inputs import TrainingData
from a2lh._training.model import FittedModel, Learned, Memory, ModalityReport
from a2lh._training.outputs import Outputs
from a2lh._training.refinement.validation import refine
from a2lh._training.statistics import Statistics


@dataclass(frozen=True)
class PreparedFeatures:
    """The work that fits with the same `FeatureConfig` and data have in common, done once."""

    features: Features
    sums: FeatureSums | None = None  # A lone fit gathers these along with its first codes.
    factorisations: Mapping[str, Factorisation] = field(default_factory=dict)


@serial_blas()
def fit_model(
    config: Config, data: TrainingData, prepared: PreparedFeatures | None = None
) -> FittedModel:
    """Learn one model."""
    require_room(config, data)
    with Progress(visible=prepared is None) as progress:
        progress.stage("choosing settings")
        prepared = prepared or PreparedFeatures(choose_features(config, data))
        features = prepared.features
        if config.features.content:
            learned = learn_with_content(config, features, progress)
        else:
            learned = _learn_from_labels(config, prepared, progress)
        functions = _hash_functions(data, features, learned)
        codes = _training_codes(data, features, functions, learned.codes, progress)
    reports = _reports(features, learned)
    return FittedModel(
        functions, codes, reports, learned.objective, learned.refined, learned.memory
    )


def _learn_from_labels(config: Config, prepared: PreparedFeatures, progress: Progress) -> Learned:
    """The paper's two steps, and then the refinement."""
    features = prepared.features
    start = Start.find(features, config.solver)
    sums, starting_codes = first_pass(features, start.rule, prepared.sums, progress)
    solution = learn_codes(config, features, start, sums, starting_codes, progress)

    progress.stage("learning the hash functions")
    statistics = {n: s.with_more_outputs(solution.outputs[n]) for n, s in sums.statistics.items()}
    ridges, heads = _learn_hash_functions(features, statistics, solution, prepared.factorisations)
    refined = _refine(features, ridges, heads) if config.refine else None

    omegas = {name: ridge.factorisation.omega for name, ridge in ridges.items()}
    regressions = regressions_of(statistics, omegas, refined or heads)
    return Learned(
        Memory(Outputs(features.targets, solution.label_embedding), regressions),
        {name: ridge.weights for name, ridge in ridges.items()},
        refined or heads,
        solution.objective,
        solution.modality_weights,
        refined=refined is not None,
        codes=None if refined else solution.codes,
    )


@serial_blas()
def fit_sharing_features(configs: Sequence[Config], data: TrainingData) -> list[FittedModel]:
    """Learn several models that have the same features, with one thread for each at a time."""
    if len(configs) == 1:
        return [fit_model(configs[0], data)]
    prepared, n_threads = _prepare_features(configs[0], data), configs[0].n_threads
    # A full-size fit keeps every thread busy by itself, and needs much memory.
    n_at_once = 1 if configs[0].solver.full_size else min(n_threads, len(configs))
    features = prepared.features.on_threads(n_threads // n_at_once)
    prepared = replace(prepared, features=features)

    def fit(config: Config) -> FittedModel:
        return fit_model(replace(config, n_threads=n_threads // n_at_once), data, prepared)

    return list(parallel_map(fit, configs, n_at_once))


def _prepare_features(config: Config, data: TrainingData) -> PreparedFeatures:
    require_room(config, data)
    features = choose_features(config, data)
    if can_cache(config, data):
        features = features.with_cached_kernels()
    if config.features.content:
        return PreparedFeatures(features)
    sums, targets = sum_features(features), features.targets.of(features.judged.labels)
    ridges = fit_ridges(features, sums.statistics, targets, _label_targets(features), {})
    return PreparedFeatures(features, sums, {name: r.factorisation for name, r in ridges.items()})


def _learn_hash_functions(
    features: Features,
    statistics: Mapping[str, Statistics],
    solution: Solution,
    known: Mapping[str, Factorisation],
) -> tuple[dict[str, Ridge], Heads]:
    """Each ridge predicts the targets and the codes. The paper's heads pick out the codes."""
    n_bits = len(solution.label_embedding)
    codes = unpack_bits(solution.codes[features.judged_in_items], n_bits, signed=True)
    outputs = np.hstack([features.targets.of(features.judged.labels), codes])
    ridges = fit_ridges(features, statistics, outputs, _label_targets(features), known)
    predictions = [ridge.predictions.held_out for ridge in ridges.values()]
    return ridges, papers_heads(predictions, codes, solution.label_embedding)


def _label_targets(features: Features) -> dict[str, slice]:
    return dict.fromkeys(features.kernels, slice(features.targets.size))


def _refine(features: Features, ridges: Mapping[str, Ridge], heads: Heads) -> Heads | None:
    """It compares the modalities with each other, so it uses the items that have all of them."""
    judged = features.judged
    rows = np.flatnonzero(judged.present.table.all(axis=1)) if judged.present else slice(None)
    predictions = [ridge.predictions[rows] for ridge in ridges.values()]
    return refine(
        predictions, judged.labels[rows], heads, np.random.default_rng(features.ridge_seed)
    )


def _hash_functions(data: TrainingData, features: Features, learned: Learned) -> HashFunctions:
    modalities = {
        name: HashFunction(
            features.kernels[name].feature_map,
            *regression.fold(learned.weights[name]),
            data.columns[name],
        )
        for name, regression in learned.memory.regressions.items()
    }
    heads, classes = learned.heads, data.labels.classes
    # Where the labels were not learned, no class has a code.
    unused = ((0, 0), (0, len(classes) - heads.labels.weights.shape[1]))
    labels = Affine(np.pad(heads.labels.weights, unused), heads.labels.bias)
    space_id, has_content = os.urandom(8).hex(), features.config.content > 0
    return HashFunctions(modalities, heads.fused.bias, labels, classes, space_id, has_content)


def _training_codes(
    data: TrainingData,
    features: Features,
    functions: HashFunctions,
    of_step_one: Codes | None,
    progress: Progress,
) -> Codes:
    """The codes that `encode` gives the items with their labels, unless step one's are kept."""
    codes = np.empty((len(data.labels), words_for(functions.n_bits)), np.uint64)
    items, rows = features.items, features.items.rows
    if not functions.has_content:
        if of_step_one is not None:
            codes[rows] = of_step_one
        else:
            for span in spans(len(rows), 50_000):
                codes[rows[span]] = functions.encode({}, data.labels.indicator[rows[span]])
        items = data.items()[np.flatnonzero(data.labels.indicator.counts == 0)]
    if len(items):
        progress.stage("encoding the items", len(items))
        codes[items.rows] = encode_all(functions, features.source, items, progress.advance)
    return codes


def encode_all(
    functions: HashFunctions, source: Source, items: Items, advance: Callable[[int], None]
) -> Codes:
    return np.concatenate(source.reduce(_EncodeTask(functions), items, advance).parts)


def _reports(features: Features, learned: Learned) -> dict[str, ModalityReport]:
    weights = learned.modality_weights.tolist()
    return {
        name: ModalityReport(kernel.width, learned.memory.regressions[name].omega, weight)
        for (name, kernel), weight in zip(features.kernels.items(), weights, strict=True)
    }


@dataclass(frozen=True)
class _EncodeTask:
    functions: HashFunctions

    def __call__(self, block: dict[str, Matrix], items: Items) -> Partial:
        return Partial(parts=[encode_items(self.functions, block, items)])
