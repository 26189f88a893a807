"""The guide's examples run against the real databases, which must give our distances."""

import contextlib
import csv
import itertools
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from a2lh import DataWarning, from_hex, hamming_distances
from tests.examples import blocks

GUIDE = Path(__file__).parents[2] / "docs/guides/databases.md"


@pytest.fixture(params=itertools.product(["onnx", "collection"], [128, 50, 100]), ids=str)
def names(request, tmp_path, monkeypatch):
    """The guide's variables after one way of exporting, and the distances that a2lh gives."""
    monkeypatch.chdir(tmp_path)
    source, n_bits = request.param
    names = {"n_bits": n_bits}
    if source == "onnx":
        pytest.importorskip("onnxruntime", reason="needs the package onnxruntime")
        code = "".join(blocks(GUIDE, re.escape("{.python .onnx}")))
        exec(code.replace("A2LH(128", f"A2LH({n_bits}, random_state=0"), names)
        query = names["model"].encode({"upper": names["upper"][:1]})
        stored = names["model"].encode({"lower": names["lower"]})
    else:
        code = blocks(GUIDE, "python")[0].replace("overwrite=True", f"n_bits={n_bits}")
        remark = pytest.warns(DataWarning, match="whole bytes")
        with remark if n_bits % 8 else contextlib.nullcontext():
            exec(code, names)
        query = names["shop"].encode("red watch")
        with Path("codes.csv").open() as file:
            stored = from_hex([row["code"] for row in csv.DictReader(file)])
    return names | {"distances": hamming_distances(query, stored)[0].tolist()}


def recipe(kind, names):
    """One of the guide's blocks, with the numbers that it says to put in."""
    [block] = blocks(GUIDE, re.escape(kind))
    n_bytes = -(-names["n_bits"] // 8)
    return re.sub("128|32", lambda n: str(n_bytes * int(n[0]) // 16), block)


def check(hits, names):
    distances = names["distances"]
    assert [distance for _, distance in hits] == sorted(distances)[:10]
    assert all(distances[id] == distance for id, distance in hits)
    first = hits[0][0]
    if "shop" in names:
        assert names["shop"][first]["title"] == "red watch"
    else:
        assert names["digit"][first] == names["digit"][0]


@pytest.mark.parametrize(
    ("database", "modules"), [("sqlite", ["apsw", "sqlite_vec"]), ("duckdb", ["duckdb"])]
)
def test_embedded_databases(names, database, modules):
    for module in modules:
        pytest.importorskip(module, reason=f"needs the package {module}")
    exec(recipe(f"{{.python .{database}}}", names), names)
    check(names["hits"], names)


@pytest.fixture(scope="module")
def psql():
    """A server on a Unix socket only. PostgreSQL refuses to run as root."""
    programs = Path(os.environ.get("A2LH_POSTGRES") or Path(shutil.which("initdb") or "").parent)
    if os.name != "posix" or not [*programs.parent.glob("share/**/extension/vector.control")]:
        pytest.skip("needs PostgreSQL with pgvector: set A2LH_POSTGRES to its bin folder")
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [programs / program, "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True)

        run("initdb", "--no-sync", "--auth=trust", "--username=test", "--no-locale")
        options = f"-c listen_addresses= -c unix_socket_directories={folder}"
        run("pg_ctl", "--wait", "--log", f"{folder}/log", "-o", options, "start")
        try:
            yield [programs / "psql", "-XqtA", "-h", folder, "-U", "test", "-d", "postgres"]
        finally:
            run("pg_ctl", "--wait", "--mode=immediate", "stop")


def test_postgresql(names, psql):
    script = recipe("postgresql", names) + "DROP TABLE items;"
    command = [*psql, "-v", "ON_ERROR_STOP=1", "-v", f"query={names['query']}"]
    lines = subprocess.check_output(command, input=script, text=True).split()
    check([[*map(int, line.split("|"))] for line in lines], names)
