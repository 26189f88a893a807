"""What differs between systems, Pythons and installs. Where we can, another one is imitated."""

import contextlib
import functools
import os
import pickle
import pickletools
import shutil
import sqlite3
import subprocess
import sys
import threading
import types
from pathlib import Path

import numpy as np
import pytest

from a2lh import HammingIndex, photos
from a2lh._base import atomic, machine, sqlite
from a2lh.collection import Collection, Hit
from tests import exchange
from tests.samples import index_of, random_codes, run_python

ROWS = [{"title": "navy blue shirt"}, {"title": "red running shoes"}]
COMMAND = [sys.executable, "-m", "a2lh"]
windows = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")


def test_files_for_another_system(tmp_path):
    exchange.save(tmp_path / "first")
    exchange.copy(tmp_path / "first", tmp_path / "second")
    exchange.check(tmp_path / "second")


def test_narrow_default_integers_are_refused(monkeypatch):
    monkeypatch.setattr(np, "arange", functools.partial(np.arange, dtype=np.int32))
    with pytest.raises(ImportError, match="on Windows NumPy 2 or later"):
        machine.require_wide_integers()


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        ("file://server/share/a%20b", "file:////server/share/a%20b?mode=rw"),
        ("file:///C:/shop/a%3Fb", "file:///C:/shop/a%3Fb?mode=rw"),
    ],
)
def test_a_share_is_part_of_the_path(path, uri):
    assert sqlite.uri_of(types.SimpleNamespace(as_uri=lambda: path), "mode=rw") == uri


def test_pickles_hold_no_path_of_one_system(tmp_path):
    with Collection.build(ROWS, tmp_path, text="title") as shop:
        album = photos.PhotoCollection(shop)
        album.skipped = [(tmp_path / "bad.jpg", "it is cut short")]
        hits = [Hit(1, 0.5, {}, tmp_path), Hit(1, 0.5, {}), photos.Hit(tmp_path, "", [], 3)]
        data = pickle.dumps([shop, album, hits])
    words = {word for _, word, _ in pickletools.genops(data) if type(word) is str}
    assert not any(word.startswith("pathlib") for word in words)
    copy, album_copy, hit_copies = pickle.loads(data)
    assert (copy.folder, album_copy.folder) == (shop.folder, shop.folder)
    assert (album_copy.skipped, hit_copies) == (album.skipped, hits)


def test_sqlite_without_serialize(tmp_path, monkeypatch):
    class Older(sqlite3.Connection):
        def __getattribute__(self, name):
            if name.endswith("serialize"):
                raise AttributeError(name)
            return super().__getattribute__(name)

    monkeypatch.setattr(sqlite3, "connect", functools.partial(sqlite3.connect, factory=Older))
    with Collection.build(ROWS, tmp_path / "shop", text="title") as shop:
        data = pickle.dumps(shop)
    shutil.rmtree(tmp_path / "shop")
    with pickle.loads(data) as copy:
        assert copy.search("shirt")[0].record == ROWS[0]
        assert copy.remove([0]) == 1
    with Collection.open(tmp_path / "shop") as shop:
        assert [*shop] == [1]


def test_sqlite_that_is_too_old_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 22, 0))
    with pytest.raises(OSError, match=r"needs SQLite 3\.26 or later"):
        HammingIndex.open(tmp_path / "index", 8)
    with pytest.raises(OSError, match=r"needs SQLite 3\.26 or later"):
        Collection.build(ROWS, tmp_path / "shop", text="title")


def test_macos_is_asked_to_reach_the_disk(tmp_path, monkeypatch):
    calls = []
    fcntl = types.SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda _, command: calls.append(command))
    monkeypatch.setitem(sys.modules, "fcntl", fcntl)
    monkeypatch.setattr(atomic, "sys", types.SimpleNamespace(platform="darwin"))
    with (tmp_path / "file").open("wb") as file:
        atomic.sync(file)
    assert calls == [51]
    with contextlib.closing(sqlite.connect(":memory:")) as connection:
        assert connection.execute("PRAGMA fullfsync").fetchone() == (1,)


# Each product raises the flags that Accelerate raises on an M4. The arguments are only passed on.
FALSE_FLAGS = """
#include <dlfcn.h>
#include <fenv.h>
struct Rest { long words[8]; };
typedef void Product(long, long, long, long, long, long, double, double, struct Rest);
#define WRAP(name) \\
  void name(long a, long b, long c, long d, long e, long f, double x, double y, struct Rest r) { \\
    ((Product*)dlsym(dlopen(BLAS, RTLD_NOW), #name))(a, b, c, d, e, f, x, y, r); \\
    feraiseexcept(FE_DIVBYZERO | FE_OVERFLOW | FE_INVALID); \\
  }
#define BOTH(name) WRAP(scipy_cblas_s##name##64_) WRAP(scipy_cblas_d##name##64_)
BOTH(gemm) BOTH(gemv) BOTH(syrk)
"""


