"""Saved files: old ones open, damaged ones are refused, and a failed save loses nothing."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from a2lh import A2LH, FormatError, HammingIndex
from a2lh.cluster import ShardedIndex
from a2lh.photos import PhotoCollection
from tests import fuzz
from tests.fixtures import make

FIXTURES = Path(make.__file__).parent
V1 = FIXTURES / "v1"
READERS = {
    "index": lambda path: make.index_answers(HammingIndex.load(path)),
    "model": lambda path: make.model_answers(A2LH.load(path)),
    "collection": lambda path: make.collection_answers(PhotoCollection.load(path.parent)),
}


@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("v*")), ids=lambda path: path.name)
def test_files_of_every_version_give_their_answers(simd, folder):
    answers = json.loads((folder / "answers.json").read_text())
    for kind in ("index", "collection"):
        assert READERS[kind](folder / f"{kind}.a2lh") == answers[kind]
    assert (
        make.index_answers(HammingIndex.load(folder / "index.a2lh", mmap=True)) == answers["index"]
    )
    for name in ("model", "linear"):
        found = READERS["model"](folder / f"{name}.a2lh")
        assert found["codes"] == answers[name]["codes"]
        np.testing.assert_allclose(found["values"], answers[name]["values"], atol=1e-4)


@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("v*")), ids=lambda path: path.name)
def test_sharded_indexes_of_every_version_give_their_answers(folder):
    answers = json.loads((folder / "answers.json").read_text())
    with make.local_client():
        assert make.sharded_answers(ShardedIndex.load(folder / "sharded")) == answers["sharded"]


def test_what_is_checked_of_mapped_shards(tmp_path, a2lh):
    folder = shutil.copytree(V1 / "sharded", tmp_path / "sharded")
    assert a2lh("info sharded --json")["items"] == 28
    shard = next(folder.glob("shard-*"))
    data = shard.read_bytes()
    shard.write_bytes(data[:500] + bytes([data[500] ^ 1]) + data[501:])
    assert "fails its checksum" in a2lh("info sharded", fails=True)
    with make.local_client():
        assert len(ShardedIndex.load(folder, mmap=True)) == 28
        with pytest.raises(FormatError, match="fails its checksum"):
            ShardedIndex.load(folder, mmap=True, verify=True)
        with pytest.raises(FormatError, match="holds an a2lh index, not an a2lh sharded index"):
            ShardedIndex.load(shard)


@pytest.mark.parametrize("kind", READERS)
def test_a_file_cut_or_altered_anywhere_is_refused_or_unchanged(tmp_path, kind):
    data, path = (V1 / f"{kind}.a2lh").read_bytes(), tmp_path / "collection.a2lh"
    expected = READERS[kind](V1 / f"{kind}.a2lh")
    for at in range(0, len(data), {"index": 1, "model": 3, "collection": 47}[kind]):
        path.write_bytes(data[:at])
        with pytest.raises(FormatError):
            READERS[kind](path)
        path.write_bytes(data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :])
        try:
            assert READERS[kind](path) == expected
        except FormatError:
            continue


def test_what_a_mapped_index_checks(tmp_path):
    data, path = (V1 / "index.a2lh").read_bytes(), tmp_path / "index"
    path.write_bytes(data[:-1])
    with pytest.raises(FormatError, match="cut short"):
        HammingIndex.load(path, mmap=True)
    path.write_bytes(data[:500] + b"\xff" + data[501:])
    assert len(HammingIndex.load(path, mmap=True)) == 28
    with pytest.raises(FormatError, match="'planes' fails its checksum"):
        HammingIndex.load(path, mmap=True, verify=True)


def test_the_wrong_file_is_named(tmp_path):
    data, path = (V1 / "index.a2lh").read_bytes(), tmp_path / "file"
    header, bodies = fuzz.take_apart(data)
    header["arrays"][0]["shape"][0] = 10**15
    for content, message in (
        (data[:8] + b"\x02" + data[9:], "format version 2, from a newer a2lh"),
        ((V1 / "model.a2lh").read_bytes(), "holds an a2lh model, not an a2lh index"),
        (b"hello", "not an a2lh file"),
        (data + b"\0", "too long"),
        (fuzz.put_together(header, bodies), "cut short"),
    ):
        path.write_bytes(content)
        with pytest.raises(FormatError, match=message):
            HammingIndex.load(path)


def test_a_model_must_agree_with_itself_on_its_length(tmp_path):
    header, bodies = fuzz.take_apart((V1 / "model.a2lh").read_bytes())
    header["meta"]["parameters"]["n_bits"] = 513
    (tmp_path / "model").write_bytes(fuzz.put_together(header, bodies))
    with pytest.raises(FormatError, match="n_bits"):
        A2LH.load(tmp_path / "model")


@pytest.mark.parametrize("kind", fuzz.SEEDS)
def test_a_short_fuzz(kind):
    total = 100 if kind == "sharded" else 800  # Each of its mutants is a few calls to a cluster.
    refused, served = fuzz.fuzz(kind, 0, lambda count: count < total)
    assert min(refused, served) > total / 16


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the size of files")
@pytest.mark.parametrize("action", ["SIG_IGN", "SIG_DFL"], ids=["full disk", "killed"])
def test_a_save_that_fails_leaves_the_old_file(tmp_path, action):
    path = shutil.copy(V1 / "index.a2lh", tmp_path)
    code = f"""
import resource, signal, numpy, a2lh
index = a2lh.HammingIndex(64)
index.add(numpy.ones((100_000, 1), "u8"))
signal.signal(signal.SIGXFSZ, signal.{action})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
index.save({path!r})
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == (1 if action == "SIG_IGN" else -signal.SIGXFSZ)
    assert Path(path).read_bytes() == (V1 / "index.a2lh").read_bytes()
    if action == "SIG_IGN":
        assert "File too large" in done.stderr
        assert len([*tmp_path.iterdir()]) == 1


def test_saving_over_a_mapped_file_and_through_a_link(tmp_path):
    path = Path(shutil.copy(V1 / "index.a2lh", tmp_path))
    path.chmod(0o600)
    (tmp_path / "link").symlink_to(path)
    mapped = HammingIndex.load(path, mmap=True)
    HammingIndex(8).save(tmp_path / "link")
    assert make.index_answers(mapped) == READERS["index"](V1 / "index.a2lh")
    assert (HammingIndex.load(path).n_bits, path.stat().st_mode & 0o777) == (8, 0o600)
