"""An index in a folder, shared by processes that fork, lack rights or room, and get killed."""

import contextlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

from a2lh import FormatError, HammingIndex
from tests.index.folder_worker import STRIDE, steps_of
from tests.samples import assert_same, nearest, random_codes, run_python

ROOT = Path(__file__).parents[2]
POSIX = pytest.mark.skipif(os.name == "nt", reason="needs forks, limits and POSIX rights")


def items_after(writer, n_steps):
    items = {}
    for ids, codes in itertools.islice(steps_of(writer), n_steps):
        for i in ids:
            items.pop(i, None)
        items |= {} if codes is None else dict(zip(ids, codes[:, 0].tolist(), strict=True))
    return [*items.items()]


def start(code, **options):
    return subprocess.Popen([sys.executable, "-W", "ignore", "-c", code], cwd=ROOT, **options)


def test_processes_that_are_killed_at_random_lose_no_acknowledged_change(tmp_path):
    folder, rng, numbers = str(tmp_path / "index"), np.random.default_rng(0), itertools.count()
    running, n_steps = [], {}

    def begin(role):
        number = next(numbers)
        code = f"import tests.index.folder_worker as w; w.work({folder!r}, {role!r}, {number})"
        process = start(code, stdout=subprocess.PIPE)
        running.append((process, role, number))
        return process

    def kill(place):
        process, role, number = running.pop(place)
        assert process.poll() is None, f"the process that was to {role} has failed"
        process.kill()
        with process:
            n_steps[role, number] = 1 + process.stdout.read().count(b"\n")
        return role

    try:
        for process in [*map(begin, ["write", "write", "optimize", "optimize", "search"])]:
            assert process.stdout.readline()  # They have all raced to create the folder.
        for _ in range(14):
            time.sleep(0.2 * rng.random())
            assert begin(kill(rng.integers(len(running)))).stdout.readline()
        while running:
            kill(0)
    finally:
        for process, *_ in running:
            process.kill()

    with HammingIndex.open(folder) as index:
        ids, codes = index.ids, index[index.ids]
        n_checked = 0
        for (role, writer), count in n_steps.items():
            own = ids // STRIDE == writer
            held = [*zip(ids[own].tolist(), codes[own, 0].tolist(), strict=True)]
            n_checked += len(held)
            if role == "write":  # One more step may have been committed, but not acknowledged.
                assert held in (items_after(writer, count), items_after(writer, count + 1))
        assert n_checked == len(index) > 0
        index.optimize()
        gaps, order = nearest(codes[:5], codes, 20)
        assert_same(index.search(codes[:5], 20), (gaps, ids[order]))
        on_disk = sum(path.stat().st_size for path in Path(folder).glob("*a2lh*"))
        assert on_disk < 1.1 * index.nbytes + 10_000


def test_default_ids_never_collide_and_each_search_sees_the_last_commit(tmp_path):
    code = f"""
import sys, numpy as np
from a2lh import HammingIndex
index = HammingIndex.open({str(tmp_path)!r}, 64)
for line in sys.stdin:
    index.add(np.full((50_000 if int(line) % 40 < 2 else 1, 1), int(line), np.uint64))
    print(flush=True)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        start(code, **pipes) as one,
        start(code, **pipes) as two,
        HammingIndex.open(tmp_path, 64) as index,
    ):
        for step in range(0, 80, 2):
            for own, process in enumerate((one, two)):
                print(step + own, file=process.stdin, flush=True)
            for own, process in enumerate((one, two)):
                assert process.stdout.readline()
                assert index.search(np.array([step + own], np.uint64), 1)[0].item() == 0
        assert index.ids.tolist() == [*range(4 * 50_000 + 76)]


@POSIX
def test_a_fork_amid_commits_and_an_optimize(tmp_path):
    code = f"""
import os, signal, threading, numpy as np
from a2lh import HammingIndex
index = HammingIndex.open({str(tmp_path)!r}, 64)
one, done, counts = np.ones((1, 1), np.uint64), threading.Event(), []
def repeat(work):
    while not done.wait(0.002):
        counts.append(work())
works = (lambda: index.add(one) or 1, lambda: index.optimize() or 0)
threads = [threading.Thread(target=repeat, args=(work,), daemon=True) for work in works]
[thread.start() for thread in threads]
for child in range(1, 13):
    if (pid := os.fork()) == 0:
        signal.alarm(60)
        index.add(one, [-child])
        index.optimize()
        index.close()
        os._exit(0)
    assert os.waitpid(pid, 0)[1] == 0 and -child in index
done.set()
[thread.join() for thread in threads]
index.close()
print(len(HammingIndex.open({str(tmp_path)!r})) - sum(counts))
"""
    assert int(run_python(code)) == 12


@POSIX
def test_a_full_disk_refuses_the_change_and_keeps_the_others(tmp_path):
    """A limit on the size of files makes writes fail as a full disk does."""
    code = f"""
import json, resource, signal, numpy as np
from a2lh import HammingIndex
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
index = HammingIndex.open({str(tmp_path)!r}, 64)
index.add(np.ones((60_000, 1), np.uint64))
index.remove([0])
unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, unlimited[1]))
def n_done(work):
    for count in range(1000):
        try:
            work()
        except OSError:
            return count
adding = lambda count: lambda: index.add(np.ones((count, 1), np.uint64))
counts = [*map(n_done, (adding(60_000), index.optimize, adding(100))), len(index)]
resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)
adding(1)()
print(json.dumps(counts))
"""
    n_large, n_optimized, n_small, length = json.loads(run_python(code))
    assert (n_large, n_optimized, length) == (0, 0, 59_999 + 100 * n_small)
    assert n_small > 3
    assert len(HammingIndex.open(tmp_path)) == length + 1
    assert len([*tmp_path.glob("*a2lh*")]) == 1


@POSIX
def test_many_files_need_no_descriptors(tmp_path):
    code = f"""
