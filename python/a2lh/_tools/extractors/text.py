"""Text features: from TF-IDF, a pretrained sentence encoder, or an object of the user's."""

import re
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from a2lh._base.for_tools import Array, Matrix
from a2lh._tools.extractors.networks import (
    Network,
    locate_model,
    model_reference,
    require_same_output,
)
from a2lh._tools.extractors.tfidf import TFIDF, Tfidf, splitter

PROBE = "a dog on a beach at sunset"
_BATCH = 64
_TOKENS_AT_ONCE = 32_768  # Long texts come in smaller batches, to bound the memory.
_TOKENS_OF_VERSION_1 = 128
_USUAL_TOKENS = 512  # For a model that states no limit anywhere.
_UNLIMITED = 10**6  # A tokenizer without a limit states a huge one.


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
        prefixes = _prefixes_in(None if has_default else getattr(embedder, "prompts", None))
        own = {"name": type(embedder).__name__, "object": True, "probe": probe.tolist()}
        self.spec = spec or own | prefixes

    def features(self, texts: Sequence[str], *, is_query: bool = False) -> Array:
        prefix = _prefix_for(self.spec, is_query)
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
    if not all(isinstance(_prefix_for(spec, is_query), str) for is_query in (False, True)):
        raise ValueError("its prefixes are not text")
    if spec["name"] == TFIDF and np.array(spec["weights"], float).shape != (len(spec["words"]),):
        raise ValueError("its words and their weights do not match")
    return spec


