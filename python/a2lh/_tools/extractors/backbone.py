"""Image features from a pretrained network, in runs that can be interrupted and resumed."""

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
from typing import Any

import numpy as np

from a2lh import FormatError
from a2lh._base.for_tools import Array, container, require, resolve_threads
from a2lh._tools.extractors.images import Preprocessing, Processor, preparation_of
from a2lh._tools.extractors.networks import (
    Network,
    locate_model,
    model_reference,
    require_same_output,
)

BATCH = 16
_SECONDS_BETWEEN_SAVES = 5.0


class Backbone:
    """``spec`` records the network and its preprocessing, so that queries are treated alike."""

    def __init__(self, spec: dict[str, Any], folder: Path) -> None:
        self._network = Network(locate_model(spec, folder), spec.get("revision"))
        self._model = getattr(self._network.model, "vision_model", self._network.model)
        if self._model.main_input_name != "pixel_values":
            raise ValueError(f"the model {spec['name']!r} does not take images")
        if "probe" not in spec:  # A new collection follows the model's own files.
            has_pooling_head = hasattr(self._model, "post_layernorm")  # As CLIP and SigLIP do.
            processor = self._network.config("preprocessor_config.json")
            spec = spec | {"processor": processor, "pooled": has_pooling_head}
        self.preprocessing = preparation_of(spec)
        self._pooled = spec.get("pooled", False)
        self._has_class_token = any(
            name.endswith(("cls_token", "class_embedding"))
            for name, _ in self._model.named_parameters()
        )
        probe = self.features(_test_pattern(self.preprocessing)[None])[0]
        if "probe" in spec:
            require_same_output(spec["name"], probe, spec["probe"])
        self.n_features = len(probe)
        recorded = {"revision": self._network.revision}
        self.spec = recorded | {"probe": probe.tolist()} | spec

    @classmethod
    def named(cls, name: str, folder: Path) -> "Backbone":
        return cls(model_reference(name, folder), folder)

    def features(self, pixels: Array) -> Array:
        """The model's own pooling head, or else its class token, or else the mean over places."""
        torch = self._network.torch
        with self._network.running():
            output = self._model(pixel_values=torch.from_numpy(pixels).to(self._network.device))
            hidden = output.last_hidden_state
            if self._pooled:
                return output.pooler_output.cpu().numpy().copy()
            if hidden.ndim == 4:
                pooled = hidden.mean(dim=(2, 3))
            else:
                pooled = hidden[:, 0] if self._has_class_token else hidden.mean(dim=1)
            return pooled.cpu().numpy().copy()


