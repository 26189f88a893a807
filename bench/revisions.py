"""Building a git revision of a2lh beside the working tree, and running Python under it."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
_BUILDS = ROOT / "build" / "revisions"


def installed(revision=None):
    """A folder to import a revision from, or else the working tree. A commit is built once."""
    name = "working-tree"
    if revision is not None:
        name = _output("git", "rev-parse", "--verify", f"{revision}^{{commit}}").strip()
        if (_BUILDS / name).is_dir():
            return _BUILDS / name
    print(f"building {revision or 'the working tree'}", file=sys.stderr)
    shutil.rmtree(_BUILDS / name, ignore_errors=True)
    _BUILDS.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as clone, tempfile.TemporaryDirectory(dir=_BUILDS) as work:
        if revision is not None:
            _output("git", "clone", "--quiet", "--no-checkout", ROOT, clone)
            _output("git", "-C", clone, "checkout", "--quiet", name)
        target = Path(work, name)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", target]
        _output(*pip, clone if revision else ROOT)
        return target.rename(_BUILDS / name)  # So an interrupted build is never taken for whole.


def start_under(build, *arguments):
    """A Python process, with pipes, that imports a2lh from this folder.

    An editable install has a hook that would come before any path. So the process runs no hooks,
    and is given this one's paths behind the build.
    """
    paths = os.pathsep.join(map(str, [build, ROOT, *filter(None, sys.path)]))
    return subprocess.Popen(
        [sys.executable, "-S", "-P", *arguments],
        env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def require_build(build):
    """End this process unless all of a2lh that it has loaded, the kernels too, is that build's."""
    for name in ("a2lh", "a2lh._core", *sys.modules):
        file = getattr(sys.modules[name], "__file__", None) if name.startswith("a2lh") else None
        if file is not None and not file.startswith(os.path.join(build, "")):  # noqa: PTH118
            sys.exit(f"{name} was imported from {file}, and not from {build}")


def _output(*command):
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout
