"""Codes and results as ``.npy``, ``.mat`` or CSV, by the extension of the path."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from a2lh import to_bytes, to_hex, unpack_bits
from a2lh._base.for_tools import Array, Codes, atomic_write, check_choice

_USUAL_FORM = {".npy": "packed", ".mat": "signs", ".csv": "bits"}
TABLE_SUFFIXES = [*_USUAL_FORM]
_FORMULA = re.compile(r"'*\s*[-=+@]")


def _check_suffix(path: Path) -> str:
    return check_choice(f"the extension of {path}", path.suffix.lower(), _USUAL_FORM)


def write_codes(path: Path, codes: Codes, n_bits: int, form: str | None, ids: Array | None) -> None:
    suffix = _check_suffix(path)
    form = form or _USUAL_FORM[suffix]
    if form in ("hex", "decimal"):
        texts = [t if form == "hex" else str(int(t, 16)) for t in to_hex(codes, n_bits)]
        write_table(path, {**({} if ids is None else {"id": ids}), "hash": np.array(texts)})
        return
    matrix: Array = codes
    if form.startswith("bytes"):
        matrix = to_bytes(codes, n_bits, bit_order="big" if form == "bytes-big" else "little")
    elif form != "packed":
        matrix = unpack_bits(codes, n_bits, signed=form == "signs")
    if suffix == ".csv":
        if form == "packed":
            raise ValueError("a spreadsheet would round packed words: write CSV as bits or signs")
        unit = "byte" if form.startswith("bytes") else "bit"
        columns = {f"{unit}{j}": column for j, column in enumerate(matrix.T)}
        write_table(path, columns if ids is None else {"id": ids, **columns})
    elif suffix == ".mat":
        # MATLAB cannot multiply integer matrices, and B * B' is the first thing that scripts do.
        _write_matlab(
            path, {"B": matrix.astype(np.float64) if form in ("bits", "signs") else matrix}
        )
    else:
        _write_npy(path, matrix)


def write_table(path: Path, columns: Mapping[str, Array]) -> None:
    """Named columns of one length: a CSV table, MATLAB vectors, or a NumPy structured array."""
    suffix = _check_suffix(path)
    if suffix == ".csv":
        _write_csv(path, [*columns], zip(*columns.values(), strict=True))
    elif suffix == ".mat":
        _write_matlab(
            path, {n: c.astype(object) if c.dtype.kind == "U" else c for n, c in columns.items()}
        )
    elif any(column.dtype == object for column in columns.values()):
        raise ValueError(
            f"{path} would give every name the room of the longest, which is very long: "
            "write .csv instead"
        )
    else:
        _write_npy(path, np.rec.fromarrays([*columns.values()], names=",".join(columns)))  # type: ignore[call-overload]


def as_spreadsheet_text(cell: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    risky = isinstance(cell, str) and _FORMULA.match(cell)
    return f"'{cell}" if risky else cell


def from_spreadsheet_text(text: str) -> str:
    """The reverse of `as_spreadsheet_text`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(header)
        writer.writerows(map(as_spreadsheet_text, row) for row in rows)
        text.detach()


def _write_npy(path: Path, array: Array) -> None:
    with atomic_write(path) as file:
        np.save(file, array, allow_pickle=False)


def _write_matlab(path: Path, variables: Mapping[str, Array]) -> None:
    import scipy.io

    if any(array.nbytes >= 2**31 for array in variables.values()):
        raise ValueError("a MATLAB variable holds less than 2 GB: write .npy instead")
    with atomic_write(path) as file:
        scipy.io.savemat(file, variables, oned_as="column", do_compression=True)
