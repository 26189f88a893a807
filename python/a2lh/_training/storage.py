"""A model as the contents of a file: its encoder's contents, and the results of its fit."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from a2lh._base.container import Contents
from a2lh._data.codes import check_codes, check_n_bits, words_for
from a2lh._encoder import storage as encoder_storage
from a2lh._training.model import FittedModel, ModalityReport


def to_contents(parameters: Mapping[str, Any], fitted: FittedModel) -> Contents:
    serving = encoder_storage.to_contents(fitted.functions)
    arrays = {"codes": fitted.codes, "objective": fitted.objective, **serving.arrays}
    if fitted.ids is not None:
        arrays["ids"] = fitted.ids
    plain = {name: _plain(value) for name, value in parameters.items()}
    meta = serving.meta | {
        "parameters": plain | {"n_bits": fitted.functions.n_bits},
        "refined": fitted.refined,
        "modalities": [e | asdict(fitted.reports[e["name"]]) for e in serving.meta["modalities"]],
    }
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
        contents.array("ids", np.int64, len(codes)) if "ids" in contents.arrays else None,
    )


def _plain(value: Any) -> Any:
    """A parameter as JSON. A random generator has been used up, and is stored as null."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float) else None
