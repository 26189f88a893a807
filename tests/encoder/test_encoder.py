import pickle

import numpy as np
import pytest

from a2lh import A2LH, Encoder, FormatError
from tests.fuzz import take_apart


def test_an_encoder_gives_its_models_answers(model, items, tmp_path):
    X, y = items
    model.save(tmp_path / "model")
    Encoder.load(tmp_path / "model").save(tmp_path / "encoder")
    for encoder in (Encoder.load(tmp_path / "encoder"), pickle.loads(pickle.dumps(model.encoder_))):
        assert (encoder.n_bits, encoder.modalities) == (24, {"image": 20, "text": 90})
        assert encoder.space_id == model.encoder_.space_id
        np.testing.assert_array_equal(encoder.project(X), model.project(X))
        np.testing.assert_array_equal(encoder.encode(labels=y), model.encode(labels=y))


def test_an_encoders_file_holds_no_training_data(model, tmp_path):
    model.encoder_.save(tmp_path / "encoder")
    header, _ = take_apart((tmp_path / "encoder").read_bytes())
    parts = {entry["name"].split("/")[0] for entry in header["arrays"]}
    assert parts == {"0", "1", "fused_bias", "labels_weights", "labels_bias"}
    with pytest.raises(FormatError, match="holds an a2lh encoder, not an a2lh model"):
        A2LH.load(tmp_path / "encoder")
