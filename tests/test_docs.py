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
from a2lh._tools.cli.parser import build_parser
from a2lh.collection import Collection, Hit
from tests.examples import blocks, outputs
from tests.test_interface import MADE_BY_US, MODULES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# The example of photos.md needs photos, and runs with the tests of collections.
RUNNABLE = [page for page in PAGES if blocks(page, "python") and page.name != "photos.md"]


def without_rounding(text):
    """Scores may differ a little on another CPU, and the rest may not."""
    score = r"\d*\.\d+|\d+(?=%)"
    return re.sub(score, "score", text).split(), [*map(float, re.findall(score, text))]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_the_examples_run_and_show_their_real_output(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for shown, printed in outputs(page):
        shown_words, shown_scores = without_rounding(shown)
        words, scores = without_rounding(printed)
        assert (words, scores) == (shown_words, pytest.approx(shown_scores, rel=0.05))


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in re.split(r"\n| && ", block))
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("a2lh ")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_resolve(page):
    assert all(build_parser().parse_args(command).run for command in commands(page))
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
def test_one_command_evaluates_a_file_of_the_field(a2lh, data):
    Path("wikiData.mat").symlink_to(data / "mat/wikiData.mat")
    [command, *_] = commands(ROOT / "docs/guides/evaluating.md")
    assert "128 bits" in a2lh("", *command)
    assert "<img" in Path("report.html").read_text(encoding="utf-8")


def public_members():
    """Every public class and function, and every public method."""
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, full = getattr(module, name), f"{module.__name__}.{name}"
            own = [m for m in vars(value) if m[0] != "_"] if inspect.isclass(value) else []
            for title, member in {
                full: value,
                **{f"{full}.{m}": getattr(value, m) for m in own},
            }.items():
                if callable(member) and member.__module__.startswith("a2lh"):
                    yield title, member


def test_every_parameter_is_described_and_every_name_has_an_example():
    for title, member in public_members():
        text, is_class = inspect.getdoc(member) or "", inspect.isclass(member)
        assert ">>>" in text or "." in member.__qualname__, f"{title} has no example"
        if is_class and (member.__name__ in MADE_BY_US or issubclass(member, Exception)):
            continue
        described = re.findall(r"^([\w*, ]+?)(?: : .*)?\n    \S", text, re.M)
        missing = {*inspect.signature(member).parameters} - {*re.findall(r"\w+", str(described))}
        assert missing <= {"self"}, f"{title} does not describe {missing}"


def docstrings():
    for title, member in public_members():
        if ">>>" in member.__doc__:
            yield pytest.param(member.__doc__, id=title)


@pytest.mark.parametrize("text", [*docstrings()])
def test_docstring_examples(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"np": np} | {name: getattr(a2lh, name) for name in a2lh.__all__}
    names |= {name: getattr(a2lh.metrics, name) for name in a2lh.metrics.__all__}
    names |= {"Collection": Collection, "Hit": Hit}
    example = doctest.DocTestParser().get_doctest(text, names, "docstring", None, 0)
    assert example.examples
    assert doctest.DocTestRunner().run(example).failed == 0
