"""The stages of a fit, in order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from a2lh._base.progress import Progress
from a2lh._base.threads import serial_blas, spans
from a2lh._base.types import Array, Codes, Matrix, Sparse
from a2lh._codes import words_for
from a2lh._labels import Labels
from a2lh._model.blocks import Items, Partial, Source
from a2lh._model.budget import require_room
from a2lh._model.encoder import Encoder
from a2lh._model.hashing import Request, learn_hash_functions
from a2lh._model.passes import run_step_one
from a2lh._model.settings import Plan
from a2lh._model.targets import Targets
from a2lh._model.tuning import tune
from a2lh._solver.moments import LabelMoments
from a2lh._solver.solver import solve

_SAMPLE_ROWS = 20_000
_HELD_OUT_ROWS = 16_000
_DIRECTIONS = 128


@dataclass(frozen=True)
class Summary:
    """What the fit found for one modality."""

    scaling: str | None
    kernel_width: float | None
    ridge: float
    weight: float
    columns: list[str] | None


@dataclass(frozen=True)
class Fitted:
    encoder: Encoder
    codes: Codes
    classes: Array
    summaries: dict[str, Summary]
    objective: Array
    refined: bool
    ids: Array | None = None  # Of the training items in the files that the command line read.


@serial_blas
def fit_together(
    plans: Sequence[Plan],
    source: Source,
    matrices: Mapping[str, Matrix],
    columns: Mapping[str, list[str] | None],
    labels: Labels,
) -> list[Fitted]:
    """Fit models whose plans have the same shared part. They share every pass over the items."""
    shared = plans[0].shared
    longest = max(plan.solver.n_bits for plan in plans)
    n_directions = None if shared.full_size else max(_DIRECTIONS, longest)
    n_sampled = min(len(labels), max(_SAMPLE_ROWS, shared.n_anchors or 0))
    items, unlabelled = _split_by_labels(labels.matrix)
    require_room(plans, matrices, len(labels.classes), n_directions, n_sampled)

    rng = np.random.default_rng(shared.seed)
    solver_seed, hashing_seed = rng.integers(2**63, size=2).tolist()
    chosen = np.sort(rng.choice(len(items), min(len(items), n_sampled), replace=False))
    order = rng.permutation(len(chosen))
    targets = Targets(len(labels.classes), rng)
    sample = source.sample(items.rows[chosen])
    with Progress() as progress:
        progress.stage("choosing settings")
        goals = targets.of(items[chosen].labels)
        tuned = sample.run(tune, order, goals, shared.choices, shared.n_anchors, n_directions)

        moments = LabelMoments(items.labels)
        solvers = [
            solve(
                items.labels,
                moments,
                p.solver,
                np.random.default_rng(solver_seed),
                shared.n_threads,
            )
            for p in plans
        ]
        first = run_step_one(source, items, tuned, targets, moments, solvers, progress)

        progress.stage("learning the hash functions")
        judged = _like_new_items(order, shared.n_anchors or 0)
        hashing = sample.run(
            learn_hash_functions,
            judged,
            Items(items.rows, items.labels, tuple(first.codes))[chosen[judged]],
            tuned,
            [name for name, choice in shared.choices.items() if choice.ridge is None],
            first.regressions,
            targets,
            [
                Request(s.label_embedding, p.refine)
                for s, p in zip(first.solutions, plans, strict=True)
            ],
            hashing_seed,
        )

        progress.stage("encoding the items without labels", len(unlabelled))
        guessed = source.reduce(_EncodeTask(hashing.encoders), unlabelled, progress.advance).parts

    models = []
    for i, (encoder, solution) in enumerate(zip(hashing.encoders, first.solutions, strict=True)):
        codes = np.empty((len(labels), words_for(encoder.n_bits)), np.uint64)
        codes[items.rows] = (
            _label_codes(encoder, items.labels) if hashing.refined[i] else first.codes[i]
        )
        if guessed:
            codes[unlabelled.rows] = np.concatenate([part[i] for part in guessed])
        summaries = {
            name: Summary(
                t.choice.scaling, t.choice.width, hashing.ridges[name], weight, columns[name]
            )
            for (name, t), weight in zip(
                tuned.items(), solution.modality_weights.tolist(), strict=True
            )
        }
        models.append(
            Fitted(
                encoder, codes, labels.classes, summaries, solution.objective, hashing.refined[i]
            )
        )
    return models


def _split_by_labels(labels: Sparse) -> tuple[Items, Items]:
    """The items to learn from, and those without labels, which are only encoded."""
    counts = np.diff(labels.indptr)
    rows = np.flatnonzero(counts)
    if len(rows) == 0:
        raise ValueError("y has no labels at all: no item belongs to a class")
    if np.isin(np.bincount(labels.indices), (0, len(rows))).all():
        raise ValueError(
            "y gives every labelled item the same labels, which is one class; "
            "at least two different ones are needed"
        )
    return Items(rows, labels[rows]), Items(np.flatnonzero(counts == 0))


def _like_new_items(order: Array, n_anchors: int) -> Array:
    """The sample rows that stand in for new items: not the anchors, if there are enough others."""
    return np.sort(order[n_anchors if len(order) >= 2 * n_anchors else 0 :][:_HELD_OUT_ROWS])


def _label_codes(encoder: Encoder, labels: Sparse) -> Codes:
    return np.concatenate(
        [encoder.encode({}, labels[rows]) for rows in spans(labels.shape[0], 50_000)]
    )


@dataclass(frozen=True)
class _EncodeTask:
    encoders: list[Encoder]

    def __call__(self, block: dict[str, Matrix], _: Items) -> Partial:
        return Partial(parts=[[encoder.encode(block) for encoder in self.encoders]])