def test_a_blas_that_raises_false_flags(tmp_path):
    blas = [*Path(np.__file__).parents[1].glob("numpy.libs/libscipy_openblas64*.so")]
    if not (blas and shutil.which("cc")):
        pytest.skip("needs a C compiler, and NumPy 2's wheel for Linux")
    command = ["cc", "-shared", "-fPIC", "-xc", "-", f'-DBLAS="{blas[0]}"', "-lm", "-oflags.so"]
    subprocess.run(command, input=FALSE_FLAGS, text=True, check=True, cwd=tmp_path)
    code = f"""
import warnings, numpy as np
from a2lh import A2LH, Dataset
from a2lh.collection import Collection
from a2lh.evaluation import evaluate
from tests.samples import make_products
with np.errstate(all="ignore"):
    X, y = make_products(300)
warnings.simplefilter("error", RuntimeWarning)
try:
    X["photo"] @ X["photo"].T
except RuntimeWarning:
    print("imitated")
model = A2LH(16, n_anchors=50, content=0.5, random_state=0).fit(X, y)
model.partial_fit(X, y + 1)
model.add_modality("more", X["photo"], model.encode(X))
A2LH(16, content=1).fit(X["photo"])
plain = A2LH(16, n_anchors=50, refine=False)
evaluate(Dataset(X, np.eye(12)[y]), {{"ours": plain}}, seeds=[0], baselines=True)
rows = [{{"v": v, "t": f"kind{{c}} of shirt", "c": c}} for v, c in zip(X["photo"], y)]
for number, roles in enumerate([{{}}, {{"text": "t", "labels": "c"}}]):
    with Collection.build(rows, {str(tmp_path)!r} + f"/{{number}}", vectors="v", **roles) as shop:
        shop.search(roles and "kind3" or None, vector=X["photo"][0])
        shop.duplicates(0.9)
"""
    environment = os.environ | {"LD_PRELOAD": str(tmp_path / "flags.so")}
    assert run_python(code, env=environment, cwd=Path(__file__).parents[1]) == "imitated"


def test_redirected_output_is_utf_8(tmp_path):
    hashes = tmp_path / "hashes.txt"
    hashes.write_text("0123456789abcdef  фото.jpg\n0123456789abcdee  写真.jpg\n", encoding="utf-8")
    code = """
import sys
from a2lh._tools.cli.main import main
for stream in (sys.stdout, sys.stderr):
    stream.reconfigure(encoding="cp1252")
main(["duplicates", sys.argv[1], "--radius", "2"])
main(["info", "нет.csv"])
"""
    done = subprocess.run([sys.executable, "-c", code, hashes], capture_output=True, check=True)
    assert {"фото.jpg", "写真.jpg"} <= {*done.stdout.decode().split()}
    assert "нет.csv" in done.stderr.decode()


def test_a_reader_may_leave_early(tmp_path):
    index_of(random_codes(3000, 64), 64).save(tmp_path / "index.a2lh")
    command = [*COMMAND, "duplicates", tmp_path / "index.a2lh", "--radius", "22"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline()
        process.stdout.close()
        assert b"error" not in process.stderr.read().lower()
    assert process.returncode == 141


def test_saves_go_on_while_others_read(tmp_path):
    path = tmp_path / "index.a2lh"
    codes = random_codes(40, 64)
    index_of(codes[:1], 64).save(path)
    is_done = threading.Event()
    sizes = []

    def read():
        while not is_done.is_set():
            sizes.append(len(HammingIndex.load(path, mmap=len(sizes) % 2 == 1)))

    reader = threading.Thread(target=read)
    reader.start()
    try:
        mapped = []
        for size in range(2, 40):
            mapped.append(HammingIndex.load(path, mmap=True))
            index_of(codes[:size], 64).save(path)
        assert reader.is_alive()
    finally:
        is_done.set()
        reader.join()
    assert sizes == sorted(sizes)
    for size, index in enumerate(mapped, start=1):
        np.testing.assert_array_equal(index[index.ids], codes[:size])
        index.close()
    HammingIndex(8).save(path)
    assert [*tmp_path.iterdir()] == [path]


@windows
def test_a_file_that_another_program_holds(tmp_path):
    path = tmp_path / "index.a2lh"
    HammingIndex(8).save(path)
    with path.open("rb") as held:
        with pytest.raises(PermissionError, match="another program has it open"):
            HammingIndex(16).save(path)
        assert (HammingIndex.load(path).n_bits, [*tmp_path.iterdir()]) == (8, [path])
        threading.Timer(0.3, held.close).start()
        HammingIndex(16).save(path)
    assert HammingIndex.load(path).n_bits == 16


def test_the_lock_on_a_folder(tmp_path):
    entered = threading.Event()

    def enter():
        with atomic.locked(tmp_path):
            entered.set()

    other = threading.Thread(target=enter)
    with atomic.locked(tmp_path):
        other.start()
        assert not entered.wait(0.2)
    other.join()
    assert entered.is_set()
    assert [*tmp_path.iterdir()] == []


def test_a_service_needs_numpy_alone(tmp_path):
    """`.ci/wheel` runs the same script in a real install of that kind."""
    script = Path(__file__).with_name("service.py")
    code = f"""
import runpy, sys
sys.modules.update(dict.fromkeys(["scipy", "sklearn", "pandas", "threadpoolctl", "tqdm"]))
runpy.run_path({str(script)!r}, run_name="__main__")
"""
    assert run_python(code, cwd=tmp_path) == "service: ok"
