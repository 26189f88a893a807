"""Running the backbone over many photos, in a way that can be interrupted and resumed."""

import contextlib
import functools
import hashlib
import json
import os
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from a2lh._base import container
from a2lh._base.errors import FormatError
from a2lh._base.types import Array
from a2lh._extractors.backbone import Backbone

BATCH = 16
_SECONDS_BETWEEN_SAVES = 5.0


class Extractor:
    """Keeps what it computes in a folder, keyed by backbone, file, size and time of change."""

    def __init__(self, backbone: Backbone, folder: Path) -> None:
        self._backbone, self._folder = backbone, folder
        identity = json.dumps(
            [backbone.spec.get(key) for key in ("preprocessing", "processor", "probe")]
        )
        self._digest = hashlib.blake2b(identity.encode()).digest()
        self._places: dict[str, tuple[Path, int]] = {}
        self._unsaved: dict[str, Array] = {}
        self._read = functools.lru_cache(maxsize=4)(_read_part)
        self.failures: dict[Path, str] = {}
        for part in folder.glob("part-*.a2lh"):
            with contextlib.suppress(FormatError):
                self._places |= {key: (part, row) for row, key in enumerate(self._read(part)[0])}

    def extract(
        self, paths: Sequence[Path], advance: Callable[[int], None]
    ) -> tuple[list[int], Array]:
        """Which of the photos could be read, and their features. `failures` has the others."""
        keys = [self._key(path) for path in paths]
        new = {
            k: p
            for k, p in zip(keys, paths, strict=True)
            if k not in self._places and p not in self.failures
        }
        advance(len(paths) - len(new))
        last_saved = time.monotonic()
        try:
            for n_tried, batch in self._decoded([*new.items()]):
                if batch:
                    features = self._backbone.features(np.stack([*batch.values()]))
                    self._unsaved |= zip(batch, features, strict=True)
                advance(n_tried)
                if time.monotonic() - last_saved > _SECONDS_BETWEEN_SAVES:
                    self._save()
                    last_saved = time.monotonic()
        finally:
            self._save()
        good = [i for i, key in enumerate(keys) if key in self._places]
        matrix = np.empty((len(good), self._backbone.n_features), np.float32)
        places = [self._places[keys[i]] for i in good]
        for (part, row), target in sorted(zip(places, range(len(good)), strict=True)):
            matrix[target] = self._read(part)[1][row]
        return good, matrix

    def clear(self) -> None:
        for part in [*self._folder.glob("part-*.a2lh"), *self._folder.glob(".part-*.tmp")]:
            part.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self._folder.rmdir()

    def _key(self, path: Path) -> str:
        state = b""
        with contextlib.suppress(OSError, ValueError):
            status = path.stat()
            state = f"{status.st_size} {status.st_mtime_ns}".encode()
        return hashlib.blake2b(self._digest + state + os.fsencode(path), digest_size=16).hexdigest()

    def _decoded(self, todo: Sequence[tuple[str, Path]]) -> Iterator[tuple[int, dict[str, Array]]]:
        """Batches of pixels. Threads decode the next while the backbone works on this one."""
        batches = [todo[first : first + BATCH] for first in range(0, len(todo), BATCH)]
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL")
            ahead = pool.map(self._pixels, batches[0] if batches else [])
            for i in range(len(batches)):
                ready = {key: pixels for key, pixels in ahead if pixels is not None}
                ahead = pool.map(self._pixels, batches[i + 1] if i + 1 < len(batches) else [])
                yield len(batches[i]), ready

    def _pixels(self, entry: tuple[str, Path]) -> tuple[str, Array | None]:
        key, path = entry
        try:
            return key, self._backbone.preprocessing.pixels(path)
        except (ValueError, OSError) as error:
            self.failures[path] = str(error)
            return key, None

    def _save(self) -> None:
        if self._unsaved:
            self._folder.mkdir(parents=True, exist_ok=True)
            part = self._folder / f"part-{uuid.uuid4().hex}.a2lh"
            arrays = {"features": np.stack([*self._unsaved.values()])}
            container.save(part, container.Contents("cache", {"keys": [*self._unsaved]}, arrays))
            self._places |= {key: (part, row) for row, key in enumerate(self._unsaved)}
            self._unsaved = {}


def _read_part(path: Path) -> tuple[list[str], Array]:
    def restore(contents: container.Contents) -> tuple[list[str], Array]:
        keys = contents.meta["keys"]
        return keys, contents.array("features", np.float32, len(keys), None)

    return container.load(path, "cache", restore)
