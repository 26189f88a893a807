"""The whole of a fit: features, statistics, codes or content, hash functions, refinement."""

import os
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from a2lh._base.progress import Progress
from a2lh._base.spans import spans
from a2lh._base.threads import serial_blas
from a2lh._base.types import Array, Codes
from a2lh._data.codes import unpack_bits, words_for
from a2lh._encoder.batches import encode_all
from a2lh._encoder.feature_map import Affine
from a2lh._encoder.hash_functions import HashFunction, HashFunctions
from a2lh._training import content
from a2lh._training.config import Config
from a2lh._training.contrast import refine_pairs, set_aside
from a2lh._training.features import Features, choose_features, fit_ridges
from a2lh._training.inputs import TrainingData, require_room
from a2lh._training.model import FittedModel, ModalityReport, TrainingState
from a2lh._training.outputs import Outputs, are_complete
from a2lh._training.paper.solver import learn_codes
from a2lh._training.refinement import refine
from a2lh._training.regression import Heads, Regression, Ridge, papers_heads


@serial_blas()
def fit_model(config: Config, data: TrainingData) -> FittedModel:
    require_room(config, data)
    with Progress() as progress:
        progress.stage("choosing settings")
        features = choose_features(config, data, data.to_learn_from(config.features.content))
        fit = _fit_with_content if config.features.content else _fit_to_labels
        return fit(features, progress)


def _fit_to_labels(features: Features, progress: Progress) -> FittedModel:
    """The paper's two steps, and then the refinement."""
    config = features.config
    held_out = features.held_out

    # Step one learns the codes. Its passes over the items also gather the statistics.
    solution = learn_codes(features, progress)

    # Step two regresses each modality on the labels and the codes.
    progress.stage("learning the hash functions")
    codes = unpack_bits(solution.codes[features.held_out_places], config.solver.n_bits, signed=True)
    truth = np.hstack([features.targets.of(held_out.labels), codes])
    scored = dict.fromkeys(features.kernels, slice(features.targets.size))
    ridges, predictions = fit_ridges(features, solution.statistics, truth, scored)
    heads = papers_heads([own.held_out for own in predictions], codes, solution.label_embedding)

    # The refinement compares the modalities, so it uses the items that have all of them.
    refined = None
    if config.refine:
        rows = np.flatnonzero(are_complete(held_out))
        inputs = [own[rows] for own in predictions]
        rng = np.random.default_rng(features.seeds.hash_functions)
        refined = refine(inputs, held_out.labels[rows], heads, rng)

    outputs = Outputs(features.targets, solution.label_embedding)
    model = _assemble(features, outputs, ridges, refined or heads, solution.modality_weights)
    codes = _training_codes(
        features, model.functions, None if refined else solution.codes, progress
    )
    return replace(model, codes=codes, objective=solution.objective, refined=refined is not None)


def _fit_with_content(features: Features, progress: Progress) -> FittedModel:
    """Step two alone, on the labels and every modality's content, and then a map to bits."""
    config = features.config
    outputs = content.define_outputs(features)
    sums = content.sum_outputs(features, outputs, progress)

    progress.stage("learning the hash functions")
    ridges, predictions = content.regress(features, outputs, sums)
    n_labels = outputs.n_label_outputs
    inputs = [own.held_out for own in predictions]

    # The refinement is judged on rows that its start has not seen either.
    refined = None
    if config.refine and len(inputs) > 1:
        rng = np.random.default_rng(features.seeds.hash_functions)
        is_aside = set_aside(len(inputs[0]), rng)
        matrices, objective = content.rotate(features, predictions, n_labels, ~is_aside)
        share = config.features.content
        refined = refine_pairs(inputs, features.held_out, is_aside, matrices, n_labels, share, rng)
    if refined is None:
        matrices, objective = content.rotate(features, predictions, n_labels)

    heads = content.make_heads(features, inputs, refined or matrices, sums)
    model = _assemble(features, outputs, ridges, heads, np.full(len(inputs), 1 / len(inputs)))
    codes = _training_codes(features, model.functions, None, progress)
    return replace(model, codes=codes, objective=objective, refined=refined is not None)


def _assemble(
    features: Features,
    outputs: Outputs,
    ridges: Mapping[str, Ridge],
    heads: Heads,
    modality_weights: Array,
) -> FittedModel:
    """Fold each head into its ridge. The model has no codes yet."""
    terms = np.split(heads.fused.weights, len(ridges), axis=1)
    regressions = {}
    modalities = {}
    reports = {}
    for number, (name, ridge) in enumerate(ridges.items()):
        kernel = features.kernels[name]
        alone = heads.modalities[number]
        fused = Affine.of(terms[number], np.zeros_like(alone.bias))
        centre = ridge.statistics.output_mean
        regressions[name] = Regression(ridge.statistics, ridge.omega, centre, alone, fused)
        maps = regressions[name].fold(ridge.weights)
        modalities[name] = HashFunction(kernel.feature_map, *maps, features.data.columns[name])
        reports[name] = ModalityReport(kernel.width, ridge.omega, float(modality_weights[number]))

    # Where the labels were not learned, no class has a code.
    labels = heads.labels.widened(len(features.data.labels.classes))
    functions = HashFunctions(
        modalities,
        heads.fused.bias,
        labels,
        features.data.labels.classes,
        space_id=os.urandom(8).hex(),
        has_content=bool(outputs.content_maps),
    )
    return FittedModel(functions, reports, TrainingState(outputs, regressions))


def _training_codes(
    features: Features, functions: HashFunctions, of_step_one: Codes | None, progress: Progress
) -> Codes:
    """The codes that `encode` gives the items with their labels, unless step one's are kept."""
    labels = features.data.labels.indicator
    codes = np.empty((labels.shape[0], words_for(functions.n_bits)), np.uint64)
    rows = features.items.rows
    unencoded = features.items
    if not functions.has_content:
        unencoded = features.data.items()[np.flatnonzero(labels.counts == 0)]
        if of_step_one is not None:
            codes[rows] = of_step_one
        else:
            for span in spans(len(rows), 50_000):
                codes[rows[span]] = functions.encode({}, labels[rows[span]])
    if len(unencoded):
        codes[unencoded.rows] = encode_all(functions, features.source, unencoded, progress)
    return codes
