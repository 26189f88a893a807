import json
import os
from pathlib import Path

import pytest

from a2lh import A2LH, _core
from a2lh._tools.cli.main import main
from tests.samples import make_items


@pytest.fixture(params=_core.supported_simd_levels())
def simd(request):
    """Runs a test on every instruction set that this CPU has."""
    before = _core.simd_level()
    _core.set_simd_level(request.param)
    yield request.param
    _core.set_simd_level(before)


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("A2LH_DATA"):
        pytest.skip("needs the benchmark data: set A2LH_DATA to its folder")
    return Path(os.environ["A2LH_DATA"])


@pytest.fixture(scope="session")
def items():
    return make_items(900)


@pytest.fixture(scope="session")
def model(items):
    """Fitted on the first 600 items. Tests must not change it."""
    X, y = items
    return A2LH(24, n_anchors=120, random_state=0).fit({n: x[:600] for n, x in X.items()}, y[:600])


@pytest.fixture
def a2lh(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder. Returns its output, or the one line of its error."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more, fails=False):
        try:
            status = main([*command.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        run.err = err
        assert bool(status) == fails, err
        if fails:
            assert (out, err.count("error:")) == ("", 1)
            return err.splitlines()[-1]
        return json.loads(out) if "--json" in command else out

    return run
