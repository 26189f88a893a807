"""Choosing a text encoder: TF-IDF, a pretrained network, or an object of the user's."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from a2lh._base.types import Array, Matrix
from a2lh._extractors.networks import model_reference, require_same_output
from a2lh._extractors.sentences import PROBE, SentenceEncoder, prefix_for, prefixes_in
from a2lh._extractors.tfidf import TFIDF, Tfidf


class Embedder(Protocol):
    """What a user may bring, such as a model of sentence-transformers or of model2vec."""

    def encode(self, texts: list[str], /) -> Any: ...


class TextEncoder(Protocol):
    spec: dict[str, Any]  # What a collection records, to treat its queries as it did its items.

    def features(self, texts: Sequence[str], *, is_query: bool = False) -> Matrix: ...


class _UsersEncoder:
    def __init__(self, embedder: Embedder, spec: dict[str, Any] | None = None) -> None:
        if not callable(getattr(embedder, "encode", None)):
            raise ValueError(f"text_model must be a name or have encode(texts), not {embedder!r}")
        self._embedder = embedder
        probe = self._encode([PROBE])[0]
        if spec is not None:
            require_same_output(spec["name"], probe, spec["probe"])
        # A model of sentence-transformers puts its default prompt before each text by itself.
        has_default = getattr(embedder, "default_prompt_name", None)
        prefixes = prefixes_in(None if has_default else getattr(embedder, "prompts", None))
        own = {"name": type(embedder).__name__, "object": True, "probe": probe.tolist()}
        self.spec = spec or own | prefixes

    def features(self, texts: Sequence[str], *, is_query: bool = False) -> Array:
        prefix = prefix_for(self.spec, is_query)
        return self._encode([prefix + text for text in texts])

    def _encode(self, texts: list[str]) -> Array:
        result = self._embedder.encode(texts)
        matrix = np.asarray(result.toarray() if hasattr(result, "toarray") else result, np.float32)
        if matrix.ndim != 2 or len(matrix) != len(texts) or not np.isfinite(matrix).all():
            raise ValueError(
                "text_model.encode must return a row of finite numbers for each text, but for "
                f"{len(texts)} it returned the shape {matrix.shape}"
            )
        return matrix


def new_text_encoder(model: str | Embedder, folder: Path) -> TextEncoder:
    """An encoder that has no vocabulary yet."""
    if not isinstance(model, str):
        return _UsersEncoder(model)
    if model.casefold() == TFIDF:
        return Tfidf.fit([])
    return SentenceEncoder(model_reference(model, folder) | {"marks": True}, folder)


def open_text_encoder(spec: dict[str, Any], folder: Path, given: Embedder | None) -> TextEncoder:
    if not spec.get("object"):
        return Tfidf(spec) if spec["name"] == TFIDF else SentenceEncoder(spec, folder)
    if given is None:
        raise ValueError(
            f"this collection was built with a {spec['name']} object, which is not stored: "
            "pass it again, as Collection.open(folder, text_model=...)"
        )
    return _UsersEncoder(given, spec)


def check_text_spec(spec: dict[str, Any]) -> dict[str, Any]:
    if not all(isinstance(word, str) for word in (spec["name"], *spec.get("words", ()))):
        raise ValueError("its vocabulary is not text")
    if not all(isinstance(prefix_for(spec, is_query), str) for is_query in (False, True)):
        raise ValueError("its prefixes are not text")
    if spec["name"] == TFIDF and np.array(spec["weights"], float).shape != (len(spec["words"]),):
        raise ValueError("its words and their weights do not match")
    return spec
