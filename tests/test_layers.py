"""A layer imports only lower layers, and no folder reaches into another's private names."""

import ast
import graphlib
import sys
from pathlib import Path

import pytest

from tests.samples import run_python

PACKAGE = Path(__file__).parents[1] / "python" / "a2lh"
LAYERS = [
    ["_core"],
    ["_base"],
    ["_data"],
    ["_encoder", "_index", "_metrics"],
    ["_training", "_extractors", "_datasets"],
    ["_collection"],
    ["_evaluation", "_photos"],
    ["_cli"],
    ["__init__", "__main__", "metrics", "evaluation", "cluster", "photos", "collection"],
]
LAYER_OF = {part: layer for layer, parts in enumerate(LAYERS) for part in parts}


def sources():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        yield path, part, ast.parse(path.read_text(encoding="utf-8"))


def imported_parts(tree):
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports would hide from this test"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for package, part, *_ in (f"{name}.__init__".split(".") for name in names):
            if package == "a2lh":
                yield part if part in LAYER_OF else "__init__"


@pytest.mark.parametrize(
    ("line", "part"),
    [
        ("import a2lh._cli.main", "_cli"),
        ("import a2lh", "__init__"),
        ("from a2lh import A2LH", "__init__"),
        ("from a2lh import _core", "_core"),
        ("def f():\n    from a2lh._index.ids import MAX_ID", "_index"),
    ],
)
def test_every_form_of_import_is_seen(line, part):
    assert [*imported_parts(ast.parse(line))] == [part]


def test_imports_point_down():
    for path, part, tree in sources():
        for used in set(imported_parts(tree)) - {part}:
            assert LAYER_OF[used] < LAYER_OF[part], f"{path} imports {used}"


def modules_imported_by(tree, modules):
    """Those that are imported when a function runs count too, but not those for types alone."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else node.module for name in names)
        elif not (isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test)):
            yield from modules_imported_by(node, modules)


def test_imports_make_no_circle():
    trees = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): tree
        for path, _, tree in sources()
    }
    graph = {name: {*modules_imported_by(tree, trees)} for name, tree in trees.items()}
    assert "a2lh._base.checks" in graph["a2lh._base.machine"]
    graphlib.TopologicalSorter(graph).prepare()  # This raises an error that names a circle.


def test_private_names_stay_in_their_folder():
    def is_private(name):
        return name.startswith("_") and not name.startswith("__") and name not in LAYER_OF

    defined, used = set(), {}
    for path, part, tree in sources():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                assert not any(is_private(alias.name) for alias in node.names), path
            elif isinstance(node, ast.FunctionDef):
                defined.add((part, node.name))
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                owner = getattr(node.value, "id", None)
                if owner == "self":
                    defined.add((part, node.attr))
                elif node.attr not in (
                    "_exit",
                    "_replace",
                ):  # Public names of the standard library.
                    used[part, node.attr] = path
    assert used
    assert {key: path for key, path in used.items() if key not in defined} == {}


def test_the_serving_layers_load_numpy_only():
    modules = [
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for path, part, _ in sources()
        if LAYER_OF[part] <= 3 and (path.stem != "windows" or sys.platform == "win32")
    ]
    code = f"""
import sys, numpy
before = set(sys.modules)
import {", ".join(modules)}
print({{name.split(".")[0] for name in set(sys.modules) - before}} - sys.stdlib_module_names)
"""
    assert eval(run_python(code)) <= {"a2lh", "numpy"}
