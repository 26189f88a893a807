"""A model as the contents of a file: its encoder's contents, and the results of its fit."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from a2lh._base.container import Contents
from a2lh._data.codes import check_codes, check_n_bits, words_for
from a2lh._encoder import storage as encoder_storage
from a2lh._encoder.hash_functions import HashFunctions
from a2lh._index.names import Names
from a2lh._training.hash_functions.regression import Regression
from a2lh._training.model import FittedModel, Memory, ModalityReport
from a2lh._training.outputs import Outputs


def to_contents(parameters: Mapping[str, Any], fitted: FittedModel) -> Contents:
    serving = encoder_storage.to_contents(fitted.functions)
    arrays = {"codes": fitted.codes, "objective": fitted.objective, **serving.arrays}
    if fitted.ids is not None:
        arrays["ids"] = fitted.ids
    if fitted.names is not None:
        arrays |= (
            Names.none()
            .updated(np.arange(len(fitted.codes)), fitted.names.tolist())
            .to_contents()
            .nest("names")
        )
    plain = {name: _plain(value) for name, value in parameters.items()}
    meta = serving.meta | {
        "parameters": plain | {"n_bits": fitted.functions.n_bits},
        "refined": fitted.refined,
        "modalities": [e | asdict(fitted.reports[e["name"]]) for e in serving.meta["modalities"]],
    }
    if fitted.memory:
        memory = _memory_contents(fitted.memory)
        meta["training"] = memory.meta
        arrays |= memory.nest("training")
    return Contents("model", meta, arrays)


def from_contents(contents: Contents) -> FittedModel:
    meta, functions = contents.meta, encoder_storage.from_contents(contents)
    n_bits = functions.n_bits
    if check_n_bits(meta["parameters"]["n_bits"]) != n_bits:
        raise ValueError("its parameter n_bits is not the length of its codes")
    reports = {
        str(e["name"]): ModalityReport(e["kernel_width"], float(e["ridge"]), float(e["weight"]))
        for e in meta["modalities"]
    }
    codes = check_codes(contents.array("codes", np.uint64, None, words_for(n_bits)), n_bits)
    return FittedModel(
        functions,
        codes,
        reports,
        contents.array("objective", np.float64, None),
        bool(meta["refined"]),
        _read_memory(contents.nested("training", meta["training"]), functions)
        if "training" in meta
        else None,
        contents.array("ids", np.int64, len(codes)) if "ids" in contents.arrays else None,
        Names.from_contents(contents.nested("names", {})).of(np.arange(len(codes)))
        if "names/ids" in contents.arrays
        else None,
    )


def _memory_contents(memory: Memory) -> Contents:
    """The regressions are numbered as the modalities are."""
    outputs, regressions = memory.outputs.to_contents(), [*memory.regressions.values()]
    arrays, entries = outputs.nest("outputs"), []
    for number, regression in enumerate(regressions):
        contents = regression.to_contents()
        arrays |= contents.nest(str(number))
        entries.append(contents.meta)
    if memory.late_codes is not None:
        arrays["late_codes"] = memory.late_codes
    meta = {"outputs": outputs.meta, "regressions": entries, "added": [*memory.added]}
    return Contents("training", meta, arrays)


def _read_memory(contents: Contents, functions: HashFunctions) -> Memory:
    meta, n_bits, late_codes = contents.meta, functions.n_bits, None
    outputs = Outputs.from_contents(contents.nested("outputs", meta["outputs"]), functions)
    if "late_codes" in contents.arrays:
        late_codes = contents.finite("late_codes", np.float32, None, n_bits)
    n_outputs = outputs.size + (0 if late_codes is None else n_bits)
    n_classes = max(outputs.targets.n_classes, 0 if late_codes is None else len(late_codes))
    regressions, added = {}, tuple(map(str, meta["added"]))
    for number, (name, function) in enumerate(functions.modalities.items()):
        own = contents.nested(str(number), meta["regressions"][number])
        regressions[name] = Regression.from_contents(own, function.feature_map.size, n_bits)
        is_whole = len(regressions[name].centre) == (n_bits if name in added else n_outputs)
        if not is_whole or n_classes > len(functions.classes):
            raise ValueError("its statistics do not go with its outputs and its classes")
    return Memory(outputs, regressions, late_codes, added)


def _plain(value: Any) -> Any:
    """A parameter as JSON. A random generator has been used up, and is stored as null."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float) else None
