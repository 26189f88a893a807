"""Codes from files, ours or another tool's."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from a2lh._base.checks import listing
from a2lh._base.types import Array, Codes
from a2lh._data.codes import check_codes, from_bytes, pack_bits, words_for
from a2lh._data.labels import Labels
from a2lh._datasets.formats.tables import TableOptions
from a2lh._datasets.layout.joins import rows_of
from a2lh._datasets.layout.roles import unclear
from a2lh._datasets.readers import naming, read_variables


@dataclass(frozen=True)
class CodeFile:
    codes: Codes
    n_bits: int
    ids: Array | None


def split_variable(source: str) -> tuple[Path, str | None]:
    """``FILE:VARIABLE``, unless a file has that whole name."""
    file, _, variable = source.rpartition(":")
    if Path(source).exists() or not Path(file).is_file():
        return Path(source), None
    return Path(file), variable


def read_codes(
    source: str,
    options: TableOptions,
    form: str | None,
    n_bits: int | None,
    items: str | None,
    count: int | None = None,
) -> CodeFile:
    """``n_bits`` and ``count``, where they are known, tell rows from columns."""
    path, name = split_variable(source)
    variables = read_variables(path, options)
    usable = [v for v in variables if v.is_numeric and name in (None, v.name)]
    with naming(path):
        if len(usable) != 1:
            raise unclear("say which variable holds the codes, as FILE:VARIABLE", variables)
        [variable] = usable
        matrix = variable.value.toarray() if sparse.issparse(variable.value) else variable.value
        matrix = _in_numbered_order(matrix, variable.columns or [])
        form = form or _guess_form(matrix)
        if matrix.ndim == 1:
            matrix = matrix[:, None] if form == "packed" and (n_bits or 64) <= 64 else matrix[None]
        rows, columns = matrix.shape
        if items is None and rows != columns and not variable.columns:
            if count == columns or (n_bits == rows and count != rows and form in ("bits", "signs")):
                items = "columns"
            elif variable.from_matlab and columns > rows and count is None and n_bits is None:
                raise unclear(
                    "say whether codes are rows or columns, with `items=` or `n_bits=`", usable
                )
        matrix = matrix.T if items == "columns" else matrix
        ids = None if variable.ids_are_index else variable.ids
        if form == "packed":
            return CodeFile(check_codes(matrix, n_bits), n_bits or 64 * matrix.shape[1], None)
        if form.startswith("bytes"):
            if not ((matrix >= 0) & (matrix <= 255) & (matrix == np.round(matrix))).all():
                raise ValueError("bytes must be whole numbers from 0 to 255")
            codes = from_bytes(
                matrix.astype(np.uint8), n_bits, bit_order="big" if "big" in form else "little"
            )
            return CodeFile(codes, n_bits or 8 * matrix.shape[1], ids)
        if n_bits not in (None, matrix.shape[1], 64 * words_for(matrix.shape[1])):
            raise ValueError(f"its codes have {matrix.shape[1]} bits, not {n_bits}")
        return CodeFile(pack_bits(matrix), matrix.shape[1], ids)


def _in_numbered_order(matrix: Array, titles: list[str]) -> Array:
    """Columns that were sorted as text, such as bit_1, bit_10, bit_2, go back to their places."""
    parts = [found.groups() for title in titles if (found := re.fullmatch(r"(\D*)(\d+)", title))]
    if len(parts) < len(titles) or len({prefix for prefix, _ in parts}) != 1:
        return matrix
    return matrix[:, np.argsort([int(number) for _, number in parts], kind="stable")]


def _guess_form(matrix: Array) -> str:
    is_bits = np.isin(matrix[:100], (-1, 0, 1)).all()
    if matrix.dtype == np.uint64 and not (is_bits and matrix.ndim == 2 and matrix.shape[1] > 4):
        return "packed"
    if is_bits and np.isin(matrix, (-1, 0, 1)).all():
        return "bits"
    raise ValueError(
        f"its {matrix.dtype} values are not 0/1, ±1 or packed uint64: say what they are with "
        "`form=` bytes (Faiss), bytes-big (numpy.packbits) or signs (real values); "
        "features need a model"
    )


def read_ids(source: str, options: TableOptions) -> Array:
    path, name = split_variable(source)
    variables = read_variables(path, replace(options, id_column=False))
    found = [v for v in variables if v.is_numeric and name in (None, v.name)]
    if len(found) != 1 or np.prod(found[0].shape) != max(found[0].shape):
        raise ValueError(f"{path} must hold one vector of ids; FILE:VARIABLE picks one")
    ids = found[0].vector()
    if ids.dtype.kind == "f" and not ((ids == np.round(ids)) & (abs(ids) < 2**53)).all():
        raise ValueError(f"the ids in {path} must be whole numbers, below 2**53 unless in .npy")
    return ids.astype(np.int64) if ids.dtype.kind == "f" else ids


def labels_in_order(file: CodeFile, labels: Labels, ids: Array | None) -> Labels:
    """The labels in the order of the codes, where both have ids of the same kind."""
    if file.ids is None or ids is None or np.array_equal(file.ids, ids):
        return labels
    rows = rows_of(file.ids, ids)
    if (rows < 0).all():
        return labels
    if (rows < 0).any():
        raise ValueError(f"there are no labels for the ids {listing(file.ids[rows < 0].tolist())}")
    return labels[rows]
