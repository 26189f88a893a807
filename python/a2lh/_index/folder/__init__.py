"""An index that lives in a folder. docs/internals/formats.md describes its files."""

import re
from pathlib import Path

from a2lh._base.errors import FormatError

DATABASE_FILE = "index.sqlite"
LATEST_FILE = "index.latest"
CLAIMS_FILE = "index.claims"
MAPPED_FILE = re.compile(r"(items|tables|partitions|marks)-[0-9a-f]{16}\.a2lh")


def holds_an_index(path: Path) -> bool:
    return (path / DATABASE_FILE).is_file()


def is_folder_of_an_index(path: Path) -> bool:
    """Also if it has lost its database, so that opening it says so."""
    return holds_an_index(path) or (path / LATEST_FILE).is_file()


def refuse_a_database(path: Path) -> None:
    """Merely opening and closing it would drop the locks that this process has on it."""
    if path.name.startswith((DATABASE_FILE, CLAIMS_FILE)) and (path.parent / LATEST_FILE).is_file():
        raise FormatError(f"{path} is part of an index's folder, which HammingIndex.open opens")


def refuse_a_file_of_a_folder(path: Path) -> None:
    name = path.resolve().name
    is_own = name.startswith((DATABASE_FILE, LATEST_FILE, CLAIMS_FILE)) or MAPPED_FILE.fullmatch(
        name
    )
    if is_own and holds_an_index(path.resolve().parent):
        raise ValueError(f"cannot write {path}: it belongs to the index that lives in that folder")
