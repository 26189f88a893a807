"""The examples of the manual and of the docstrings run, and the manual's links lead somewhere."""

import doctest
import importlib
import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import a2lh.metrics
from a2lh._cli.parser import build_parser
from tests.examples import blocks, run_examples
from tests.test_interface import MODULES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The example of photos.md needs photos, and runs with the tests of collections.
RUNNABLE = [page for page in PAGES if blocks(page, "python") and page.name != "photos.md"]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert {"A2LH", "HammingIndex", "load_dataset"} & run_examples(page).keys()


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in re.split(r"\n| && ", block))
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("a2lh ")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_resolve(page):
    assert all(build_parser().parse_args(command).run for command in commands(page))
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
def test_the_walk_through_the_command_line(a2lh, data):
    Path("wikiData.mat").symlink_to(data / "mat/wikiData.mat")
    for line in blocks(ROOT / "docs/cli.md", "sh")[0].splitlines():
        assert a2lh("", *shlex.split(line, comments=True)[1:])


def docstrings():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            members = vars(value) if inspect.isclass(value) else {}
            named = {f"{name}.{m}": getattr(value, m) for m in members if not m.startswith("_")}
            for title, member in {name: value, **named}.items():
                if ">>>" in (getattr(member, "__doc__", None) or ""):
                    yield pytest.param(member.__doc__, id=title)


@pytest.mark.parametrize("text", [*docstrings()])
def test_docstring_examples(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"np": np} | {name: getattr(a2lh, name) for name in a2lh.__all__}
    names |= {name: getattr(a2lh.metrics, name) for name in a2lh.metrics.__all__}
    example = doctest.DocTestParser().get_doctest(text, names, "docstring", None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0
