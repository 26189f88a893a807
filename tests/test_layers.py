"""A layer imports only lower layers, and the tools use the core only where it invites them."""

import ast
import graphlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import a2lh
from a2lh import _core
from tests.samples import run_python

PACKAGE = Path(__file__).parents[1] / "python" / "a2lh"
CORE = [["_core"], ["_base"], ["_data"], ["_encoder", "_index", "_metrics"], ["_training"]]
TOOLS = [
    ["_tools", "_tools.html"],
    ["_tools.datasets", "_tools.extractors", "_tools.cluster", "_tools.named"],
    ["_tools.collection"],
    ["_tools.evaluation", "_tools.photos"],
    ["_tools.cli"],
]
# The package itself imports the trainer and the readers only when their names are used.
FORWARDING = ["__main__", "metrics", "evaluation", "cluster", "photos", "collection"]
LAYERS = [*CORE, ["__init__"], *TOOLS, FORWARDING]
LAYER_OF = {part: layer for layer, parts in enumerate(LAYERS) for part in parts}


def part_of(name):
    _, first, second, *_ = f"{name}.__init__.__init__".split(".")
    return next(part for part in (f"{first}.{second}", first, "__init__") if part in LAYER_OF)


def sources():
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        yield path, part_of(name), ast.parse(path.read_text(encoding="utf-8"))


def imported_names(tree):
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports would hide from this test"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        yield from (name for name in names if name.partition(".")[0] == "a2lh")


@pytest.mark.parametrize(
    ("line", "part"),
    [
        ("import a2lh._tools.cli.main", "_tools.cli"),
        ("import a2lh", "__init__"),
        ("from a2lh import A2LH", "__init__"),
        ("from a2lh import _core", "_core"),
        ("def f():\n    from a2lh._index.ids import MAX_ID", "_index"),
    ],
)
def test_every_form_of_import_is_seen(line, part):
    assert [*map(part_of, imported_names(ast.parse(line)))] == [part]


def test_imports_point_down():
    for path, part, tree in sources():
        for used in {*map(part_of, imported_names(tree))} - {part}:
            is_forwarded = (part, used) == ("__init__", "_tools.datasets")
            assert is_forwarded or LAYER_OF[used] < LAYER_OF[part], f"{path} imports {used}"


def test_the_tools_use_one_place_in_each_folder_of_the_core():
    folders = {path.parent.name for path in PACKAGE.glob("*/for_tools.py")}
    assert folders == {"_base", "_data", "_encoder", "_index", "_training"}
    used, offered = set(), set()
    for path, part, tree in sources():
        names = [name for name in imported_names(tree) if part_of(name) in folders]
        if part.startswith("_tools"):
            used.update(names)
        elif path.stem == "for_tools":
            offered.update(f"a2lh.{part}.for_tools.{name.rpartition('.')[2]}" for name in names)
    assert used == offered
    assert not {name.rpartition(".")[2] for name in offered} & {*a2lh.__all__}


def test_the_core_stands_alone(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "a2lh", ignore=shutil.ignore_patterns("_tools", "*.so"))
    shutil.copy(_core.__file__, tmp_path / "a2lh")
    # Without site, no hook of an editable install can supply the tools.
    paths = [tmp_path, PACKAGE.parents[1], *filter(None, sys.path)]
    command = [sys.executable, "-S", "-P", "-m", "tests.core_alone"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout.strip(), done.returncode) == (str(tmp_path / "a2lh"), 0), done.stderr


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
        return name.startswith("_") and not name.startswith("__") and name != "_core"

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
    # Python 3.15 has the last one, and does not list it.
    assert eval(run_python(code)) <= {"a2lh", "numpy", "_missing_stdlib_info"}
