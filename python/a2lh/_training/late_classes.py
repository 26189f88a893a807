"""Classes that arrive after the first fit. Each gets a code, and no earlier class's code moves."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from a2lh._base.checks import listing
from a2lh._base.types import Array, Sparse
from a2lh._data.labels import Labels
from a2lh._encoder.feature_map import Affine
from a2lh._encoder.hash_functions import HashFunctions
from a2lh._training.codes.code_rule import sign
from a2lh._training.linalg import root_mean_square
from a2lh._training.model import Memory

_CANDIDATES = 16
_GAIN_OVER_PAIRS = 2.5
_CLASSES_COMPARED = 2000
_RANDOM_SHARE = 1.0  # With content, a new code is its items' mean code plus this much at random.


def with_new_classes(classes: Array, labels: Labels) -> Array:
    """The model's classes, followed by those that only the labels have."""
    if not labels.named:
        is_numbered = np.array_equal(classes, np.arange(len(classes)))
        return labels.classes if is_numbered and len(labels.classes) > len(classes) else classes
    known = set(classes.tolist())
    new = [name for name in labels.classes.tolist() if name not in known]
    if new and known and isinstance(new[0], str) != (classes.dtype.kind == "U"):
        raise ValueError(
            f"the labels {listing(new, 3)} are not of the same kind as the model's classes, "
            f"{listing(classes.tolist(), 3)}"
        )
    return np.array([*classes.tolist(), *new]) if new else classes


def without_codes(functions: HashFunctions, labels: Sparse) -> Array:
    """The classes that these items have, and that no earlier item had."""
    used = np.unique(labels.indices)
    return used[~functions.labels.weights[:, used].any(axis=0)]


def give_codes(
    functions: HashFunctions, memory: Memory, new: Array, means: Array | None
) -> tuple[HashFunctions, Memory]:
    """``means`` holds the mean code that each new class's items get now, if there is content."""
    n_bits, (weights, bias) = functions.n_bits, vars(functions.labels).values()
    earlier = weights.T[weights.any(axis=0)] + bias
    codes = _distant_codes(earlier, len(new), np.random.default_rng(len(earlier)))
    if means is not None:
        lengths = np.linalg.norm(means, axis=1, keepdims=True) + 1e-9
        codes = n_bits**0.5 * means / lengths + _RANDOM_SHARE * codes
        codes *= n_bits**0.5 / np.linalg.norm(codes, axis=1, keepdims=True)
    weights = weights.copy()
    weights[:, new] = (root_mean_square(earlier) / n_bits**0.5 * codes - bias).T

    late_codes = np.zeros((len(functions.classes), n_bits), np.float32)
    if memory.late_codes is None:
        memory = _with_late_outputs(memory)
    else:
        late_codes[: len(memory.late_codes)] = memory.late_codes
    late_codes[new] = codes
    return replace(functions, labels=Affine(weights, bias)), replace(memory, late_codes=late_codes)


def _distant_codes(earlier: Array, count: int, rng: np.random.Generator) -> Array:
    """For each new class, the one of a few random codes that is farthest from its nearest."""
    taken = sign(earlier[-_CLASSES_COMPARED:])
    codes = np.empty((count, earlier.shape[1]))
    for i in range(count):
        candidates = sign(rng.standard_normal((_CANDIDATES, earlier.shape[1])))
        others = np.vstack([taken, codes[max(i - _CLASSES_COMPARED, 0) : i]])
        codes[i] = candidates[(candidates @ others.T).max(axis=1).argmin()]
    return codes


def _with_late_outputs(memory: Memory) -> Memory:
    """A late class is to move the bits as far as one of the first classes does."""
    outputs, regressions = memory.outputs, dict(memory.regressions)
    n_classes, size = outputs.targets.n_classes, outputs.n_label_outputs
    # Heads that pair several modalities' content have not learned to pair the new class's.
    gain = _GAIN_OVER_PAIRS if len(outputs.contents) > 1 else 1
    singles = sparse.csr_array(sparse.identity(n_classes, np.float32))[:_CLASSES_COMPARED]
    for name in regressions.keys() - set(memory.added):
        regression = regressions[name]
        centred = outputs.of_labels(singles) - regression.centre[:size]
        alone, fused = (
            root_mean_square(centred @ head.weights[:, :size].T) / len(head.bias) ** 0.5
            for head in (regression.alone, regression.fused)
        )
        regressions[name] = regression.with_direct_outputs((gain * alone, gain * fused))
    return replace(memory, regressions=regressions)
