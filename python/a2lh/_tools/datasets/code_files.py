"""Codes from files: matrices of bits, bytes or words, and their ids. `hash_lists` reads text."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from a2lh import from_bytes, pack_bits, unpack_bits
from a2lh._base.for_tools import Array, Codes, listing, warn
from a2lh._data.for_tools import Labels, check_codes, words_for
from a2lh._tools.datasets.dataset import Dataset
from a2lh._tools.datasets.formats.tables import TableOptions
from a2lh._tools.datasets.hash_lists import parse_hashes, read_hash_list
from a2lh._tools.datasets.layout.joins import rows_of
from a2lh._tools.datasets.layout.roles import unclear
from a2lh._tools.datasets.readers import is_stream, naming, read_variables, regular_file
from a2lh._tools.datasets.variables import Variable


@dataclass(frozen=True)
class CodeFile:
    codes: Codes
    n_bits: int
    ids: Array | None
    # Where a matrix of bits had its codes: "rows", "columns", or "square" if it did not show.
    layout: str = "rows"

    def laid_out_like(self, partner: "CodeFile") -> "CodeFile":
        """A square matrix is read by columns if the other file of its pair was."""
        if (self.layout, partner.layout) != ("square", "columns"):
            return self
        bits = unpack_bits(self.codes, self.n_bits)
        return replace(self, codes=pack_bits(bits.T), layout="columns")

    def is_padded_from(self, n_bits: int) -> bool:
        """Whether these codes could be shorter ones, filled up with zeros to a word or a byte."""
        if self.n_bits not in (64 * words_for(n_bits), 8 * -(-n_bits // 8)):
            return False
        return self.n_bits_in_use <= n_bits

    @property
    def n_bits_in_use(self) -> int:
        """No code has a one after these in its last word."""
        highest_word = int(np.bitwise_or.reduce(self.codes[:, -1]))
        return 64 * (self.codes.shape[1] - 1) + highest_word.bit_length()


def split_variable(source: str) -> tuple[Path, str | None]:
    """``FILE:VARIABLE``, unless a file has that whole name."""
    file, _, variable = source.rpartition(":")
    if Path(source).exists() or not (Path(file).is_file() or is_stream(Path(file))):
        return Path(source), None
    return Path(file), variable


def read_codes(
    source: str,
    options: TableOptions,
    form: str | None,
    n_bits: int | None,
    items: str | None,
    counts: Sequence[int] = (),
) -> CodeFile:
    """``n_bits`` and the likely ``counts`` of codes, if they are known, tell rows from columns."""
    path, name = split_variable(source)
    with regular_file(path) as regular:
        listed = read_hash_list(regular, name, options, form, n_bits)
        if listed is not None:
            file = CodeFile(*listed)
        else:
            variables = read_variables(regular, options)
            with naming(regular):
                file = _codes_of(_code_variable(variables, name), form, n_bits, items, counts)
    if len(file.codes) > 2 and (file.codes == file.codes[0]).all():
        warn(
            f"all {len(file.codes):,} codes of {path} are equal; "
            "if its values are all above 0, subtract their threshold"
        )
    return file


def _code_variable(variables: list[Variable], name: str | None) -> Variable:
    named = [v for v in variables if name in (None, v.name, v.name.rpartition(".")[2])]
    usable = [v for v in named if v.is_numeric]
    usable = usable or [v for v in named if v.value is not None and v.value.dtype.kind in "US"]
    if not usable and name is None:
        raise ValueError("holds neither codes nor hashes; for short hashes, give `form=`")
    if len(usable) != 1:
        raise unclear("say which variable holds the codes, as FILE:VARIABLE", variables)
    return usable[0]


def _codes_of(
    variable: Variable,
    form: str | None,
    n_bits: int | None,
    items: str | None,
    counts: Sequence[int],
) -> CodeFile:
    ids = None if variable.ids_are_index else variable.ids
    if not variable.is_numeric:
        return CodeFile(*parse_hashes(variable.vector().astype(str).tolist(), form, n_bits), ids)
    matrix = variable.value.toarray() if sparse.issparse(variable.value) else variable.value
    matrix = _numbered_columns(matrix, variable.columns or [], n_bits)
    form = {"decimal": "packed"}.get(form or "", form) or _guess_form(matrix)
    if form == "hex":
        raise ValueError(f"it holds {matrix.dtype} numbers, and not text in hex")
    if matrix.ndim == 1:
        matrix = matrix[:, None] if form == "packed" and (n_bits or 64) <= 64 else matrix[None]
    layout = items or _guess_layout(variable, matrix.shape, form, n_bits, counts)
    if layout == "columns":
        matrix = matrix.T
    if form == "packed":
        words = matrix.astype(np.uint64) if matrix.dtype.kind in "iu" else matrix
        return CodeFile(check_codes(words, n_bits), n_bits or 64 * matrix.shape[1], ids)
    if form.startswith("bytes"):
        codes = from_bytes(
            _as_bytes(matrix, form), n_bits, bit_order="big" if "big" in form else "little"
        )
        return CodeFile(codes, n_bits or 8 * matrix.shape[1], ids)
    if n_bits not in (None, matrix.shape[1], 64 * words_for(matrix.shape[1])):
        raise ValueError(f"its codes have {matrix.shape[1]} bits, not {n_bits}")
    if form == "bits" and not _is_bits(matrix):
        warn(
            f"{variable.name} has values other than 0, 1 and -1; each above 0 is read as a set bit"
        )
    return CodeFile(pack_bits(matrix), matrix.shape[1], ids, layout)


def _guess_layout(
    variable: Variable, shape: tuple[int, ...], form: str, n_bits: int | None, counts: Sequence[int]
) -> str:
    rows, columns = shape
    if variable.columns or (rows in counts and columns not in counts):
        return "rows"
    if rows == columns:
        return "square"
    if columns in counts:
        return "columns"
    if n_bits == rows and form in ("bits", "signs"):
        if not variable.from_matlab:
            warn(
                f"{variable} is read as {columns} codes of {rows} bits, one in each column; "
                "say `items='rows'` or `items='columns'` to be sure"
            )
        return "columns"
    if variable.from_matlab and columns > rows and n_bits is None:
        if counts:
            return "columns"  # The caller will refuse their number, and should name the right one.
        raise unclear(
            "say whether codes are rows or columns, with `items=` or `n_bits=`", [variable]
        )
    return "rows"


def _as_bytes(matrix: Array, form: str) -> Array:
    """Signed bytes are plain ones; but in the order of numpy.packbits they are offset by 128."""
    is_signed = matrix.dtype == np.int8 or matrix.min() < 0
    low = -128 if is_signed else 0
    if not (
        low <= matrix.min()
        and int(matrix.max()) <= low + 255
        and (matrix == np.round(matrix)).all()
    ):
        raise ValueError("bytes must be whole numbers from 0 to 255, or from -128 to 127")
    if is_signed and form == "bytes-big":
        warn("signed bytes are read as sentence-transformers writes them: 128 is added")
        return (matrix.astype(np.int16) + 128).astype(np.uint8)
    return matrix.astype(np.int16).astype(np.uint8)


def _is_bits(matrix: Array) -> bool:
    parts = (matrix[:100], matrix)
    return all(((p == 0) | (p == 1) | ((p < 0) & (abs(p) == 1))).all() for p in parts)


def _numbered_columns(matrix: Array, titles: list[str], n_bits: int | None) -> Array:
    """A run of numbered columns, in the order of their numbers and without the few beside it."""
    parts = [re.fullmatch(r"(\D*)(\d+)", title) for title in titles]
    prefixes = Counter(part[1] for part in parts if part)
    [(prefix, count)] = prefixes.most_common(1) or [("", 0)]
    others = [t for t, part in zip(titles, parts, strict=True) if not part or part[1] != prefix]
    if count == 0 or (others and (count < 2 * len(others) + 2 or n_bits == len(titles))):
        if titles and n_bits is None and len(titles) % 8 and _is_bits(matrix):
            warn(
                f"all {len(titles)} columns, from {titles[0]!r} to {titles[-1]!r}, are read as "
                f"bits; leave out any that holds a class, or else say `n_bits={len(titles)}`"
            )
        return matrix
    if others:
        warn(
            f"{listing(others)} stand beside the {count} numbered columns, and are left out of "
            f"the codes; if they are bits too, say `n_bits={len(titles)}`"
        )
    numbered = sorted((int(p[2]), c) for c, p in enumerate(parts) if p and p[1] == prefix)
    return matrix[:, [column for _, column in numbered]]


def _guess_form(matrix: Array) -> str:
    is_bits = _is_bits(matrix)
    if matrix.dtype == np.uint64 and not (is_bits and matrix.ndim == 2 and matrix.shape[1] > 4):
        return "packed"
    if is_bits:
        return "bits"
    if matrix.dtype == np.int64 and max(int(matrix.max()), -int(matrix.min())) >= 2**48:
        return "packed"  # Databases have no unsigned integers, so they hold 64-bit hashes as these.
    raise ValueError(
        f"its {matrix.dtype} values are not 0/1, ±1 or packed uint64: say what they are with "
        "`form=` bytes (Faiss), bytes-big (numpy.packbits) or signs (real values), "
        "or decimal (whole hashes); "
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


def ids_to_join(file: CodeFile, dataset: Dataset, rows: Array) -> Array | None:
    """The ids of these rows. Data without ids has its row numbers, if the file uses just those."""
    if file.ids is None:
        return None
    if dataset.ids is not None:
        return dataset.ids[rows]
    numbers = rows if len(file.ids) == len(rows) else np.arange(len(dataset))
    if {*map(str, file.ids)} == {*map(str, numbers)}:
        return rows
    warn(
        "the data has no ids, and those of the codes are not its row numbers, "
        "so they are paired by position"
    )
    return None


def labels_in_order(file: CodeFile, labels: Labels, ids: Array | None) -> Labels:
    """The labels in the order of the codes, where both have ids of the same kind."""
    if file.ids is None or ids is None or np.array_equal(file.ids, ids):
        return labels
    rows = rows_of(file.ids, ids)
    if (rows < 0).all():
        warn("the codes and the labels have no id in common, so they are paired by position")
        return labels
    if (rows < 0).any():
        raise ValueError(f"there are no labels for the ids {listing(file.ids[rows < 0].tolist())}")
    return labels[rows]
