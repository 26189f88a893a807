"""Ids and codes, in a file that other databases load."""

import re
from collections.abc import Sequence
from pathlib import Path

from a2lh._base.atomic import atomic_write
from a2lh._base.checks import check_choice, listing
from a2lh._base.errors import warn
from a2lh._base.extras import require
from a2lh._collection.entries import Id
from a2lh._datasets.writing import as_spreadsheet_text


def write_codes(path: Path, ids: Sequence[Id], codes: Sequence[str], n_bits: int) -> None:
    """Ids are written as they are, since a database and not a spreadsheet reads them."""
    suffix = check_choice(f"the extension of {path}", path.suffix.lower(), (".parquet", ".csv"))
    if not all(isinstance(id, int) and abs(id) < 2**63 for id in ids):
        ids = [*map(str, ids)]
    if n_bits % 8:
        n_digits = 2 * -(-n_bits // 8)
        warn(
            f"codes of {n_bits} bits do not fill whole bytes: in your database, give each code and "
            f"query leading zeros up to {n_digits} digits, and read them as {4 * n_digits} bits"
        )
    formulas = [id for id in ids if as_spreadsheet_text(id) != id] if suffix == ".csv" else []
    if formulas:
        warn(
            f"a spreadsheet would run the ids {listing(formulas, 3)} as formulas; "
            f"load {path} into a database, and do not open it in one"
        )
    with atomic_write(path) as file:
        if suffix == ".parquet":
            table = require("pyarrow", "files").table({"id": ids, "code": codes})
            require("pyarrow.parquet", "files").write_table(table, file)
        else:
            rows = zip(map(_quoted, ids), codes, strict=True)
            file.write(b"id,code\n")
            file.writelines(f"{id},{code}\n".encode() for id, code in rows)


def _quoted(id: Id) -> str:
    """The module csv leaves a carriage return bare, unless it ends its rows with one."""
    text = str(id)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,"\r\n]|^\s|\s$', text) else text
