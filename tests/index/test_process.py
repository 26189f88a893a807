"""The index among threads, signals, forks and other libraries."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from a2lh import HammingIndex, _core
from tests.samples import assert_same, index_of, random_codes, run_python

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, signals or /proc")
SETUP = """
import numpy as np
from a2lh import HammingIndex
codes = np.random.default_rng(0).integers(2**64, size=(2_000_000, 1), dtype=np.uint64)
index = HammingIndex(64)
index.add(codes)
def check():
    ids = index.search(codes[-40:], 1, n_threads=2)[1]
    assert ids.ravel().tolist() == [*range(1_999_960, 2_000_000)]
check()
"""


def test_the_index_imports_numpy_alone():
    code = SETUP + "import sys; print({'scipy', 'sklearn', 'torch', 'tqdm'} & set(sys.modules))"
    assert run_python(code) == "set()"


@pytest.mark.parametrize("level", _core.SIMD_LEVELS)
def test_the_environment_selects_a_level_or_the_best_below_it(level):
    allowed = _core.SIMD_LEVELS[: _core.SIMD_LEVELS.index(level) + 1]
    expected = [name for name in _core.supported_simd_levels() if name in allowed][-1]
    code = "import a2lh; print(a2lh.simd_level())"
    assert run_python(code, env=os.environ | {"A2LH_SIMD": level}) == expected


@linux
def test_search_after_fork():
    code = SETUP + "import os\nif os.fork() == 0:\n    check(); os._exit(0)\nprint(os.wait()[1])"
    assert run_python(code, timeout=60) == "0"


@pytest.mark.parametrize(
    ("module", "use"),
    [
        ("torch", "torch.ones(500, 500) @ torch.ones(500, 500)"),
        (
            "faiss",
            "peer = faiss.IndexBinaryFlat(64); peer.add(codes.view('u1'))\n"
            "theirs = peer.search(codes[:9].view('u1'), 9)[0]\n"
            "assert (theirs == index.search(codes[:9], 9)[0]).all()",
        ),
    ],
)
def test_search_beside_another_runtime(module, use):
    pytest.importorskip(module)
    assert run_python(f"import {module}\n{SETUP}\n{use}\ncheck(); print('done')") == "done"


@linux
@pytest.mark.parametrize("n_threads", [1, 2])
def test_ctrl_c_stops_a_search_that_would_take_minutes(n_threads):
    code = f"""{SETUP}
import os, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    index.search(np.tile(codes, (5, 1)), 1, n_threads={n_threads})
except KeyboardInterrupt:
    check()
    print("stopped")
"""
    assert run_python(code, timeout=30) == "stopped"


def test_a_daemon_thread_may_be_searching_at_exit():
    code = f"""{SETUP}
import threading, time
class SlowExit:
    def __del__(self, sleep=time.sleep):
        sleep(0.5)
time.slow_exit = SlowExit()
threading.Thread(target=index.search, args=(codes, 1), daemon=True).start()
time.sleep(0.3)
print("leaving")
"""
    assert run_python(code, timeout=60) == "leaving"


def test_queries_may_be_overwritten_during_a_search():
    code = """
import sys, threading, numpy as np
from a2lh import HammingIndex
sys.setswitchinterval(1e-4)
index, queries = HammingIndex(4096), np.zeros((1, 64), np.uint64)
index.add(queries)
def overwrite():
    while True:
        np.invert(queries, out=queries)
threading.Thread(target=overwrite, daemon=True).start()
print({index.search(queries, 1)[1].max().item() for _ in range(2000)})
"""
    assert run_python(code, timeout=120) == "{0}"


def test_the_kernels_objects_refuse_none_and_pickle():
    code = """
import pickle, numpy as np
from a2lh import _core
one = np.ones((1, 1), np.float32)
scaling = _core.Scaling.of(one[0], one[0], False, False, None)
database = _core.Database.of([], 0, 8, None)
for call in (
    lambda: _core.FeatureMap.features(None, one),
    lambda: _core.HashFunction.project(None, one, 1),
    lambda: _core.HashFunction.encode(None, one, 1),
    lambda: _core.HashFunction.is_narrow.fget(None),
    lambda: pickle.dumps(scaling, 0),
    lambda: pickle.dumps(database, 0),
):
    try:
        call()
    except TypeError:
        print("refused")
"""
    assert run_python(code).split() == ["refused"] * 6


@pytest.mark.parametrize("kind", [v for v in vars(_core).values() if isinstance(v, type)])
def test_the_kernels_objects_cannot_be_made_empty(kind):
    for base in kind.__mro__:
        with pytest.raises(TypeError):
            base.__new__(kind)
    with pytest.raises(TypeError):
        type("Child", (kind,), {})


def test_a_search_lets_other_threads_run():
    """Switching is turned off, so the short search can finish first only if the GIL was let go."""
    codes = random_codes(500_000, 64)
    index, finished = index_of(codes, 64), []
    index.search(codes[:100], 1)
    long = threading.Thread(
        target=lambda: finished.append(index.search(codes[:20_000], 1, n_threads=1))
    )
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        long.start()
        for _ in range(20):
            assert index.search(codes[7], 1)[1] == 7
        assert not finished
    finally:
        long.join()
        sys.setswitchinterval(interval)


def test_changes_beside_searches():
    codes = random_codes(50_000, 64)
    index = index_of(codes, 64)
    expected = index.search(codes[:20], 1)

    def churn(first):
        for step in range(150):
            ids = np.arange(40) + first + 100 * step
            index.add(random_codes(40, 64, seed=first + step), ids)
            index.remove(ids[1:])

    def search(_):
        for _ in range(150):
            assert_same(index.search(codes[:20], 1), expected)

    with ThreadPoolExecutor(4) as pool:
        jobs = [pool.submit(f, n) for f in (churn, search) for n in (10**6, 10**7)]
    for job in jobs:
        job.result()
    assert len(index) == 50_300


@linux
def test_a_mapped_index_is_not_read_into_memory(tmp_path):
    index_of(np.ones((8_000_000, 1), np.uint64), 64).save(tmp_path / "index")
    code = f"""
import re, numpy as np
from a2lh import HammingIndex
private = lambda: int(re.search(r"RssAnon:\\s+(\\d+)", open("/proc/self/status").read())[1])
before = private()
index = HammingIndex.load({str(tmp_path / "index")!r}, mmap=True)
assert index.search(np.ones(1, np.uint64), 2)[1].tolist() == [[0, 1]]
print(private() - before)
"""
    assert int(run_python(code)) < 4_000


@pytest.mark.slow
def test_offsets_past_two_gigabytes(tmp_path):
    n_items, needle = 2**24 + 1000, random_codes(1, 1024)
    index = HammingIndex(1024)
    index.add(np.broadcast_to(np.zeros(16, np.uint64), (n_items, 16)))
    index.add(needle)
    assert index.nbytes > 2**31
    index.save(tmp_path / "index")
    for opened in (index, HammingIndex.load(tmp_path / "index", mmap=True, verify=True)):
        assert opened.search(needle, 2)[1].tolist() == [[n_items, 0]]
        np.testing.assert_array_equal(opened[n_items], needle[0])
    (tmp_path / "index").unlink()
