"""Fitting and encoding with several models at once. What they have in common is computed once.

That halves the time of an evaluation at four lengths, and gives the same codes as lone fits.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from a2lh._base.machine import memory_limit
from a2lh._base.progress import Progress
from a2lh._base.threads import parallel_map, serial_blas
from a2lh._base.types import Codes, Matrix
from a2lh._data.blocks import Items, LocalSource
from a2lh._data.codes import pack_bits, unpack_bits
from a2lh._encoder.encoder import Encoder
from a2lh._encoder.feature_map import Affine
from a2lh._training.config import Config, check_parameters, warn_of_unused
from a2lh._training.estimator import A2LH, adopt, fitted_model
from a2lh._training.features import Features, choose_features, fit_ridges
from a2lh._training.inputs import TrainingData, require_room
from a2lh._training.model import FittedModel
from a2lh._training.paper.passes import first_pass
from a2lh._training.pipeline import fit_model, fit_on_features

_CACHE_SHARE = 0.25  # Of the memory, for the features of every item.


def fit_side_by_side(models: Sequence[A2LH], X: Any, y: Any, present: Any = None) -> None:
    data = TrainingData.check(X, y, present)
    groups = defaultdict(list)
    for model in models:
        config = check_parameters(model.get_params(), data.matrices)
        warn_of_unused(model.get_params(), A2LH().get_params())
        require_room(config, data)
        groups[repr(config.features)].append((model, config))
    for group in groups.values():
        results = _fit_group([config for _, config in group], data)
        for (model, _), fitted in zip(group, results, strict=True):
            adopt(model, fitted)


@serial_blas()
def _fit_group(configs: Sequence[Config], data: TrainingData) -> list[FittedModel]:
    first = configs[0]
    if len(configs) == 1:
        return [fit_model(first, data)]
    features = _with_shared_work(first, data)
    # A full-size fit keeps every thread busy by itself, and needs much memory.
    n_at_once = 1 if first.solver.full_size else min(first.n_threads, len(configs))
    n_threads = first.n_threads // n_at_once
    if isinstance(features.source, LocalSource):
        source = replace(features.source, n_threads=n_threads)
        sample = source.sample(features.items[features.sampled])
        features = replace(features, source=source, sample=sample)

    def fit(config: Config) -> FittedModel:
        own = replace(features, config=replace(config, n_threads=n_threads))
        return fit_on_features(own, Progress(visible=False))

    return [*parallel_map(fit, configs, n_at_once)]


def _with_shared_work(config: Config, data: TrainingData) -> Features:
    features = choose_features(config, data, data.to_learn_from(config.features.content))
    features = _with_cached_kernels(features)
    if config.features.content:
        return features
    sums = first_pass(features, None, Progress(visible=False)).sums["features"]
    truth = features.targets.of(features.held_out.labels)
    scored = dict.fromkeys(features.kernels, slice(None))
    ridges, _ = fit_ridges(features, sums.statistics, truth, scored)
    return replace(features, known_sums=sums, known_ridges=ridges)


def _with_cached_kernels(features: Features) -> Features:
    """The same, with φ of every row kept in memory, if the data is local and there is room."""
    kernels = features.kernels
    shapes = {n: (len(features.data.labels), k.feature_map.size) for n, k in kernels.items()}
    n_bytes = 4 * sum(n_rows * size for n_rows, size in shapes.values())
    has_room = n_bytes < _CACHE_SHARE * (memory_limit() or 2**32)
    if not (has_room and isinstance(features.source, LocalSource)):
        return features
    cached = {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}

    def fill(block: dict[str, Matrix], items: Items) -> None:
        for name, kernel in kernels.items():
            cached[name][items.rows[items.having(name)]] = kernel.feature_map.features(block[name])

    list(features.source.map(fill, features.items))
    return replace(features, kernels={n: replace(k, cached=cached[n]) for n, k in kernels.items()})


def encode_together(models: Mapping[str, A2LH], modality: str, matrix: Matrix) -> dict[str, Codes]:
    """Models that share a kernel get one pass through it, with their hash functions stacked."""
    functions = {name: fitted_model(m).functions.modalities[modality] for name, m in models.items()}
    sharing = defaultdict(list)
    for name, function in functions.items():
        sharing[id(function.feature_map)].append(name)
    codes: dict[str, Codes] = {}
    for names in sharing.values():
        heads = [functions[name].alone for name in names]
        stacked = Affine(np.vstack([h.weights for h in heads]), np.hstack([h.bias for h in heads]))
        first = models[names[0]]
        function = replace(functions[names[0]], alone=stacked)
        joint = replace(
            fitted_model(first).functions, modalities={modality: function}, fused_bias=stacked.bias
        )
        packed = Encoder(joint).encode(matrix, n_threads=first.n_threads)
        bits = unpack_bits(packed, joint.n_bits)
        parts = np.split(bits, np.cumsum([len(head.bias) for head in heads])[:-1], axis=1)
        codes |= {name: pack_bits(part) for name, part in zip(names, parts, strict=True)}
    return codes
