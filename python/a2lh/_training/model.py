"""A fitted model, and its contents in a file: those of its encoder, and the results of its fit."""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from a2lh._base.container import Contents
from a2lh._base.spans import spans
from a2lh._base.types import Array, Codes, Matrix
from a2lh._data.codes import check_codes, check_n_bits, words_for
from a2lh._encoder import storage
from a2lh._encoder.hash_functions import HashFunctions
from a2lh._index.names import Names
from a2lh._training.outputs import Outputs
from a2lh._training.regression import Regression
from a2lh._training.statistics import OutputSums, Statistics

_ROWS_AT_ONCE = 4096
_DIRECTIONS = re.compile(r"training/outputs/\d+/directions")


@dataclass(frozen=True)
class ModalityReport:
    """The settings that one modality was fitted with, and its weight μ in step one."""

    kernel_width: float | None
    ridge: float
    weight: float


@dataclass(frozen=True)
class TrainingState:
    """What a model keeps of its training items, so that `partial_fit` can add to it."""

    outputs: Outputs
    regressions: dict[str, Regression]  # A map that only keeps neighbours has none.
    # One row for each class that arrived after the first fit, and zeros for the others. Once there
    # is such a class, each regression has these as further outputs, which go straight to the bits.
    late_codes: Array | None = None
    # The modalities from `add_modality`, whose outputs are the items' codes.
    added: tuple[str, ...] = ()
    follows_features: bool = False  # Whether the classes' codes do.

    def numbered(self, functions: HashFunctions) -> dict[int, Regression]:
        """The regressions, by the numbers of their modalities."""
        names = [*functions.modalities]
        return {names.index(name): regression for name, regression in self.regressions.items()}

    def to_contents(self, functions: HashFunctions) -> Contents:
        outputs = self.outputs.to_contents()
        arrays = outputs.nest("outputs")
        entries: list[dict[str, Any] | None] = [None] * len(functions.modalities)
        for number, regression in self.numbered(functions).items():
            contents = regression.to_contents()
            arrays |= contents.nest(str(number))
            entries[number] = contents.meta
        if self.late_codes is not None:
            arrays["late_codes"] = self.late_codes
        meta = {
            "outputs": outputs.meta,
            "regressions": entries,
            "added": [*self.added],
            "follows_features": self.follows_features,
        }
        return Contents("training", meta, arrays)

    @classmethod
    def from_contents(cls, contents: Contents, functions: HashFunctions) -> "TrainingState":
        meta = contents.meta
        n_bits = functions.n_bits
        outputs = Outputs.from_contents(contents.nested("outputs", meta["outputs"]), functions)
        late_codes = None
        n_outputs = outputs.size
        n_classes = outputs.targets.n_classes
        if "late_codes" in contents.arrays:
            late_codes = contents.finite("late_codes", np.float32, None, n_bits)
            n_outputs += n_bits
            n_classes = max(n_classes, len(late_codes))
        added = tuple(map(str, meta["added"]))
        regressions = {}
        for number, (name, function) in enumerate(functions.modalities.items()):
            if meta["regressions"][number] is None and n_outputs == 0:
                continue
            own = contents.nested(str(number), meta["regressions"][number])
            regressions[name] = Regression.from_contents(own, function.feature_map, n_bits)
            is_whole = len(regressions[name].centre) == (n_bits if name in added else n_outputs)
            if not is_whole or n_classes > len(functions.classes):
                raise ValueError("its statistics do not go with its outputs and its classes")
        return cls(outputs, regressions, late_codes, added, bool(meta.get("follows_features")))


@dataclass(frozen=True)
class FittedModel:
    """What `A2LH` holds after a fit."""

    functions: HashFunctions
    reports: dict[str, ModalityReport]
    training: TrainingState | None  # Files of version 1 have none.
    codes: Codes = field(default_factory=lambda: np.empty((0, 0), np.uint64))  # Of the items.
    objective: Array = field(default_factory=lambda: np.empty(0))
    refined: bool = False
    ids: Array | None = None  # Of the training items, where they came from a table.
    names: Array | None = None  # Likewise, where the table's ids were text.

    def to_contents(self, parameters: Mapping[str, Any]) -> Contents:
        serving = storage.to_contents(self.functions)
        arrays = {"codes": self.codes, "objective": self.objective, **serving.arrays}
        if self.ids is not None:
            arrays["ids"] = self.ids
        if self.names is not None:
            names = Names.none().updated(np.arange(len(self.codes)), self.names.tolist())
            arrays |= names.to_contents().nest("names")
        meta = serving.meta | {
            "parameters": _plain(parameters) | {"n_bits": self.functions.n_bits},
            "refined": self.refined,
            "modalities": [e | asdict(self.reports[e["name"]]) for e in serving.meta["modalities"]],
        }
        if self.training:
            training = self.training.to_contents(self.functions)
            meta["training"] = training.meta
            arrays |= training.nest("training")
        return Contents("model", meta, arrays)

    @classmethod
    def from_contents(cls, contents: Contents) -> "FittedModel":
        meta = contents.meta
        functions = storage.from_contents(contents)
        n_bits = functions.n_bits
        if check_n_bits(meta["parameters"]["n_bits"]) != n_bits:
            raise ValueError("its parameter n_bits is not the length of its codes")
        reports = {
            str(e["name"]): ModalityReport(e["kernel_width"], float(e["ridge"]), float(e["weight"]))
            for e in meta["modalities"]
        }
        training = None
        if "training" in meta:
            own = contents.nested("training", meta["training"])
            training = TrainingState.from_contents(own, functions)
        codes = check_codes(contents.array("codes", np.uint64, None, words_for(n_bits)), n_bits)
        objective = contents.array("objective", np.float64, None)
        ids = contents.array("ids", np.int64, len(codes)) if "ids" in contents.arrays else None
        names = None
        if "names/ids" in contents.arrays:
            names = Names.from_contents(contents.nested("names", {})).of(np.arange(len(codes)))
        return cls(
            functions, reports, training, codes, objective, bool(meta["refined"]), ids, names
        )


def _plain(value: Any) -> Any:
    """A parameter as JSON. A random generator has been used up, and is stored as null."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float) else None


def lacks_sums(contents: Contents) -> bool:
    return "training/0/weights" in contents.arrays or "fused_bias" not in contents.arrays


def without_sums(contents: Contents, fitted: FittedModel) -> Contents:
    """A model without its largest sums, for an owner who keeps the items and can sum them again.

    Each ridge's weights stand in for its Gram matrix and its cross products. Whatever items are
    summed later, the cross products are then chosen to give those weights, so the model stays the
    same. The encoder's arrays are left out too, and the content's directions have half precision.
    """
    assert fitted.training is not None
    serving = storage.to_contents(fitted.functions).arrays
    arrays = {name: array for name, array in contents.arrays.items() if name not in serving}
    for name in [name for name in arrays if _DIRECTIONS.fullmatch(name)]:
        directions = np.asarray(arrays.pop(name))
        scale = np.abs(directions).max(axis=0, initial=1e-30)
        arrays[f"{name}_scale"] = scale
        arrays[f"{name}_halves"] = np.ascontiguousarray(directions / scale, "<f2").view(np.uint8)
    for number, regression in fitted.training.numbered(fitted.functions).items():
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
        if meta is None:
            continue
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
