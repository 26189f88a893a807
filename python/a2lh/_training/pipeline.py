"""The stages of a fit, in order."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from a2lh._base.blas import serial_blas
from a2lh._base.progress import Progress
from a2lh._base.spans import spans
from a2lh._base.threads import parallel_map
from a2lh._base.types import Array, Codes, Matrix
from a2lh._data.blocks import Items, Partial
from a2lh._data.codes import unpack_bits, words_for
from a2lh._encoder.hash_functions import HashFunction, HashFunctions
from a2lh._training.budget import can_cache, require_room
from a2lh._training.codes.passes import FeatureSums, first_pass, sum_features
from a2lh._training.codes.solver import Solution, Start, learn_codes
from a2lh._training.config import Config
from a2lh._training.features import Features, choose_features
from a2lh._training.hash_functions.heads import Heads, fold, papers_heads
from a2lh._training.hash_functions.ridge import Factorisation, Ridge, fit_ridges
from a2lh._training.inputs import TrainingData
from a2lh._training.model import FittedModel, ModalityReport
from a2lh._training.refinement.validation import refine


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

        start = Start.find(features, config.solver)
        sums, starting_codes = first_pass(features, start.rule, prepared.sums, progress)
        solution = learn_codes(config, features, start, sums, starting_codes, progress)

        progress.stage("learning the hash functions")
        ridges, heads = _learn_hash_functions(features, sums, solution, prepared.factorisations)
        refined = _refine(features, ridges, heads) if config.refine else None

        functions = _hash_functions(data, features, ridges, refined or heads)
        codes = _training_codes(data, features, functions, None if refined else solution, progress)
    reports = _reports(features, ridges, solution.modality_weights)
    return FittedModel(functions, codes, reports, solution.objective, refined is not None)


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
    sums = sum_features(features)
    targets = features.targets.of(features.judged_labels)
    ridges = fit_ridges(features, sums.statistics, targets, {})
    return PreparedFeatures(features, sums, {name: r.factorisation for name, r in ridges.items()})


def _learn_hash_functions(
    features: Features, sums: FeatureSums, solution: Solution, known: Mapping[str, Factorisation]
) -> tuple[dict[str, Ridge], Heads]:
    """Each ridge predicts the targets and the codes. The paper's heads pick out the codes."""
    judged, n_bits = features.judged_in_items, len(solution.label_embedding)
    codes = unpack_bits(solution.codes[judged], n_bits, signed=True)
    outputs = np.hstack([features.targets.of(features.judged_labels), codes])
    statistics = {n: s.with_more_outputs(solution.outputs[n]) for n, s in sums.statistics.items()}
    ridges = fit_ridges(features, statistics, outputs, known)
    predictions = [ridge.predictions.held_out for ridge in ridges.values()]
    return ridges, papers_heads(predictions, codes, solution.label_embedding)


def _refine(features: Features, ridges: Mapping[str, Ridge], heads: Heads) -> Heads | None:
    predictions = [ridge.predictions for ridge in ridges.values()]
    labels = features.judged_labels
    return refine(predictions, labels, heads, np.random.default_rng(features.ridge_seed))


def _hash_functions(
    data: TrainingData, features: Features, ridges: Mapping[str, Ridge], heads: Heads
) -> HashFunctions:
    modalities = {
        name: HashFunction(features.kernels[name].feature_map, alone, fused, data.columns[name])
        for name, (alone, fused) in fold(heads, ridges).items()
    }
    space_id = os.urandom(8).hex()
    return HashFunctions(modalities, heads.fused.bias, heads.labels, data.labels.classes, space_id)


def _training_codes(
    data: TrainingData,
    features: Features,
    functions: HashFunctions,
    solution: Solution | None,
    progress: Progress,
) -> Codes:
    """Labelled items keep the codes of step one, if it is given, or get those of their labels."""
    codes = np.empty((len(data.labels), words_for(functions.n_bits)), np.uint64)
    labelled, unlabelled = features.items.rows, data.unlabelled()
    if solution:
        codes[labelled] = solution.codes
    else:
        for span in spans(len(labelled), 50_000):
            codes[labelled[span]] = functions.encode({}, data.labels.indicator[labelled[span]])
    if len(unlabelled):
        progress.stage("encoding the items without labels", len(unlabelled))
        encoded = features.source.reduce(_EncodeTask(functions), unlabelled, progress.advance)
        codes[unlabelled.rows] = np.concatenate(encoded.parts)
    return codes


def _reports(
    features: Features, ridges: Mapping[str, Ridge], weights: Array
) -> dict[str, ModalityReport]:
    return {
        name: ModalityReport(kernel.width, ridges[name].factorisation.omega, weight)
        for (name, kernel), weight in zip(features.kernels.items(), weights.tolist(), strict=True)
    }


@dataclass(frozen=True)
class _EncodeTask:
    functions: HashFunctions

    def __call__(self, block: dict[str, Matrix], _: Items) -> Partial:
        return Partial(parts=[self.functions.encode(block)])
