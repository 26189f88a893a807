"""`bench.regression` times the builds that it names, and passes only what it is sure of."""

import contextlib
import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest

import a2lh
from a2lh import _core
from bench.regression import FEWEST_ROUNDS, CaseError, Side, compare, complaints

# This does what the hook of an editable install does.
HOOK = """
import importlib.machinery, sys

class Editable:
    def find_spec(name, path=None, target=None):
        if name == "a2lh":
            return importlib.machinery.PathFinder.find_spec(name, [{folder!r}])

sys.meta_path.insert(0, Editable)
"""
PATCH = """
import time
from a2lh._index.index import HammingIndex as _Index
_search = _Index.search
_Index.search = lambda *arguments, **options: {change}
"""


def build_with(change, folder):
    """A copy of this build, whose search is changed."""
    package = folder / "build" / "a2lh"
    shutil.copytree(Path(a2lh.__file__).parent, package)
    shutil.copy(_core.__file__, package)
    with (package / "__init__.py").open("a") as file:
        file.write(PATCH.format(change=change))
    return package.parent


def test_an_editable_install_does_not_stand_in_for_the_build(tmp_path, monkeypatch):
    hook = HOOK.format(folder=str(Path(a2lh.__file__).parents[1]))
    (tmp_path / "sitecustomize.py").write_text(hook)
    monkeypatch.syspath_prepend(tmp_path)
    build = build_with("time.sleep(0.02) or _search(*arguments, **options)", tmp_path)
    with contextlib.closing(Side(build, tmp_path)) as side:
        side.seconds("scan_one_query")
        assert side.seconds("scan_one_query") >= 0.02


def test_a_side_that_imports_another_build_stops(tmp_path, capfd, monkeypatch):
    monkeypatch.syspath_prepend(build_with("_search(*arguments, **options)", tmp_path))
    side = Side(tmp_path / "empty", tmp_path)
    with contextlib.closing(side), pytest.raises(SystemExit, match="ended during"):
        side.seconds("scan_one_query")
    assert f"and not from {tmp_path / 'empty'}" in capfd.readouterr().err


def test_a_wrong_answer_is_not_timed(tmp_path):
    side = Side(build_with("[a + 1 for a in _search(*arguments, **options)]", tmp_path), tmp_path)
    with contextlib.closing(side), pytest.raises(CaseError, match="answer is wrong"):
        side.seconds("scan_one_query")


class Machine:
    """Made-up times. ``noise`` gives the factor by which each call is slowed."""

    def __init__(self, noise=None):
        self.now = 0
        self.noise = noise or itertools.repeat(1)

    def side(self, times, luck=(1,)):
        machine = self
        factors = itertools.cycle(luck)

        class Process:
            def __init__(self):
                self.factor = next(factors)

            def seconds(self, name):
                if name not in times:
                    raise CaseError("no such name")
                took = times[name] * self.factor * next(machine.noise)
                machine.now += took
                return took

            def close(self):
                pass

        return Process

    def compare(self, old, new, luck=(1,)):
        names = sorted({*old, *new})
        return compare(self.side(old), self.side(new, luck), names, 280, lambda: self.now)


def spells(seed):
    """Spells of 1 to 20 calls, in which the machine is up to twice as slow."""
    rng = np.random.default_rng(seed)
    while True:
        yield from rng.uniform(1, 2) * rng.uniform(1, 1.05, rng.integers(1, 21))


@pytest.mark.parametrize("seed", range(20))
def test_noise_neither_hides_a_slowdown_nor_makes_one(seed):
    old = {"scan": 0.01, "fit": 0.3, "join": 0.01, "tuning": 0.3}
    results = Machine(spells(seed)).compare(old, old | {"scan": 0.0125, "fit": 0.375})
    assert [*complaints(results)] == ["slower: fit, scan"]


def test_one_unlucky_process_is_outweighed():
    [evidence] = Machine().compare({"scan": 0.01}, {"scan": 0.01}, [1.4] + [1] * 99).values()
    assert evidence.verdict == "ok"
    assert len(evidence.ratios) > FEWEST_ROUNDS


def test_times_that_never_settle_do_not_pass():
    machine = Machine(itertools.cycle([1, 1.3, 1.7, 2.2, 2.9]))
    [complaint] = complaints(machine.compare({"scan": 0.01}, {"scan": 0.01}))
    assert complaint.startswith("not settled")
    assert 280 <= machine.now < 285


def test_only_the_old_build_may_lack_a_case():
    both = {"scan": 0.01, "join": 0.01}
    assert [*complaints(Machine().compare({"scan": 0.01}, both))] == []
    lacking = Machine().compare(both, {"scan": 0.01})
    assert [*complaints(lacking)] == ["failing in the new build: join"]
    assert "none of the cases" in next(complaints(Machine().compare({}, both)))
