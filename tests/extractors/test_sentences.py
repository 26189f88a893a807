"""A sentence encoder is pooled as its own files say."""

import json

import numpy as np
import pytest

from a2lh._tools.extractors import networks
from a2lh._tools.extractors.text import new_text_encoder, open_text_encoder

torch = pytest.importorskip("torch", reason="needs a2lh[media]")
transformers = pytest.importorskip("transformers", reason="needs a2lh[media]")
TEXTS = ["C++ & C#", "a dog, on a beach!"]


def make_model(folder, pooling):
    """Returns a function from a text to its token vectors."""
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"c+&#,!a", "dog", "on", "beach"]
    (folder / "vocab.txt").write_text("\n".join(words))
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    network = transformers.BertModel(transformers.BertConfig(vocab_size=len(words), **sizes)).eval()
    network.save_pretrained(folder)
    (folder / "pool").mkdir()
    (folder / "pool/config.json").write_text(json.dumps(pooling))
    (folder / "modules.json").write_text(json.dumps([{"type": "a.Pooling", "path": "pool"}]))
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    return lambda text: network(**tokenizer(text, return_tensors="pt"))[0][0].detach().numpy()


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("mode", "pool"),
    [
        ("mean_tokens", lambda tokens: tokens.mean(0)),
        ("cls_token", lambda tokens: tokens[0]),
        ("max_tokens", lambda tokens: tokens.max(0)),
        ("lasttoken", lambda tokens: tokens[-1]),
    ],
)
def test_pooling_and_punctuation(tmp_path, mode, pool):
    tokens_of = make_model(tmp_path, {f"pooling_mode_{mode}": True})
    found = new_text_encoder(str(tmp_path), tmp_path).features(TEXTS)
    np.testing.assert_allclose(found, unit([pool(tokens_of(text)) for text in TEXTS]), atol=1e-5)


@pytest.mark.parametrize("pools_prefix", [True, False])
def test_queries_and_records_get_the_stated_prefixes(tmp_path, pools_prefix):
    pooling = {"pooling_mode_mean_tokens": True, "include_prompt": pools_prefix}
    tokens_of = make_model(tmp_path, pooling)
    prompts = {"prompts": {"query": "dog ", "passage": "beach "}}
    (tmp_path / "config_sentence_transformers.json").write_text(json.dumps(prompts))
    encoder = new_text_encoder(str(tmp_path), tmp_path)
    first = 0 if pools_prefix else 2
    for is_query, prefix in ((True, "dog "), (False, "beach ")):
        expected = unit([tokens_of(prefix + text)[first:].mean(0) for text in TEXTS])
        np.testing.assert_allclose(encoder.features(TEXTS, is_query=is_query), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("reading", "tokenizer", "length"),
    [
        ({"max_seq_length": 200}, {"model_max_length": 300}, 200),
        ({}, {"model_max_length": 300}, 300),
        ({"processing_kwargs": {"text": {"max_length": 150}}}, {"model_max_length": 300}, 150),
        ({}, {"model_max_length": 9000}, 512),
        ({"max_seq_length": 1024}, {}, 512),
        ({}, {}, 512),
    ],
)
def test_a_text_is_read_to_the_model_s_own_length(tmp_path, reading, tokenizer, length):
    tokens_of = make_model(tmp_path, {"pooling_mode": "mean"})
    (tmp_path / "sentence_bert_config.json").write_text(json.dumps(reading))
    (tmp_path / "tokenizer_config.json").write_text(json.dumps(tokenizer))
    words = np.random.default_rng(0).choice(["dog", "on", "beach"], 700)
    texts = ["dog"] * 70 + [" ".join(words)]
    found = new_text_encoder(str(tmp_path), tmp_path).features(texts)
    expected = [tokens_of(text).mean(0) for text in ("dog", " ".join(words[: length - 2]))]
    np.testing.assert_allclose(found[-2:], unit(expected), atol=1e-5)


def test_lower_case_and_the_settings_of_an_existing_collection(tmp_path):
    make_model(tmp_path, {"pooling_mode": "mean"})
    (tmp_path / "tokenizer_config.json").write_text('{"do_lower_case": false}')
    (tmp_path / "sentence_bert_config.json").write_text('{"do_lower_case": true}')
    texts = ["A Dog", "a dog", "a " * 130 + "dog", "a " * 130 + "beach"]

    def are_equal(encoder):
        found = encoder.features(texts)
        return [np.allclose(*found[:2], atol=1e-6), np.allclose(*found[2:], atol=1e-6)]

    encoder = new_text_encoder(str(tmp_path), tmp_path)
    assert are_equal(encoder) == [True, False]
    old_spec = encoder.spec | {"most_tokens": 128}
    del old_spec["lower_case"]
    assert are_equal(open_text_encoder(old_spec, tmp_path, None)) == [False, True]


def test_a_network_keeps_to_the_container_s_quota(tmp_path, monkeypatch):
    make_model(tmp_path, {"pooling_mode": "mean"})
    encoder = new_text_encoder(str(tmp_path), tmp_path)
    monkeypatch.setattr(networks, "resolve_threads", lambda _: 1)
    seen = []
    encoder._network.model.register_forward_hook(lambda *_: seen.append(torch.get_num_threads()))
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        encoder.features(TEXTS)
        assert (seen, torch.get_num_threads()) == ([1], 3)
    finally:
        torch.set_num_threads(before)
