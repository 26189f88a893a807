"""Building a git revision of a2lh beside the working tree, and running Python under it."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASE = "22b2555"  # Version 0.1.
_BUILDS = ROOT / "build" / "revisions"


def installed(revision=None):
    """A folder to import a revision from, or else the working tree. A commit is built once."""
    name = "working-tree"
    if revision is not None:
        name = _output("git", "rev-parse", "--verify", f"{revision}^{{commit}}").strip()
        if (_BUILDS / name / "a2lh").is_dir():
            return _BUILDS / name
    print(f"building {revision or 'the working tree'}", file=sys.stderr)
    shutil.rmtree(_BUILDS / name, ignore_errors=True)
    with tempfile.TemporaryDirectory() as source:
        if revision is not None:
            _output("git", "clone", "--quiet", "--no-checkout", ROOT, source)
            _output("git", "-C", source, "checkout", "--quiet", name)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        _output(*pip, _BUILDS / name, source if revision else ROOT)
    return _BUILDS / name


def environment_of(folder):
    return os.environ | {"PYTHONPATH": str(folder)}


def run_under(folder, *arguments):
    """What Python prints when it imports a2lh from the folder."""
    return _output(sys.executable, *arguments, env=environment_of(folder))


def _output(*command, env=None):
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout
