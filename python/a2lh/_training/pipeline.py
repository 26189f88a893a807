"""The whole of a fit: features, statistics, codes or content, hash functions, refinement."""

import os
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from a2lh._base.progress import Progress
from a2lh._base.spans import spans
from a2lh._base.threads import serial_blas
from a2lh._base.types import Array, Codes, Matrix
from a2lh._data.blocks import Items, Partial
from a2lh._data.codes import pack_bits, unpack_bits, words_for
from a2lh._data.modalities import has_sparse_blocks
from a2lh._encoder.batches import encode_all
from a2lh._encoder.feature_map import Affine
from a2lh._encoder.hash_functions import HashFunction, HashFunctions
from a2lh._training import content
from a2lh._training.class_codes import (
    ClassRidge,
    ClassSums,
    find_discriminants,
    label_weights,
    made_distinct,
    rarest_classes,
    weighted,
)
from a2lh._training.config import Config
from a2lh._training.contrast import refine_pairs, set_aside
from a2lh._training.features import (
    Features,
    choose_features,
    draw_sample,
    find_columns,
    fit_ridges,
    require_room_for_columns,
    sum_over_items,
)
from a2lh._training.inputs import TrainingData, require_room
from a2lh._training.linalg import sign
from a2lh._training.model import FittedModel, ModalityReport, TrainingState
from a2lh._training.neighbours import learn_neighbour_map
from a2lh._training.outputs import Outputs, Targets, are_complete, are_labelled
from a2lh._training.paper.solver import Solution, learn_codes
from a2lh._training.refinement import refine
from a2lh._training.regression import Heads, Regression, Ridge, papers_heads

# The refinement ranks the items of a class. With fewer of each, it has nothing to add.
_FEWEST_TO_REFINE = 8
_LEAST_SAY = 0.01  # Of a modality in its classes' codes.


@serial_blas()
def fit_model(config: Config, data: TrainingData) -> FittedModel:
    require_room(config, data)
    items = data.to_learn_from(config.features.content)
    with Progress() as progress:
        progress.stage("choosing settings")
        if config.only_keeps_neighbours:
            return _fit_to_neighbours(config, data, items, progress)
        features = choose_features(config, data, items)
        fit = _fit_with_content if config.features.content else _fit_to_labels
        return fit(features, progress)


def _fit_to_labels(features: Features, progress: Progress) -> FittedModel:
    """The paper's two steps, and then the refinement."""
    config = features.config
    held_out = features.held_out
    should_refine = config.refine

    # Step one learns the codes. Its passes over the items also gather the statistics.
    if features.follows_features:
        n_classes = len(np.unique(rarest_classes(held_out.labels)))
        should_refine &= len(held_out) >= _FEWEST_TO_REFINE * n_classes
        if not should_refine:
            features = replace(features, targets=Targets.none(features.targets.n_classes))
        solution = _follow_features(features, progress)
    else:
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
    if should_refine:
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


def _follow_features(features: Features, progress: Progress) -> Solution:
    """Step one for many classes."""
    vectors, shares, errors = _class_vectors(features, progress)
    vectors *= label_weights(features.items.labels)[:, None]
    embedding = vectors.T.astype(np.float32).astype(np.float64)  # As the encoder will have it.
    sums = content.sum_outputs(features, Outputs(features.targets, embedding), progress)
    statistics = {name: sums.total(name) for name in features.kernels}
    labels = features.items.labels
    codes = [pack_bits(labels[span] @ embedding.T) for span in spans(labels.shape[0], 50_000)]
    return Solution(np.concatenate(codes), statistics, embedding, shares, errors)


def _class_vectors(features: Features, progress: Progress) -> tuple[Array, Array, Array]:
    """A row for each class, each modality's share in them, and the error after each round."""
    items = features.items[np.flatnonzero(are_labelled(features.items))]
    items = replace(items, labels=weighted(items.labels, label_weights(items.labels)))
    kernels = features.kernels
    stage = "summing the classes"
    sums = sum_over_items(features.source, items, kernels, _sum_classes, progress, stage).sums
    progress.stage("learning the classes' codes")
    ridges = [
        ClassRidge(sums[n], items.labels[items.having(n)], own.omega, features.config.n_threads)
        for n, own in kernels.items()
    ]
    verdicts = [kernel.verdict for kernel in kernels.values() if kernel.verdict]
    shares = np.array([verdict.score + _LEAST_SAY for verdict in verdicts])
    shares /= shares.sum()
    rng = np.random.default_rng(features.seeds.codes)
    discriminants = find_discriminants(ridges, [*shares], features.config.solver.n_bits, rng)
    vectors = discriminants.vectors(shares @ [verdict.emphasis for verdict in verdicts])
    used = np.unique(items.labels.indices)
    vectors[used] = made_distinct(vectors[used], vectors[:0], rng)
    return vectors, shares, discriminants.errors


def _sum_classes(phis: dict[str, Matrix], _: object, items: Items) -> Partial:
    return Partial(
        {name: ClassSums.of(phi, items.labels[items.having(name)]) for name, phi in phis.items()}
    )


def _fit_with_content(features: Features, progress: Progress) -> FittedModel:
    """Step two alone, on the labels and every modality's content, and then a map to bits."""
    config = features.config
    if features.follows_features:
        codes = sign(_class_vectors(features, progress)[0]) / config.solver.n_bits**0.5
        codes *= label_weights(features.items.labels)[:, None]
        features = replace(features, targets=Targets(len(codes), codes.astype(np.float32)))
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


def _fit_to_neighbours(
    config: Config, data: TrainingData, items: Items, progress: Progress
) -> FittedModel:
    """A lone modality without labels has nothing to predict, so it needs only the map to bits."""
    [(name, matrix)] = data.matrices.items()
    rng = np.random.default_rng(config.features.seed)
    source = data.source(config.features.block_size, config.n_threads)
    columns = find_columns(source, items, [name])[name] if has_sparse_blocks(matrix) else None
    require_room_for_columns(0 if columns is None else len(columns), config.solver.n_bits)
    sample = source.sample(items[draw_sample(config, items, False, rng)])
    learned = sample.run(learn_neighbour_map, config, columns, int(rng.integers(2**63)))

    affine = learned.affine
    no_bias = np.zeros_like(affine.bias)
    modalities = {name: HashFunction(learned.feature_map, affine, affine, data.columns[name])}
    no_labels = Affine.of(np.empty((len(no_bias), 0)), no_bias)
    functions = _new_space(modalities, no_bias, no_labels, data, has_content=True)
    state = TrainingState(Outputs(Targets(0, None), np.empty((0, 0)), label_weight=0), {})
    codes = encode_all(functions, source, items, progress)
    reports = {name: ModalityReport(None, 0.0, 1.0)}
    return FittedModel(functions, reports, state, codes, learned.errors)


def _new_space(
    modalities: Mapping[str, HashFunction],
    fused_bias: Array,
    labels: Affine,
    data: TrainingData,
    has_content: bool,
) -> HashFunctions:
    # Where the labels were not learned, no class has a code.
    classes = data.labels.classes
    space_id = os.urandom(8).hex()
    labels = labels.widened(len(classes))
    return HashFunctions(modalities, fused_bias, labels, classes, space_id, has_content)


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
        regressions[name] = Regression.of(ridge, centre, alone, fused)
        maps = regressions[name].fold(ridge.weights)
        modalities[name] = HashFunction(kernel.feature_map, *maps, features.data.columns[name])
        reports[name] = ModalityReport(kernel.width, ridge.omega, float(modality_weights[number]))

    has_content = bool(outputs.content_maps)
    functions = _new_space(modalities, heads.fused.bias, heads.labels, features.data, has_content)
    state = TrainingState(outputs, regressions, follows_features=features.follows_features)
    return FittedModel(functions, reports, state)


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
