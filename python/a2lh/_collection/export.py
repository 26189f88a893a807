"""Ids and codes, in a file that other databases load."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

from a2lh._base.atomic import atomic_write
from a2lh._base.checks import check_choice
from a2lh._base.extras import require
from a2lh._collection.entries import Id


def write_codes(path: Path, ids: Sequence[Id], codes: Sequence[str]) -> None:
    """Ids are written as they are, since a database and not a spreadsheet reads them."""
    suffix = check_choice(f"the extension of {path}", path.suffix.lower(), (".parquet", ".csv"))
    if not all(isinstance(id, int) and abs(id) < 2**63 for id in ids):
        ids = [*map(str, ids)]
    with atomic_write(path) as file:
        if suffix == ".parquet":
            table = require("pyarrow", "files").table({"id": ids, "code": codes})
            require("pyarrow.parquet", "files").write_table(table, file)
        else:
            text = io.TextIOWrapper(file, "utf-8", newline="")
            csv.writer(text, lineterminator="\n").writerows(
                [("id", "code"), *zip(ids, codes, strict=True)]
            )
            text.detach()
