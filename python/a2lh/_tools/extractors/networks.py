"""Pretrained networks, from the Hugging Face hub or a folder."""

import contextlib
import functools
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from a2lh._base.for_tools import Array, require, resolve_threads

_T = TypeVar("_T")


class Network:
    """A model in inference mode, on the best device. Neither code nor pickles are loaded."""

    def __init__(self, name: str, revision: str | None = None) -> None:
        self.torch = require("torch", "media")
        self.name = name
        self._transformers = require("transformers", "media")
        self.device = "cuda" if self.torch.cuda.is_available() else "cpu"
        if self.device == "cpu" and self.torch.backends.mps.is_available():
            self.device = "mps"
        self._revision = revision
        model = self._load(self._model_from)
        self.model = model.float().eval().to(self.device)

    @property
    def revision(self) -> str | None:
        """The hub's commit, which names the folder of the downloaded files."""
        folder = self._load(functools.partial(self._file_from, "config.json")).parent
        return folder.name if folder.parent.name == "snapshots" else None

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """PyTorch would start a thread for every core, also in a container that may use few."""
        n_threads = self.torch.get_num_threads()
        self.torch.set_num_threads(min(n_threads, resolve_threads(None)))
        try:
            with self.torch.inference_mode():
                yield
        finally:
            self.torch.set_num_threads(n_threads)

    def tokenizer(self) -> Any:
        return self._load(self._tokenizer_from)

    def config(self, file: str) -> dict[str, Any]:
        """One of the JSON files beside the weights."""
        return json.loads(self._load(functools.partial(self._file_from, file)).read_bytes())

    def optional_config(self, file: str) -> Any:
        """The same, or None if the model has no such file."""
        try:
            return self.config(file)
        except ValueError:
            return None

    def _model_from(self, **source: Any) -> Any:
        load = self._transformers.AutoModel.from_pretrained
        return load(self.name, use_safetensors=True, trust_remote_code=False, **source)

    def _tokenizer_from(self, **source: Any) -> Any:
        load = self._transformers.AutoTokenizer.from_pretrained
        tokenizer = load(self.name, trust_remote_code=False, **source)
        # Without its files, transformers makes up a tokenizer that knows no words.
        if 2 * len(tokenizer) < self.model.config.vocab_size:
            raise ValueError("its vocabulary is missing")
        return tokenizer

    def _file_from(self, file: str, **source: Any) -> Path:
        return Path(self._transformers.utils.cached_file(self.name, file, **source))

    def _load(self, load: Callable[..., _T]) -> _T:
        """A copy on this machine comes first: it spares each query a trip to the hub."""
        attempts = [(self._revision, True), (self._revision, False), (None, False)]
        with self._quietly():
            for revision, offline in dict.fromkeys(attempts):
                try:
                    return load(revision=revision, local_files_only=offline)
                except Exception as error:  # The hub and the loaders have many kinds.
                    failure = error
        reason = str(failure).strip().partition("\n")[0] or repr(failure)
        raise ValueError(f"cannot load the model {self.name!r}: {reason}") from failure

    @contextlib.contextmanager
    def _quietly(self) -> Iterator[None]:
        """Loading a backbone without its head would otherwise print a table of unused weights."""
        logging = self._transformers.utils.logging
        level = logging.get_verbosity()
        bars = logging.is_progress_bar_enabled()
        logging.set_verbosity_error()
        logging.disable_progress_bar()
        try:
            yield
        finally:
            logging.set_verbosity(level)
            if bars:
                logging.enable_progress_bar()


def require_same_output(name: str, now: Array, recorded: list[float]) -> None:
    """A collection's codes mean nothing under other weights, so a fixed input is compared."""
    before = np.array(recorded)
    if now.shape != before.shape or np.linalg.norm(now - before) > 0.05 * np.linalg.norm(before):
        raise ValueError(f"the model {name!r} is not the one that this collection was built with")


def model_reference(name: str, folder: Path) -> dict[str, str]:
    """A local model is also remembered relative to the collection, in case they move together."""
    if not Path(name).is_dir():
        return {"name": name}
    return {
        "name": str(Path(name).resolve()),
        "relative": relative_path(Path(name).resolve(), folder),
    }


def locate_model(spec: dict[str, Any], folder: Path) -> str:
    moved = folder / spec["relative"] if "relative" in spec else None
    return str(moved) if moved and moved.is_dir() else spec["name"]


def relative_path(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # On another drive.
        return path.as_posix()
