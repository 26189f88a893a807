"""Saved files: old ones open, damaged ones are refused, and a failed save loses nothing."""

import json
import pathlib
import pickle
import pickletools
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from a2lh import A2LH, Encoder, FormatError, HammingIndex, _core, load_dataset, pack_bits, to_hex
from a2lh.cluster import ShardedIndex
from a2lh.collection import Collection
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


def unpickled(name):
    """Collections were pickled with their system's paths until version 0.3, as the manual says."""
    with pytest.MonkeyPatch.context() as patch:
        if sys.platform == "win32":
            patch.setattr(pathlib, "PosixPath", pathlib.PurePosixPath)
        return pickle.loads((FIXTURES / f"pickles/{name}.pickle").read_bytes())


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


def test_pickles_of_the_first_release_open():
    answers = json.loads((V1 / "answers.json").read_text())
    model, index, collection, others = (
        unpickled(f"v1/{name}") for name in ("model", "index", "collection", "others")
    )
    assert type(model) is A2LH
    assert make.model_answers(model) == READERS["model"](V1 / "model.a2lh")
    assert make.index_answers(index) == answers["index"]
    assert make.collection_answers(collection) == answers["collection"]
    assert others["unfitted"].get_params() == A2LH(7, ridge=0.5).get_params()
    assert (others["function"], others["loader"]) == (pack_bits, load_dataset)
    assert (len(others["modalities"]), len(others["dataset"])) == (40, 40)
    assert others["evaluation"].models["m"].encode(others["modalities"]).shape == (40, 1)
    assert (others["hit"].labels, type(others["error"])) == (["day"], FormatError)
    assert others["dataset"].findings == {}


@pytest.mark.parametrize("version", ["v2", "v3", "v4"])
@pytest.mark.parametrize("source", ["files", "pickles"])
def test_what_version_2_added_gives_its_answers(source, version):
    folder = FIXTURES / version
    answers = json.loads((folder / "answers.json").read_text())
    if source == "files":
        model, encoder = A2LH.load(folder / "grown.a2lh"), Encoder.load(folder / "encoder.a2lh")
        index, records = (
            HammingIndex.load(folder / "index.a2lh"),
            Collection.open(folder / "records"),
        )
    else:
        model, encoder, index, records = (
            unpickled(f"{version}/{name}") for name in ("model", "encoder", "index", "records")
        )
    assert make.index_answers(index) == answers["index"]
    assert make.records_answers(records) == answers["records"]
    assert make.model_answers(model)["codes"] == answers["grown"]["codes"]
    np.testing.assert_allclose(
        encoder.project(make.X)[:3], answers["grown"]["values"][2], atol=1e-4
    )
    np.testing.assert_allclose(make.next_step_answers(model), answers["next step"], atol=1e-3)
    assert (model.modalities_[-1], model.classes_[-1]) == ("more", "late")


@pytest.mark.parametrize("version", ["v3", "v4"])
def test_what_version_3_added_gives_its_answers(simd, version):
    folder = FIXTURES / version
    answers = json.loads((folder / "answers.json").read_text())
    index = HammingIndex.load(folder / "partitioned.a2lh")
    assert make.partitioned_answers(index) == answers["partitioned"]
    assert _core.last_helped_by_partitions() > 0
    found = make.typed_answers(Collection.open(folder / "typed"))
    assert json.loads(json.dumps(found)) == answers["typed"]
    assert found[1:] == [[1, 3], [(0, 3, 1.0)]]


def test_the_hash_functions_of_version_4_give_their_answers(simd):
    answers = json.loads((FIXTURES / "v4/answers.json").read_text())
    for name, rows in make.NEW_KINDS.items():
        for kind in (A2LH, Encoder):
            found = make.values_of(kind.load(FIXTURES / f"v4/{name}.a2lh"), rows)
            np.testing.assert_allclose(found, answers[name], atol=1e-4)
    found = make.more_products_answers(A2LH.load(FIXTURES / "v4/products.a2lh"))
    np.testing.assert_allclose(found, answers["more products"], atol=0.02)


def test_a_folder_of_version_4_keeps_the_changes_that_await_optimize(simd, tmp_path):
    expected = json.loads((FIXTURES / "v4/answers.json").read_text())["folder"]
    assert expected[2:4] == [5_038, 9_040]
    folder = shutil.copytree(FIXTURES / "v4/folder", tmp_path / "folder")
    with HammingIndex.open(folder, space_id="wave") as index:
        assert (make.folder_answers(index), index.has_tables) == (expected, True)
        index.optimize()
        assert make.folder_answers(index) == expected


def test_the_tools_pickles_of_version_3_open():
    others = unpickled("v3/others")
    assert [found.role.value for found in others["dataset"].findings.values()] == [
        "ids",
        "labels",
        "features",
    ]
    assert [result.mean for result in others["evaluation"].results] == [1, 1]
    assert others["hit"].record == {"title": "red hat"}


def test_an_index_of_version_2_keeps_its_tables_and_names(a2lh):
    path = FIXTURES / "v2/named.a2lh"
    assert HammingIndex.load(path).has_tables
    Path("query.txt").write_text(to_hex(pack_bits(make.wave(30, 64)), 64)[7])
    assert "é7.jpg" in a2lh("search -k 1 --form hex", path, "query.txt")


def test_new_pickles_name_public_paths(model):
    things = [model, model.encoder_, HammingIndex(8), FormatError("damaged"), pack_bits]
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(things)) if type(word) is str}
    assert {word for word in words if word.startswith("a2lh")} == {"a2lh"}


def test_an_encoder_opens_a_model_without_reading_its_codes(tmp_path):
    header, bodies = fuzz.take_apart((V1 / "model.a2lh").read_bytes())
    bodies[[entry["name"] for entry in header["arrays"]].index("codes")][0] ^= 1
    (tmp_path / "model").write_bytes(fuzz.put_together(header, bodies))
    with pytest.raises(FormatError, match="'codes' fails its checksum"):
        A2LH.load(tmp_path / "model")
    encoder, model = Encoder.load(tmp_path / "model"), A2LH.load(V1 / "model.a2lh")
    np.testing.assert_array_equal(encoder.project(make.X), model.project(make.X))
    assert encoder.space_id == model.encoder_.space_id != Encoder.load(V1 / "linear.a2lh").space_id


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
        (data[:8] + b"\x05" + data[9:], "format version 5, from a newer a2lh"),
        ((V1 / "model.a2lh").read_bytes(), "holds an a2lh model, not an a2lh index"),
        (b"hello", "not an a2lh file"),
        (b"SQLite format 3\0", "such as a collection"),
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
    total = {"sharded": 100, "records": 300}.get(kind, 600)  # These mutants take longer.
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


@pytest.mark.skipif(sys.platform == "win32", reason="needs links and POSIX rights")
def test_saving_over_a_mapped_file_and_through_a_link(tmp_path):
    path = Path(shutil.copy(V1 / "index.a2lh", tmp_path))
    path.chmod(0o600)
    (tmp_path / "link").symlink_to(path)
    mapped = HammingIndex.load(path, mmap=True)
    HammingIndex(8).save(tmp_path / "link")
    assert make.index_answers(mapped) == READERS["index"](V1 / "index.a2lh")
    assert (HammingIndex.load(path).n_bits, path.stat().st_mode & 0o777) == (8, 0o600)