def _test_pattern(preparation: Processor | Preprocessing) -> Array:
    """A fixed input, by whose features a collection recognises its network."""
    size = (
        (preparation.height, preparation.width)
        if isinstance(preparation, Preprocessing)
        else (256, 256)
    )
    ramps = (np.indices((*size, 3)).prod(axis=0) // 64 % 256).astype(np.uint8)
    if isinstance(preparation, Preprocessing):
        return preparation.normalised(ramps)
    return preparation.of_photo(require("PIL.Image", "media").fromarray(ramps))


class Extractor:
    """Keeps what it computes in a folder, keyed by backbone, file, size and time of change.

    The folder only spares work after an interruption, and other writers may share it. So nothing
    depends on a file staying there, and only a build deletes those that it has not used.
    """

    def __init__(self, load_backbone: Callable[[], Backbone], folder: Path) -> None:
        self._load_backbone = load_backbone
        self._folder = folder
        self._used: set[Path] = set()
        self._unsaved: dict[str, Array] = {}
        self._read = functools.lru_cache(maxsize=4)(_read_part)

    @functools.cached_property
    def _backbone(self) -> Backbone:
        return self._load_backbone()

    @functools.cached_property
    def _digest(self) -> bytes:
        identity = [self._backbone.spec.get(key) for key in ("preprocessing", "processor", "probe")]
        return hashlib.blake2b(json.dumps(identity).encode()).digest()

    @functools.cached_property
    def _parts(self) -> dict[str, Path]:
        """Which file has each key of the earlier runs."""
        return {key: part for part in self._files("part-*.a2lh") for key in self._read(part)}

    def extract(
        self, paths: Sequence[Path], advance: Callable[[int], None]
    ) -> tuple[dict[Path, Array], dict[Path, str]]:
        """The features of the photos that could be read, and what is wrong with the others."""
        keys = {path: self._key(path) for path in paths}
        found = self._from_earlier_runs(keys)
        failures: dict[Path, str] = {}
        new = [path for path in keys if path not in found]
        advance(len(paths) - len(new))
        last_saved = time.monotonic()
        try:
            for n_tried, batch in self._decoded(new, failures):
                if batch:
                    features = self._backbone.features(np.stack([*batch.values()]))
                    found |= zip(batch, features, strict=True)
                    self._unsaved |= {keys[path]: found[path] for path in batch}
                advance(n_tried)
                if time.monotonic() - last_saved > _SECONDS_BETWEEN_SAVES:
                    self._save()
                    last_saved = time.monotonic()
        finally:
            self._save()
        return found, failures

    def clear(self, *, of_every_run: bool = False) -> None:
        """Delete what this work has saved or used, now that it is stored for good."""
        parts = {*self._files("*part-*")} if of_every_run else self._used
        for part in parts:
            with contextlib.suppress(OSError):  # Windows keeps a file that another writer reads.
                part.unlink()
        if parts or of_every_run:
            with contextlib.suppress(OSError):
                self._folder.rmdir()

    def _files(self, pattern: str) -> list[Path]:
        """Another writer may remove the folder at any moment, even while it is being listed."""
        with contextlib.suppress(OSError):
            return [*self._folder.glob(pattern)]
        return []

    def _from_earlier_runs(self, keys: dict[Path, str]) -> dict[Path, Array]:
        found = {}
        saved = [(self._parts[key], path) for path, key in keys.items() if key in self._parts]
        for part, path in sorted(saved):
            self._used.add(part)
            if keys[path] in self._read(part):
                found[path] = self._read(part)[keys[path]]
        return found

    def _key(self, path: Path) -> str:
        state = b""
        with contextlib.suppress(OSError, ValueError):
            status = path.stat()
            state = f"{status.st_size} {status.st_mtime_ns}".encode()
        return hashlib.blake2b(self._digest + state + os.fsencode(path), digest_size=16).hexdigest()

    def _decoded(
        self, paths: Sequence[Path], failures: dict[Path, str]
    ) -> Iterator[tuple[int, dict[Path, Array]]]:
        """Batches of pixels. Threads decode the next while the backbone works on this one."""
        preprocessing = self._backbone.preprocessing

        def pixels_of(path: Path) -> tuple[Path, Array | None]:
            try:
                return path, preprocessing.pixels(path)
            except (ValueError, OSError) as error:
                failures[path] = str(error)
                return path, None

        batches = [paths[first : first + BATCH] for first in range(0, len(paths), BATCH)]
        with ThreadPoolExecutor(min(resolve_threads(None), 8)) as pool, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL")
            ahead = pool.map(pixels_of, batches[0] if batches else [])
            for i in range(len(batches)):
                ready = {path: pixels for path, pixels in ahead if pixels is not None}
                ahead = pool.map(pixels_of, batches[i + 1] if i + 1 < len(batches) else [])
                yield len(batches[i]), ready

    def _save(self) -> None:
        if not self._unsaved:
            return
        part = self._folder / f"part-{uuid.uuid4().hex}.a2lh"
        arrays = {"features": np.stack([*self._unsaved.values()])}
        # Another writer may remove the folder at any moment.
        with contextlib.suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            self._used.add(part)
            container.save(part, container.Contents("cache", {"keys": [*self._unsaved]}, arrays))
        self._unsaved = {}


def _read_part(path: Path) -> dict[str, Array]:
    """The features by their keys; or none, if the file is damaged or has gone."""

    def restore(contents: container.Contents) -> dict[str, Array]:
        keys = contents.meta["keys"]
        return dict(zip(keys, contents.array("features", np.float32, len(keys), None), strict=True))

    try:
        return container.load(path, "cache", restore)
    except (FormatError, OSError):
        return {}
