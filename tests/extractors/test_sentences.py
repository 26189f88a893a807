"""A sentence encoder is pooled as its own files say."""

import json

import numpy as np
import pytest

from a2lh._extractors.text import new_text_encoder

torch = pytest.importorskip("torch", reason="needs a2lh[media]")
transformers = pytest.importorskip("transformers", reason="needs a2lh[media]")
TEXTS = ["C++ & C#", "a dog, on a beach!"]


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
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"c+&#,!a", "dog", "on", "beach"]
    (tmp_path / "vocab.txt").write_text("\n".join(words))
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    network = transformers.BertModel(transformers.BertConfig(vocab_size=len(words), **sizes)).eval()
    network.save_pretrained(tmp_path)
    (tmp_path / "pool").mkdir()
    (tmp_path / "pool/config.json").write_text(json.dumps({f"pooling_mode_{mode}": True}))
    (tmp_path / "modules.json").write_text(json.dumps([{"type": "a.Pooling", "path": "pool"}]))
    tokenizer = transformers.AutoTokenizer.from_pretrained(tmp_path)
    with torch.no_grad():
        each = [network(**tokenizer(text, return_tensors="pt"))[0][0].numpy() for text in TEXTS]
    expected = np.array([pool(tokens) / np.linalg.norm(pool(tokens)) for tokens in each])
    found = new_text_encoder(str(tmp_path), tmp_path).features(TEXTS)
    np.testing.assert_allclose(found, expected, atol=1e-5)