class SentenceEncoder:
    """A network's token vectors, pooled as its own files say, at unit length.

    Collections of format version 1 took the mean, of the words alone, and still do. Every
    collection keeps the length and the case that it was built with, as its stored vectors need.
    """

    def __init__(self, spec: dict[str, Any], folder: Path) -> None:
        self._network = Network(locate_model(spec, folder), spec.get("revision"))
        if (
            self._network.model.main_input_name != "input_ids"
            or self._network.model.config.is_encoder_decoder
        ):
            raise ValueError(f"the model {spec['name']!r} is not a text encoder")
        self._tokenizer = self._network.tokenizer()
        # Each call sets the tokenizer's padding and truncation, so threads take turns on it.
        self._tokenizer_lock = threading.Lock()
        if "probe" not in spec:
            spec = spec | _own_settings(self._network, self._tokenizer)
        self._pooling = spec.get("pooling")
        self._most_tokens = spec.get("most_tokens", _TOKENS_OF_VERSION_1)
        self._words_of = splitter(spec)
        self.spec = spec
        probe = self._embed([PROBE])[0]
        if "probe" in spec:
            require_same_output(spec["name"], probe, spec["probe"])
        self._n_features = len(probe)
        self.spec = {"revision": self._network.revision, "probe": probe.tolist()} | spec

    def features(self, texts: Sequence[str], *, is_query: bool = False) -> Matrix:
        prefix = _prefix_for(self.spec, is_query)
        matrix = np.empty((len(texts), self._n_features), np.float32)
        # Texts of similar lengths share a batch, so that little is padded.
        waiting = np.argsort([-len(text) for text in texts], kind="stable")
        while len(waiting):
            n_tokens = min(len(texts[waiting[0]]) + 1, self._most_tokens)
            size = min(max(_TOKENS_AT_ONCE // n_tokens, 1), _BATCH)
            rows, waiting = np.split(waiting, [size])
            matrix[rows] = self._embed([prefix + texts[row] for row in rows], prefix)
        return matrix

    def _embed(self, texts: Sequence[str], prefix: str = "") -> Array:
        torch = self._network.torch
        if self.spec.get("lower_case"):
            texts = [text.lower() for text in texts]
            prefix = prefix.lower()
        with self._tokenizer_lock:
            tokens = self._tokenizer(
                [text if self._pooling else " ".join(self._words_of(text)) for text in texts],
                padding=True,
                truncation=True,
                max_length=self._most_tokens,
                return_tensors="pt",
            ).to(self._network.device)
            n_skipped = 0
            if prefix and not self.spec.get("pools_prefix", True):
                # The prefix has the tokens that start a text, but not the one that ends it.
                n_skipped = len(self._tokenizer(prefix)["input_ids"]) - 1
        with self._network.running():
            hidden = self._network.model(**tokens).last_hidden_state
            mask = tokens["attention_mask"][..., None]
            mask = mask * (mask.cumsum(dim=1) > n_skipped)
            total = _pool(hidden, mask, self._pooling or "mean")
            return torch.nn.functional.normalize(total, dim=1).cpu().numpy()


def _own_settings(network: Network, tokenizer: Any) -> dict[str, Any]:
    """What a sentence-transformers model states in its files. Any other gets the mean."""
    pooling = "mean"
    pools_prefix = True
    for module in network.optional_config("modules.json") or ():
        kind = module["type"].rpartition(".")[2]
        if kind == "Pooling":
            stated = network.config(f"{module['path']}/config.json")
            flags = [
                key.removeprefix("pooling_mode_")
                for key, on in stated.items()
                if on is True and key.startswith("pooling_mode_")
            ]
            pooling = str(stated.get("pooling_mode") or "+".join(flags))
            pooling = re.sub(r"_tokens?$", "", pooling)
            pools_prefix = stated.get("include_prompt") is not False or pooling == "cls"
        elif kind not in ("Transformer", "Normalize"):
            raise ValueError(
                f"the model {network.name!r} has a {kind} layer, which a2lh cannot run"
            )
    if pooling not in ("mean", "mean_sqrt_len", "cls", "max", "lasttoken"):
        raise ValueError(f"the model {network.name!r} pools by {pooling}, which a2lh cannot do")
    reading = network.optional_config("sentence_bert_config.json") or {}
    stated = network.optional_config("config_sentence_transformers.json") or {}
    return {
        "pooling": pooling,
        "pools_prefix": pools_prefix,
        "most_tokens": _length(
            network.model, _stated_length(reading) or tokenizer.model_max_length
        ),
        "lower_case": bool(reading.get("do_lower_case")),
        **_prefixes_in(stated.get("prompts"), stated.get("default_prompt_name")),
    }


def _stated_length(reading: dict[str, Any]) -> int | None:
    """Since sentence-transformers 5.4, most models leave it to their tokenizer's file."""
    calls = reading.get("processing_kwargs") or {}
    lengths = [(calls.get(scope) or {}).get("max_length") for scope in ("text", "common")]
    return next(filter(None, [*lengths, reading.get("max_seq_length")]), None)


def _length(model: Any, stated: int) -> int:
    """As many tokens as the model's files state, and the network has positions for."""
    n_positions = getattr(model.config, "max_position_embeddings", None) or 0
    positions = getattr(getattr(model, "embeddings", None), "position_embeddings", None)
    padding = getattr(positions, "padding_idx", None)
    if padding is not None:  # RoBERTa and its kin count their positions from there.
        n_positions -= padding + 1
    limits = [int(n) for n in (stated, n_positions) if 0 < n < _UNLIMITED]
    return min(limits, default=_USUAL_TOKENS)


def _prefixes_in(prompts: Any, default: str | None = None) -> dict[str, str]:
    """What goes before a query and before a record, by the names of sentence-transformers."""
    if not isinstance(prompts, dict):
        return {}
    choices = {"query_prefix": ["query"], "passage_prefix": ["document", "passage", "corpus"]}
    return {
        key: next((str(prompts[name]) for name in [*names, default] if prompts.get(name)), "")
        for key, names in choices.items()
    }


def _prefix_for(spec: dict[str, Any], is_query: bool) -> str:
    return spec.get("query_prefix" if is_query else "passage_prefix", "")


def _pool(hidden: Any, mask: Any, pooling: str) -> Any:
    """The length of the result does not matter. The padding may be on either side."""
    if pooling == "max":
        return hidden.masked_fill(mask == 0, -1e9).amax(dim=1)
    if pooling in ("cls", "lasttoken"):
        mask = mask * (
            mask.cumsum(dim=1) == (1 if pooling == "cls" else mask.sum(dim=1, keepdim=True))
        )
    return (hidden * mask).sum(dim=1)
