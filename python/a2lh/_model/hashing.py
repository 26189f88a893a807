"""From the codes of step one to hash functions: the ridge, the refinement, and folding the two."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from a2lh._base.threads import parallel_map
from a2lh._base.types import Array
from a2lh._codes import unpack_bits
from a2lh._model.blocks import Items, LocalSource
from a2lh._model.encoder import Encoder, HashFunction
from a2lh._model.features import Affine
from a2lh._model.passes import Regression
from a2lh._model.refinement import Heads
from a2lh._model.ridge import Ridge, fit_ridge
from a2lh._model.selection import refine
from a2lh._model.targets import Targets
from a2lh._model.tuning import Tuned

_LEAST_SHARE = 0.02  # Of a modality in the fusion, so that it still counts in a subset.


@dataclass(frozen=True)
class Request:
    """One model's part."""

    label_embedding: Array
    refine: bool


@dataclass(frozen=True)
class Hashing:
    encoders: list[Encoder]
    refined: list[bool]
    ridges: dict[str, float]


def learn_hash_functions(
    source: LocalSource,
    rows: Array,
    judged: Array,
    sample: Items,
    tuned: Mapping[str, Tuned],
    free_ridges: Sequence[str],
    regressions: Mapping[str, Regression],
    targets: Targets,
    requests: Sequence[Request],
    seed: int,
) -> Hashing:
    """One ridge for each modality serves every model, with all their codes as its outputs.

    ``judged`` picks the rows on which it is tried, and ``sample`` has their labels and codes.
    """
    lengths = [len(request.label_embedding) for request in requests]
    codes = [unpack_bits(c, k, signed=True) for c, k in zip(sample.codes, lengths, strict=True)]
    outputs = np.hstack([targets.of(sample.labels), *codes])

    def ridge_of(name: str) -> Ridge:
        return fit_ridge(
            regressions[name],
            lambda which: tuned[name].feature_map.features(source.read(name, rows[judged[which]])),
            outputs,
            targets.size,
            tuned[name].choice.ridge or 1.0,
            retune=name in free_ridges,
            rng=np.random.default_rng(seed),
        )

    ridges = dict(zip(tuned, parallel_map(ridge_of, [*tuned], source.n_threads), strict=True))

    def encoder_of(number: int) -> tuple[Encoder, bool]:
        first = targets.size + sum(lengths[:number])
        columns = np.r_[: targets.size, first : first + lengths[number]]
        inputs = [ridge.sample[:, columns] for ridge in ridges.values()]
        held_out = [x.held_out for x in inputs]
        heads = _plain_heads(held_out, codes[number], requests[number].label_embedding)
        better = None
        if requests[number].refine:
            better = refine(inputs, sample.labels, heads, np.random.default_rng(seed))
        weights = {name: ridge.weights[:, columns] for name, ridge in ridges.items()}
        return _fold(better or heads, weights, tuned, regressions), better is not None

    encoders, refined = zip(
        *parallel_map(encoder_of, range(len(requests)), source.n_threads), strict=True
    )
    return Hashing([*encoders], [*refined], {name: ridge.omega for name, ridge in ridges.items()})


def _plain_heads(inputs: Sequence[Array], codes: Array, label_embedding: Array) -> Heads:
    """The paper's hash functions, which pick the predicted codes out of the inputs.

    They are fused with the weights that best predict the codes of held-out rows.
    """
    n_bits, n_inputs = codes.shape[1], inputs[0].shape[1]
    pick, zero = np.eye(n_bits, n_inputs, n_inputs - n_bits), np.zeros(n_bits)
    few = slice(None, None, max(codes.size // 200_000, 1))
    predictions = np.stack([x[few, -n_bits:].ravel() for x in inputs], axis=1)
    shares = nnls(predictions, (codes[few] - codes.mean(axis=0)).ravel())[0] + _LEAST_SHARE
    return Heads(
        [Affine.of(pick, zero)] * len(inputs),
        Affine.of(np.hstack([share * pick for share in shares]), zero),
        Affine.of(label_embedding, zero),
    )


def _fold(
    heads: Heads,
    weights: Mapping[str, Array],
    tuned: Mapping[str, Tuned],
    regressions: Mapping[str, Regression],
) -> Encoder:
    def after_ridge(name: str, head: Array, bias: Array | float) -> Affine:
        folded = head @ weights[name].T
        return Affine.of(folded, bias - folded @ regressions[name].feature_mean)

    terms = np.split(heads.fused.weights, len(tuned), axis=1)
    functions = {
        name: HashFunction(
            tuned[name].feature_map,
            after_ridge(name, head.weights, head.bias),
            after_ridge(name, term, 0.0),
        )
        for name, head, term in zip(tuned, heads.modalities, terms, strict=True)
    }
    return Encoder(functions, heads.fused.bias, heads.labels)
