"""Limits of containers, and files that are saved over others."""

import os
import sys
from pathlib import Path

import pytest

from a2lh._base import machine
from a2lh._base.atomic import atomic_write

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
VERSION_1 = {
    "proc/self/cgroup": "4:memory:/job/step\n3:cpu,cpuacct:/job/step",
    "sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": "50000",
    "sys/fs/cgroup/cpu/job/cpu.cfs_period_us": "100000",
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "300000000",
}
VERSION_2 = {
    "proc/self/cgroup": "0::/job/step",
    "sys/fs/cgroup/job/step/cpu.max": "max 100000",
    "sys/fs/cgroup/job/cpu.max": "100000 100000",
    "sys/fs/cgroup/job/step/memory.max": "max",
    "sys/fs/cgroup/job/memory.max": "300000000",
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_the_quota_of_any_enclosing_group_counts(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "Path", lambda root, *more: Path(tmp_path, root[1:], *more))
    monkeypatch.setattr(machine, "_cpu_quota", machine._cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert (machine.resolve_threads(None), machine.memory_limit()) == (1, 300_000_000)


def test_a_private_file_is_private_while_it_is_written_and_keeps_its_owner(tmp_path):
    (path := tmp_path / "file").touch(0o640)
    if os.geteuid() == 0:
        os.chown(path, 1234, 5678)
    old = path.stat()
    with atomic_write(path) as file:
        new = os.fstat(file.fileno())
    assert (new.st_mode, new.st_uid, new.st_gid) == (old.st_mode, old.st_uid, old.st_gid)


@pytest.mark.parametrize("locked", ["file", "."])
def test_what_is_read_only_is_refused_before_the_work(a2lh, monkeypatch, locked):
    Path("file").write_text("old")
    monkeypatch.setattr(os, "access", lambda path, _: not Path(path).samefile(locked))
    assert "is read-only" in a2lh("fit missing.npz -o file", fails=True)
    assert Path("file").read_text() == "old"
