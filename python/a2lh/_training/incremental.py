"""Learning from further items, in the same space of codes.

The anchors, the definition of the outputs and the heads stay as they are. The new items' sums are
added to each modality's statistics, and its ridge is solved again.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from a2lh._base.blas import serial_blas
from a2lh._base.progress import Progress
from a2lh._base.threads import parallel_map
from a2lh._base.types import Array, Matrix
from a2lh._data.blocks import Items, Partial, Source
from a2lh._data.codes import unpack_bits
from a2lh._data.labels import Labels, parse_labels
from a2lh._encoder.batches import encode_items
from a2lh._encoder.feature_map import Affine
from a2lh._encoder.hash_functions import HashFunctions
from a2lh._encoder.inputs import check_query
from a2lh._training import late_classes
from a2lh._training.inputs import TrainingData
from a2lh._training.model import FittedModel, Memory
from a2lh._training.pipeline import encode_all
from a2lh._training.statistics import Statistics
from a2lh._training.targets import unit_rows


@serial_blas()
def learn_more(
    fitted: FittedModel, X: Any, y: Any, present: Any, block_size: int, n_threads: int
) -> FittedModel:
    """A new model. The given one is not touched, so a refusal changes nothing."""
    if (memory := fitted.memory) is None:
        raise ValueError(
            "this model was saved without the statistics that partial_fit needs, as all models of "
            "format version 1 were: fit a new model on all the items, and encode them again"
        )
    functions, data = _check(fitted.functions, X, y, present)
    source, items = data.source(block_size, n_threads), data.items()
    if not memory.outputs.label_weight:
        items = replace(items, labels=sparse.csr_array(items.labels.shape, dtype=np.float32))
    if len(new := late_classes.without_codes(functions, items.labels)):
        means = _mean_codes(functions, source, items, new) if functions.has_content else None
        functions, memory = late_classes.give_codes(functions, memory, new, means)

    taught = items if functions.has_content else items[np.flatnonzero(np.diff(items.labels.indptr))]
    with Progress() as progress:
        progress.stage("summing the items", len(taught))
        task = _SumTask(functions, memory, _current_weights(memory, data, taught))
        sums = source.reduce(task, taught, progress.advance).sums or {}
        regressions = memory.regressions | {
            name: replace(old := memory.regressions[name], statistics=old.statistics + more)
            for name, more in sums.items()
        }
        progress.stage("learning the hash functions")
        maps = parallel_map(lambda r: r.fold(r.solve()), [regressions[n] for n in sums], n_threads)
        modalities = dict(functions.modalities)
        for name, (alone, fused) in zip(sums, maps, strict=True):
            modalities[name] = replace(modalities[name], alone=alone, fused=fused)
        functions = replace(functions, modalities=modalities)
        progress.stage("encoding the items", len(items))
        codes = encode_all(functions, source, items, progress.advance)
    memory = replace(memory, regressions=regressions)
    return replace(fitted, functions=functions, codes=codes, memory=memory, ids=None, names=None)


def _check(
    functions: HashFunctions, X: Any, y: Any, present: Any
) -> tuple[HashFunctions, TrainingData]:
    """The data on the model's classes, and the model with room for those that are new."""
    if X is None or (y is None and not functions.has_content):
        raise ValueError("partial_fit needs features and labels, unless the model has content")
    labels = None if y is None else parse_labels(y, len(functions.classes))
    data = TrainingData.check(check_query(functions, X, None)[0], labels, present)
    classes = late_classes.with_new_classes(functions.classes, data.labels)
    data = replace(data, labels=Labels(data.labels.aligned_to(classes), classes))
    weights = np.pad(functions.labels.weights, ((0, 0), (0, len(classes) - len(functions.classes))))
    return replace(functions, classes=classes, labels=Affine(weights, functions.labels.bias)), data


def _mean_codes(functions: HashFunctions, source: Source, items: Items, classes: Array) -> Array:
    members = items[np.flatnonzero(np.diff(items.labels[:, classes].indptr))]
    codes = encode_all(functions, source, members, lambda _: None)
    return members.labels[:, classes].T @ unpack_bits(codes, functions.n_bits, signed=True)


def _current_weights(memory: Memory, data: TrainingData, items: Items) -> dict[str, Array]:
    """The ridges as they stand, if some item lacks an output that they must fill in."""
    has_all = data.present is None and memory.outputs.contents.keys() <= data.matrices.keys()
    if not memory.outputs.contents or (has_all and np.diff(items.labels.indptr).all()):
        return {}
    return {name: memory.regressions[name].solve() for name in data.matrices}


@dataclass(frozen=True)
class _SumTask:
    """The statistics of one block, for each modality that it has."""

    functions: HashFunctions
    memory: Memory
    weights: Mapping[str, Array]

    def __call__(self, block: dict[str, Matrix], items: Items) -> Partial:
        sums = {}
        for name, rows in block.items():
            if rows.shape[0]:
                features = self.functions.modalities[name].feature_map.features(rows)
                sums[name] = Statistics.of(features, self._outputs(name, features, block, items))
        return Partial(sums)

    def _outputs(self, name: str, features: Array, block: dict[str, Matrix], items: Items) -> Array:
        memory, own = self.memory, items.having(name)
        if name in memory.added:
            codes = encode_items(self.functions, block, items)[own]
            return unpack_bits(codes, self.functions.n_bits, signed=True)
        outputs, regression = memory.outputs, memory.regressions[name]
        first_labels, late = self._split_labels(items.labels)
        values = np.hstack([outputs.of(block, replace(items, labels=first_labels)), late])[own]
        # An item of late classes only is neutral towards the first ones.
        neutral = np.diff(first_labels.indptr)[own] == 0
        values[neutral, : outputs.n_label_outputs] = regression.centre[: outputs.n_label_outputs]
        if self.weights:
            # An output that is filled with its own prediction teaches the ridge nothing.
            statistics, known = regression.statistics, outputs.known(block, items)[own]
            known = np.hstack([known, np.repeat(known[:, :1], late.shape[1], axis=1)])
            predicted = (features - statistics.feature_mean) @ self.weights[name]
            values = np.where(known, values, predicted + statistics.output_mean)
        return values

    def _split_labels(self, labels: Matrix) -> tuple[Matrix, Array]:
        """The labels that the first fit learned, and the outputs for the others."""
        n_first, late = self.memory.outputs.targets.n_classes, self.memory.late_codes
        if late is None:
            return labels[:, :n_first], np.empty((labels.shape[0], 0), np.float32)
        first = sparse.csr_array(labels[:, :n_first].multiply(~late[:n_first].any(axis=1)))
        first.eliminate_zeros()
        return first, unit_rows(labels)[:, : len(late)] @ late
