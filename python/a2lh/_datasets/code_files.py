"""Codes from files: matrices of bits or words, and lists of hashes, perhaps beside their names."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from a2lh._base.checks import listing
from a2lh._base.errors import warn
from a2lh._base.machine import require_memory
from a2lh._base.types import Array, Codes
from a2lh._data.codes import (
    check_codes,
    from_bytes,
    from_digits,
    from_integers,
    pack_bits,
    unpack_bits,
    words_for,
)
from a2lh._data.labels import Labels
from a2lh._datasets import names
from a2lh._datasets.dataset import Dataset
from a2lh._datasets.formats.delimited import MOST_COLUMNS_BESIDE_HASHES, decode, without_comments
from a2lh._datasets.formats.identify import Format, identify
from a2lh._datasets.formats.table_files import read_table
from a2lh._datasets.formats.tables import Table, TableOptions, frame_of, table_of
from a2lh._datasets.layout.columns import ids_of
from a2lh._datasets.layout.joins import rows_of
from a2lh._datasets.layout.roles import unclear
from a2lh._datasets.readers import is_stream, naming, read_variables, regular_file
from a2lh._datasets.variables import Variable

_ARRAY_FORMATS = (Format.NPY, Format.NPZ, Format.MATLAB, Format.HDF5, Format.VECS, Format.SVMLIGHT)

_SPELLINGS = {
    "binary": re.compile(r"(0b)?[01]+", re.IGNORECASE),
    "decimal": re.compile(r"-?\d+"),
    "hex": re.compile(r"(0x)?[0-9a-f]+", re.IGNORECASE),
}
_HASH_THEN_NAME = re.compile(r"((?:0x)?[0-9a-fA-F]{8,}|-\d{8,}) (?:[ *]|(?=[^\d\s-]))(.+)")
_FILE_NAME = re.compile(r".+\.[a-z]\w{1,4}", re.IGNORECASE)
_BASE_OF_FORM = {"hex": "hex", "bits": "binary", "decimal": "decimal", "packed": "decimal"}
_SAMPLE = 200
_SHORTEST = 8  # Digits. A column of shorter values is not taken for hashes unless a form says so.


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
        return n_bits % 64 == 0 or not (self.codes[:, -1] >> np.uint64(n_bits % 64)).any()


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
        file = _read_hash_list(regular, name, options, form, n_bits)
        if file is None:
            variables = read_variables(regular, options)
            with naming(regular):
                file = _codes_of(_code_variable(variables, name), form, n_bits, items, counts)
    if len(file.codes) > 2 and (file.codes == file.codes[0]).all():
        warn(
            f"all {len(file.codes):,} codes of {path} are equal; "
            "if its values are all above 0, subtract their threshold"
        )
    return file


def _read_hash_list(
    path: Path, name: str | None, options: TableOptions, form: str | None, n_bits: int | None
) -> CodeFile | None:
    with naming(path):
        kind = identify(path)
        if kind in _ARRAY_FORMATS or form in ("signs", "bytes", "bytes-big"):
            return None
        table = None
        if kind is Format.DELIMITED and name is None and not options.header:
            require_memory(10 * path.stat().st_size, "reading it", "convert it to .npy")
            text = decode(path.read_bytes(), options.encoding)
            table = _read_checksum_list(without_comments(text))
        table = table or read_table(
            path, replace(options, header=False, decimal=".", lists_hashes=True)
        )
        if len(table.names) > MOST_COLUMNS_BESIDE_HASHES:
            return None
        # A table of bits may have long ids, which are no hashes.
        sample = replace(table, frame=table.frame[1:50])
        is_bit = [{*sample.texts(c)} <= {"0", "1", "-1"} for c in range(len(table.names))]
        if form not in ("hex", "decimal") and len(table.frame) > 1 and sum(is_bit) > 3:
            return None
        found = _find_hashes(table, name, form, n_bits, options.header)
    has_ids = found and options.id_column is not False
    return CodeFile(found[0], found[1], found[2] if has_ids else None) if found else None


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
    if {*file.ids.astype(str)} == {*numbers.astype(str)}:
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


def parse_hashes(texts: Sequence[str], form: str | None, n_bits: int | None) -> tuple[Codes, int]:
    """Codes and their length. ``n_bits`` is what hashes without their leading zeros stand for."""
    base = _BASE_OF_FORM.get(form or "") or _base_of(texts)
    lengths = {*map(len, texts)}
    if base is None:
        raise ValueError("the hashes could be hex or decimal: say which with `form=`")
    if base != "decimal" and n_bits is not None and len(lengths) > 1:
        short = min(texts, key=len)
        warn(f"some hashes are shorter than others, such as {short!r}; they get leading zeros")
    if base != "decimal":
        return from_digits(
            texts,
            base,
            None if len(lengths) == 1 and not _is_ragged_length(texts, base, n_bits) else n_bits,
        )
    odd = [text for text in texts if not _SPELLINGS[base].fullmatch(text)]
    if odd:
        raise ValueError(f"{odd[0]!r} is not a whole number; a spreadsheet may have rounded it")
    return from_integers([*map(int, texts)], n_bits)


def _is_ragged_length(texts: Sequence[str], base: str, n_bits: int | None) -> bool:
    """Whether the length is one that does not fill the last hex digit, as 25 bits in 7 digits."""
    return (
        base == "hex" and n_bits is not None and -(-n_bits // 4) == len(texts[0].removeprefix("0x"))
    )


def _base_of(texts: Sequence[str]) -> str | None:
    fitting = [base for base, pattern in _SPELLINGS.items() if all(map(pattern.fullmatch, texts))]
    lengths = {*map(len, texts)}
    if ("binary" in fitting and len(lengths) == 1 and lengths != {16}) or (
        fitting[:1] == ["binary"] and len(texts) > 3
    ):
        return "binary"
    if "decimal" in fitting and not any(text.strip("0") for text in texts):
        return "hex"  # Zero is the same in every base.
    if "decimal" in fitting:
        return None if len(lengths) == 1 and max(lengths) % 8 == 0 else "decimal"
    return "decimal" if any(re.fullmatch(r"-?\d\.\d+e\+\d+", t, re.I) for t in texts) else "hex"


def _is_hash(text: str, shortest: int) -> bool:
    return len(text) >= shortest and any(pattern.fullmatch(text) for pattern in _SPELLINGS.values())


def are_hashes(texts: Sequence[str], form: str | None, n_bits: int) -> bool:
    """Whether some words of a command line are hashes of this length, and not names of files."""
    shortest = 1 if form in ("hex", "decimal") else min(_SHORTEST, -(-n_bits // 4))
    # Path.exists would raise an error for a hash that is longer than a file's name may be.
    return all(_is_hash(text, shortest) and not os.access(text, os.F_OK) for text in texts)


def _read_checksum_list(text: str) -> Table | None:
    """Lines as sha1sum prints them: a hash, blanks, and a name that may hold any character."""
    rows = []
    for line in filter(str.strip, text.split("\n")):
        match = _HASH_THEN_NAME.fullmatch(line.strip())
        # With a second hash, the line is a row of a table.
        if match is None or _is_hash(match[2].split()[0], 2 * _SHORTEST):
            return None
        rows.append(match.groups())
    if not rows:
        return None
    hashes, titles = zip(*rows, strict=True)
    return replace(table_of(frame_of([[*titles], [*hashes]]), ["name", "hash"]), stated_ids=(0,))


def _find_hashes(
    table: Table, column: str | None, form: str | None, n_bits: int | None, header: bool | None
) -> tuple[Codes, int, Array | None] | None:
    """Codes, their length and their ids; or None, if no column holds hashes.

    A text table comes without a header, since only its column of hashes can tell if it has one.
    """
    table = _split_at_blanks(table)
    shortest = 1 if form in ("hex", "decimal") else _SHORTEST
    sample = replace(table, frame=table.frame[:_SAMPLE])
    found = []
    for c in range(len(table.names)):
        texts = sample.texts(c)
        body = texts if table.has_header else texts[1:] or texts
        body = [*filter(None, body)] or texts[:1]
        if 2 * sum(_is_hash(text, shortest) for text in body) > len(body):
            found.append(c)
    if not found:
        return None
    if not table.has_header:
        first = [sample.texts(c)[0] for c in range(len(table.names))]
        if header or (header is None and not any(_is_hash(first[c], shortest) for c in found)):
            has_digits = any(sum(map(str.isdigit, first[c])) > 4 for c in found)
            if header is None and (has_digits or any(map(_FILE_NAME.fullmatch, first))):
                raise ValueError(
                    f"its first row ({', '.join(first)}) has a bad hash, or is a header: "
                    "say which with `header=`"
                )
            table = replace(table, frame=table.frame[1:], names=first, has_header=True)
    chosen = _choose(table, found, column, n_bits)
    texts = table.texts(chosen)
    if "" in texts:
        raise ValueError(f"{table.where(texts.index(''), chosen)} has no hash")
    others = [c for c in range(len(table.names)) if c != chosen and table.frame[c].notna().any()]
    others = [
        c for c in others if c not in found or names.names_ids(table.names[c]) or len(others) == 1
    ]
    others.sort(
        key=lambda c: (
            c not in table.stated_ids,
            not names.names_ids(table.names[c]),
            table.has_header and not table.names[c],
        )
    )
    return *parse_hashes(texts, form, n_bits), ids_of(table, others[0]) if others else None


def _choose(table: Table, found: list[int], column: str | None, n_bits: int | None) -> int:
    if not column:
        found = [c for c in found if c not in table.stated_ids] or found
    else:
        found = [c for c in found if column.casefold() in (table.names[c].casefold(), str(c + 1))]
    for is_likely in (
        lambda c: not names.names_ids(table.names[c]),
        lambda c: n_bits in (len(text := table.texts(c)[0]), 4 * len(text)),
        lambda c: max(map(len, table.texts(c)[:_SAMPLE])) >= 2 * _SHORTEST,
    ):
        found = [*filter(is_likely, found)] or found if len(found) > 1 else found
    if len(found) != 1:
        titles = [table.title(c) for c in found or range(len(table.names))]
        raise ValueError(
            f"say which column holds the hashes, as FILE:COLUMN, from {listing(titles)}"
        )
    return found[0]


def _split_at_blanks(table: Table) -> Table:
    """Some programs print a name and a hash with blanks between them."""
    if len(table.names) == 1 and table.frame[0].dtype.kind == "O":
        for pattern in (r"^([-\w]{8,})\s+(\S.*)$", r"^(.*[^\s:]):?\s+([-\w]{8,})$"):
            parts = table.frame[0].astype(str).str.extract(pattern)
            if parts.notna().all(axis=None) and any(_is_hash(t, _SHORTEST) for t in parts.iloc[-1]):
                return replace(table, frame=parts, names=["", ""], numeric=[False, False])
    return table
