"""A hash function for a new kind of input, which reproduces codes that items already have."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from a2lh._base.blas import serial_blas
from a2lh._base.checks import listing
from a2lh._base.types import Array, Matrix
from a2lh._data.blocks import Items, LocalSource, Partial
from a2lh._data.codes import check_codes, unpack_bits
from a2lh._encoder.feature_map import Affine, FeatureMap
from a2lh._encoder.hash_functions import HashFunction, HashFunctions
from a2lh._training.budget import require_room
from a2lh._training.config import Config
from a2lh._training.hash_functions.regression import Regression
from a2lh._training.inputs import TrainingData
from a2lh._training.linalg import root_mean_square
from a2lh._training.model import FittedModel, ModalityReport
from a2lh._training.statistics import Statistics
from a2lh._training.tuning.search import Kernel, choose_kernel, tuning_rows

_PROBES = 200


def check_new_modality(functions: HashFunctions, name: str, X: Any) -> TrainingData:
    if name in functions.modalities:
        raise ValueError(
            f"the model already has the modalities {listing(functions.modalities)}: "
            "give the new one another name"
        )
    return TrainingData.check({name: X}, None)


@serial_blas()
def add_modality(
    fitted: FittedModel, config: Config, data: TrainingData, codes: Any
) -> FittedModel:
    """The paper's step two, with the given codes as B."""
    functions, n_bits, [name] = fitted.functions, fitted.functions.n_bits, data.matrices
    items = Items(np.arange(len(data.labels)), codes=check_codes(codes, n_bits))
    if len(packed := np.asarray(items.codes)) != len(items):
        raise ValueError(f"X has {len(items)} rows, but there are {len(packed)} codes")
    if (packed == packed[0]).all():
        raise ValueError("all the codes are equal, so there is nothing to learn from them")
    require_room(config, data)

    source = data.source(config.features.block_size, config.n_threads)
    rng = np.random.default_rng(config.features.seed)
    drawn = rng.permutation(len(items))[: tuning_rows(config.features.n_anchors)]
    sample = items[np.sort(drawn)]
    order = np.searchsorted(sample.rows, drawn)
    kernel = source.sample(sample).run(_choose, order, _signs(items[drawn], n_bits), config)
    statistics = source.reduce(_SumTask(kernel.feature_map, n_bits), items, lambda _: None).sums

    # The heads pass the predicted codes on. In a fusion, they count as much as the others' terms.
    alone = Affine.of(np.eye(n_bits), np.zeros(n_bits))
    fused = Affine.of(_typical_term(functions) * alone.weights, alone.bias)
    regression = Regression(statistics, kernel.ridge, np.zeros(n_bits), alone, fused)
    maps = regression.fold(regression.solve())
    function = HashFunction(kernel.feature_map, *maps, data.columns[name])
    if memory := fitted.memory:
        regressions = memory.regressions | {name: regression}
        memory = replace(memory, regressions=regressions, added=(*memory.added, name))
    return replace(
        fitted,
        functions=replace(functions, modalities={**functions.modalities, name: function}),
        reports=fitted.reports | {name: ModalityReport(kernel.width, kernel.ridge, 0.0)},
        memory=memory,
    )


def _signs(items: Items, n_bits: int) -> Array:
    return unpack_bits(np.asarray(items.codes), n_bits, signed=True).astype(np.float32)


def _choose(source: LocalSource, rows: Array, order: Array, signs: Array, config: Config) -> Kernel:
    [(name, given)] = config.features.modalities.items()
    sample = source.read_in_order(name, rows[order])
    return choose_kernel(sample, signs, given, config.features.n_anchors)


def _typical_term(functions: HashFunctions) -> float:
    """The size of a modality's term in the fusion, measured on its anchors."""
    sizes = []
    for function in functions.modalities.values():
        kernel = function.feature_map
        if kernel.anchors is not None:
            of_scaled = replace(kernel, scaling=kernel.scaling.identity())
            values = of_scaled.features(kernel.anchors[:_PROBES]) @ function.fused.weights.T
            sizes.append(root_mean_square(values + function.fused.bias) / functions.n_bits**0.5)
    return float(np.mean(sizes or [1 / len(functions.modalities)]))


@dataclass(frozen=True)
class _SumTask:
    feature_map: FeatureMap
    n_bits: int

    def __call__(self, block: dict[str, Matrix], items: Items) -> Partial:
        [rows] = block.values()
        return Partial(Statistics.of(self.feature_map.features(rows), _signs(items, self.n_bits)))
