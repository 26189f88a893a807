"""Imports point one way: down the table of docs/contributing.md, and never in a circle."""

import ast
import graphlib
import itertools
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "python" / "a2lh"


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "a2lh":
            yield from node.module.split(".")[1:2] or (alias.name for alias in node.names)


def test_imports_point_one_way():
    page = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
    table = itertools.takewhile(bool, page.partition("| In `python/a2lh`")[2].splitlines())
    depth = {
        name: row
        for row, line in enumerate(table)
        for name in re.findall(r"`(\w+)`", line.split("|")[1])
    }
    graph = {}
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("__*__.py")):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for used in set(imported_parts(path)) - {part}:
            # A name that is no part comes from the package's top, which only commands may use.
            assert depth.get(used, depth["_cli"]) >= depth[part], f"{path} imports {used}"
            graph.setdefault(part, set()).add(used)
    assert "_solver" in graph["_model"]
    graphlib.TopologicalSorter(graph).prepare()
