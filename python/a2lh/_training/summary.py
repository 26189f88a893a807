"""A saved model without its largest sums, for an owner who keeps the items and can sum them again.

Each ridge's weights stand in for its Gram matrix and its cross products. Whatever items are summed
later, the cross products are then chosen to give those weights, so the model stays the same. The
encoder's arrays are left out too, and the directions of the content are kept in half precision.
"""

import re
from collections.abc import Mapping

import numpy as np

from a2lh._base.container import Contents
from a2lh._base.spans import spans
from a2lh._base.types import Matrix
from a2lh._encoder import storage
from a2lh._training.model import FittedModel
from a2lh._training.statistics import OutputSums, Statistics

_ROWS_AT_ONCE = 4096
_DIRECTIONS = re.compile(r"training/outputs/\d+/directions")


def lacks_sums(contents: Contents) -> bool:
    return "training/0/weights" in contents.arrays


def without_sums(contents: Contents, fitted: FittedModel) -> Contents:
    assert fitted.training is not None
    serving = storage.to_contents(fitted.functions).arrays
    arrays = {name: array for name, array in contents.arrays.items() if name not in serving}
    for name in [name for name in arrays if _DIRECTIONS.fullmatch(name)]:
        directions = np.asarray(arrays.pop(name))
        scale = np.abs(directions).max(axis=0, initial=1e-30)
        arrays[f"{name}_scale"] = scale
        arrays[f"{name}_halves"] = np.ascontiguousarray(directions / scale, "<f2").view(np.uint8)
    for number, regression in enumerate(fitted.training.regressions.values()):
        del arrays[f"training/{number}/gram"]
        del arrays[f"training/{number}/cross"]
        arrays[f"training/{number}/weights"] = np.ascontiguousarray(regression.solve(), np.float32)
    return Contents(contents.kind, contents.meta, arrays)


def with_sums(contents: Contents, serving: Contents, rows: Mapping[str, Matrix]) -> Contents:
    """The contents of a whole model, from its encoder's and the items' rows of each modality."""
    arrays = {**contents.arrays, **serving.arrays}
    for name in [name.removesuffix("_halves") for name in arrays if name.endswith("_halves")]:
        halves = contents.array(f"{name}_halves", np.uint8, None, None).view("<f2")
        arrays[name] = halves * contents.finite(f"{name}_scale", np.float32, halves.shape[1])
    for number, (name, function) in enumerate(storage.from_contents(serving).modalities.items()):
        meta = contents.meta["training"]["regressions"][number]
        own = contents.nested(f"training/{number}", meta)
        size = function.feature_map.size
        n_items = meta["n_items"]
        feature_total = own.finite("feature_total", np.float64, size)
        output_total = own.finite("output_total", np.float64, None)
        weights = own.finite("weights", np.float32, size, len(output_total))

        # The items are taken about the mean that the model has, which its biases depend on.
        mean = feature_total / n_items
        gram = np.outer(feature_total, mean)
        for span in spans(rows[name].shape[0] if name in rows else 0, _ROWS_AT_ONCE):
            centred = function.feature_map.features(rows[name][span]) - mean.astype(np.float32)
            gram += centred.T @ centred
        statistics = Statistics(n_items, feature_total, gram, OutputSums(output_total, weights))
        statistics = statistics.solved_by(weights, output_total / n_items, meta["omega"])
        arrays |= statistics.to_contents().nest(f"training/{number}")
    return Contents(contents.kind, contents.meta, arrays)
