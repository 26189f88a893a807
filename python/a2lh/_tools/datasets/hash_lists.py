"""Lists of hashes in hex, binary or decimal, perhaps beside their names."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from a2lh._base.for_tools import Array, Codes, listing, require_memory, warn
from a2lh._data.for_tools import from_digits, from_integers
from a2lh._tools.datasets import names
from a2lh._tools.datasets.formats.delimited import (
    MOST_COLUMNS_BESIDE_HASHES,
    decode,
    without_comments,
)
from a2lh._tools.datasets.formats.identify import Format, identify
from a2lh._tools.datasets.formats.table_files import read_table
from a2lh._tools.datasets.formats.tables import Table, TableOptions, frame_of, table_of
from a2lh._tools.datasets.layout.columns import ids_of
from a2lh._tools.datasets.readers import naming

_ARRAY_FORMATS = (Format.NPY, Format.NPZ, Format.MATLAB, Format.HDF5, Format.VECS, Format.SVMLIGHT)

_SPELLINGS = {
    "binary": re.compile(r"(0b)?[01]+", re.IGNORECASE),
    "decimal": re.compile(r"-?\d+"),
    "hex": re.compile(r"(0x)?[0-9a-f]+", re.IGNORECASE),
}
_HASH_THEN_NAME = re.compile(r"((?:0x)?[0-9a-fA-F]{8,}|-\d{8,}) (?:[ *]|(?=[^\d\s-]))(.+)")
_ESCAPES = {"\\\\": "\\", "\\n": "\n", "\\r": "\r"}
_FILE_NAME = re.compile(r".+\.[a-z]\w{1,4}", re.IGNORECASE)
_BASE_OF_FORM = {"hex": "hex", "bits": "binary", "decimal": "decimal", "packed": "decimal"}
_SAMPLE = 200
_SHORTEST = 8  # Digits. A column of shorter values is not taken for hashes unless a form says so.


def read_hash_list(
    path: Path, name: str | None, options: TableOptions, form: str | None, n_bits: int | None
) -> tuple[Codes, int, Array | None] | None:
    """Codes, their length and their ids; or None, if the file is no such list."""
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
    return (found[0], found[1], None) if found and options.id_column is False else found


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
        is_escaped = line.startswith("\\")  # It marks a name with a backslash or a line break.
        match = _HASH_THEN_NAME.fullmatch(line.removeprefix("\\").strip())
        # With a second hash, the line is a row of a table.
        if match is None or _is_hash(match[2].split()[0], 2 * _SHORTEST):
            return None
        name = re.sub(r"\\[\\nr]", lambda m: _ESCAPES[m[0]], match[2]) if is_escaped else match[2]
        rows.append((match[1], name))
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