import resource, numpy as np
from a2lh import HammingIndex
resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32))
index = HammingIndex.open({str(tmp_path)!r}, 8)
for _ in range(40):
    index.add(np.ones((62_000, 1), np.uint64))
print(len(index))
"""
    assert int(run_python(code)) == 40 * 62_000
    assert len([*tmp_path.glob("*a2lh*")]) == 40


@contextlib.contextmanager
def read_only(folder):
    def set_modes(of_files, of_the_folder):
        for path in folder.iterdir():
            path.chmod(of_files)
        folder.chmod(of_the_folder)

    set_modes(0o444, 0o555)
    try:
        yield
    finally:
        set_modes(0o644, 0o755)


@POSIX
@pytest.mark.parametrize("lacks", ["nothing", "index.sqlite-shm", "index.latest"])
def test_a_reader_without_the_right_to_write_searches_and_follows(lacks):
    with tempfile.TemporaryDirectory() as parent:
        Path(parent).chmod(0o755)
        folder = Path(parent, "index")
        # This writer ends without closing, so its changes are in SQLite's log alone.
        run_python(f"""
import os, numpy as np, a2lh
index = a2lh.HammingIndex.open({str(folder)!r}, 64)
index.add(np.ones((50_000, 1), np.uint64))
os._exit(0)
""")
        (folder / lacks).unlink(missing_ok=True)
        code = f"""
import os, sys, numpy as np, pytest
from a2lh import HammingIndex
import a2lh._index.folder.home
if os.getuid() == 0:
    os.setuid(65534)
index = HammingIndex.open({str(folder)!r}, 64)
for line in sys.stdin:
    for change in (index.optimize, lambda: index.remove([0])):
        pytest.raises(PermissionError, change).match("read-only")
    print(index.search(np.zeros(1, np.uint64), 10**6)[1].size, flush=True)
"""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

        def count():
            print(file=reader.stdin, flush=True)
            return int(reader.stdout.readline())

        with contextlib.ExitStack() as stack:
            with read_only(folder):
                reader = stack.enter_context(start(code, **pipes))
                assert count() == 50_000
            with HammingIndex.open(folder) as index:
                index.remove([1])
                with read_only(folder):
                    assert count() == 49_999
                index.remove([2])
                index.optimize()
            with read_only(folder):
                assert count() == 49_998
        shutil.rmtree(folder)


@pytest.mark.parametrize("n_bytes_kept", [0, 20_000])
def test_changes_that_a_damaged_log_has_lost_are_missed(tmp_path, n_bytes_kept):
    run_python(f"""
import os, numpy as np, a2lh
index = a2lh.HammingIndex.open({str(tmp_path)!r}, 64)
for _ in range(20):
    index.add(np.ones((1, 1), np.uint64))
os._exit(0)
""")
    os.truncate(tmp_path / "index.sqlite-wal", n_bytes_kept)
    with pytest.raises(FormatError, match="of the latest changes") as caught:
        HammingIndex.open(tmp_path, 64)
    (tmp_path / "index.latest").unlink()
    assert f"lacks {20 - len(HammingIndex.open(tmp_path))} of" in str(caught.value)


@POSIX
@pytest.mark.parametrize("opening", ["HammingIndex(64)", "HammingIndex.open('.', 64)"])
def test_ctrl_c_at_any_moment_leaves_the_index_usable(tmp_path, opening):
    code = f"""
import random, signal, threading, numpy as np
from a2lh import HammingIndex
index, one = {opening}, np.ones((1, 1), np.uint64)
allow = index.filter([], exclude=True)
signal.signal(signal.SIGALRM, signal.default_int_handler)
for _ in range(1500):
    try:
        signal.setitimer(signal.ITIMER_REAL, 1e-5 + random.random() / 1000)
        while True:
            index.add(one)
            index.search(one, 1, allow=allow)
    except KeyboardInterrupt:
        pass
other = threading.Thread(target=lambda: (index.add(one), allow.add([-1])))
other.start()
other.join()
print(index.search(one, 10**6, allow=allow)[1].tolist() == [[*range(len(index))]])
"""
    assert run_python(code, cwd=tmp_path, timeout=60) == "True"


def test_a_log_that_is_lost_after_optimize_costs_only_the_later_changes(tmp_path):
    with HammingIndex.open(tmp_path, 64) as index:
        index.add(random_codes(10_000, 64))
        index.optimize()
    run_python(f"""
import os, a2lh
index = a2lh.HammingIndex.open({str(tmp_path)!r})
index.remove([0])
index.optimize()
index.remove([1])
os._exit(0)
""")
    (tmp_path / "index.sqlite-wal").unlink()
    with pytest.raises(FormatError, match="lacks 1 of the latest changes"):
        HammingIndex.open(tmp_path)
    (tmp_path / "index.latest").unlink()
    with HammingIndex.open(tmp_path) as index:
        assert index.ids.tolist() == [*range(1, 10_000)]


@POSIX
def test_new_files_have_the_rights_that_the_index_was_created_with(tmp_path):
    usual = os.umask(0o002)
    try:
        with HammingIndex.open(tmp_path, 64) as index:
            index.add(random_codes(2000, 64))
            os.umask(0o077)
            index.optimize()
            modes = {path.name[:12]: path.stat().st_mode & 0o777 for path in tmp_path.iterdir()}
    finally:
        os.umask(usual)
    assert (len(modes), {*modes.values()}) == (4, {0o664})
