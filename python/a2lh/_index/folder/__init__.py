"""An index that lives in a folder. docs/internals/formats.md describes its files."""

from pathlib import Path

DATABASE_FILE = "index.sqlite"
LATEST_FILE = "index.latest"


def holds_an_index(path: Path) -> bool:
    return (path / DATABASE_FILE).is_file()


def is_folder_of_an_index(path: Path) -> bool:
    """Also if it has lost its database, so that opening it says so."""
    return holds_an_index(path) or (path / LATEST_FILE).is_file()
