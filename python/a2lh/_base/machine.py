"""The cores, memory and instruction sets that this process may use."""

import contextlib
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np

from a2lh import _core
from a2lh._base.checks import check_choice, check_integer
from a2lh._base.errors import TooLargeError
from a2lh._base.pickles import public

_MAX_THREADS = 1024
_NOT_WORTH_CHECKING = 32 << 20


@public()
def simd_level() -> str:
    """Name the instruction set in use: ``"scalar"``, ``"avx2"``, ``"avx512"`` or ``"neon"``.

    The environment variable ``A2LH_SIMD``, read at import, selects a lower one.

    Examples
    --------
    >>> simd_level() in ("scalar", "avx2", "avx512", "neon")
    True
    """
    return _core.simd_level()


def require_wide_integers() -> None:
    """With a default integer of 32 bits, ids and offsets would overflow in silence."""
    if np.arange(1).itemsize < 8:
        raise ImportError(
            f"a2lh needs 64-bit integers, and this NumPy {np.__version__} has 32-bit ones: "
            "use a 64-bit Python, and on Windows NumPy 2 or later"
        )


def apply_simd_override() -> None:
    """Use the fastest supported level that is not above ``A2LH_SIMD``."""
    wanted = os.environ.get("A2LH_SIMD", "").strip().lower()
    if wanted:
        ceiling = _core.SIMD_LEVELS.index(check_choice("A2LH_SIMD", wanted, _core.SIMD_LEVELS))
        allowed = _core.SIMD_LEVELS[: ceiling + 1]
        _core.set_simd_level([s for s in _core.supported_simd_levels() if s in allowed][-1])


def resolve_threads(n_threads: int | None) -> int:
    """``None`` and -1 mean every core that the process may run on."""
    if n_threads is not None and n_threads != -1:
        return min(check_integer("n_threads", n_threads, 1), _MAX_THREADS)
    if sys.platform == "linux":
        return min(len(os.sched_getaffinity(0)), _cpu_quota())
    return os.cpu_count() or 1


def _cgroup_values(controller: str, file: str) -> Iterator[list[str]]:
    """A file's words in the process's own control group and in each group above it.

    ``controller`` names the hierarchy in version 1 of control groups, and is empty for version 2.
    """
    own = "/"
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = path if controller in controllers.split(",") else own
    for group in (PurePosixPath(own), *PurePosixPath(own).parents):
        with contextlib.suppress(OSError):
            yield (
                Path("/sys/fs/cgroup", controller, str(group).lstrip("/"), file).read_text().split()
            )


@functools.cache
def _cpu_quota() -> int:
    """The cores' worth of time that a container may use, as with ``docker --cpus``."""
    old = (_cgroup_values("cpu", f"cpu.cfs_{name}_us") for name in ("quota", "period"))
    pairs = [*_cgroup_values("", "cpu.max"), *(a + b for a, b in zip(*old, strict=False))]
    quotas = [-(-int(p[0]) // int(p[1])) for p in pairs if len(p) == 2 and p[0].isdigit()]
    return max(min(quotas, default=_MAX_THREADS), 1)


def memory_limit() -> int:
    """The bytes of the machine, or of the container or process if less."""
    if sys.platform == "win32":
        from a2lh._base import windows

        return windows.physical_memory()
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for place in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        limits += [
            int(word) for words in _cgroup_values(*place) for word in words if word.isdigit()
        ]
    return min(limit for limit in limits if limit > 0)


def usable_memory() -> int:
    """The bytes that one piece of work may take."""
    return int(0.9 * memory_limit())


def require_memory(n_bytes: float, work: str, remedy: str) -> None:
    """Refuse work before it allocates: past the limit, Linux kills instead of failing."""
    if n_bytes > _NOT_WORTH_CHECKING and n_bytes > (limit := usable_memory()):
        raise TooLargeError(
            f"{work} needs about {n_bytes / 1e9:,.1f} GB of memory, "
            f"and there are {limit / 1e9:,.1f} GB; {remedy}"
        )
