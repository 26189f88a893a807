"""The exported graph runs in ONNX Runtime, and gives our own codes."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from a2lh import A2LH, Encoder, load_dataset, to_bytes
from tests.samples import make_offers, rows

onnx = pytest.importorskip("onnx", reason="needs a2lh[onnx]")
onnxruntime = pytest.importorskip("onnxruntime", reason="needs the package onnxruntime")


def session_of(encoder, folder, modality=None):
    path = folder / "encoder.onnx"
    encoder.to_onnx(path, modality)
    onnx.checker.check_model(path, full_check=True)
    assert {node.domain for node in onnx.load(path).graph.node} == {""}
    return onnxruntime.InferenceSession(path)


def assert_same_codes(encoder, folder, X):
    for name, matrix in X.items():
        features = (matrix.toarray() if sparse.issparse(matrix) else matrix).astype(np.float32)
        session = session_of(encoder, folder, name)
        code, values = session.run(["code", "values"], {"features": features})
        ours = to_bytes(encoder.encode({name: features}), encoder.n_bits, bit_order="big")
        assert (code.dtype, code.shape) == (np.uint8, ours.shape)
        assert np.unpackbits(code ^ ours).sum() <= values.size / 1000
        expected = encoder.project({name: features})
        np.testing.assert_allclose(values, expected, atol=5e-3 * np.abs(expected).mean(), rtol=1e-3)
        np.testing.assert_array_equal(code, np.packbits(values > 0, axis=1))


@pytest.mark.parametrize("scaling", ["none", "unit", "standard", "root", "root-unit"])
@pytest.mark.parametrize("variant", [None, "K", "M", "B"])
def test_every_scaling_and_variant(items, tmp_path, scaling, variant):
    X, y = items
    X = {"image": X["image"] + 1e4, "text": sparse.csr_array(X["text"])}
    options = {"scaling": scaling, "variant": variant, "refine": False, "random_state": 0}
    model = A2LH(20, n_anchors=80, **options).fit(rows(X, slice(400)), y[:400])
    assert_same_codes(model.encoder_, tmp_path, X)


@pytest.mark.parametrize("n_bits", [1, 8, 65, 128])
def test_content_and_any_length(items, tmp_path, n_bits):
    model = A2LH(n_bits, content=0.5, n_anchors=80, refine=False, random_state=0).fit(*items)
    assert_same_codes(model.encoder_, tmp_path, items[0])


@pytest.mark.parametrize("options", [{}, {"content": 1}, {"kernel_width": 1.0}])
@pytest.mark.parametrize(("name", "width"), [("vectors", None), ("words", None), ("words", 70_000)])
def test_linear_maps_and_columns_that_the_fit_never_saw(tmp_path, name, width, options):
    X, y = make_offers(100, width=width)
    model = A2LH(n_anchors=80, random_state=0, **options).fit({name: X[name][y < 80]}, y[y < 80])
    assert_same_codes(model.encoder_, tmp_path, {name: X[name][:150]})


@pytest.mark.parametrize("version", ["v1", "v2", "v3", "v4"])
def test_models_of_earlier_releases(tmp_path, version):
    encoder = Encoder.load(Path(__file__).parents[1] / "fixtures" / version / "model.a2lh")
    rng = np.random.default_rng(0)
    X = {name: rng.random((300, width)).round(1) for name, width in encoder.modalities.items()}
    assert_same_codes(encoder, tmp_path, X)


@pytest.mark.slow
def test_real_features(data, tmp_path):
    dataset = load_dataset(data / "mirflickr25k.npz")
    model = A2LH(n_anchors=1000, random_state=0)
    model.fit(rows(dataset.features, slice(2500)), dataset.labels[:2500])
    assert_same_codes(model.encoder_, tmp_path, rows(dataset.features, slice(2000, 4000)))


def test_odd_rows(model, items, tmp_path):
    odd = np.vstack([np.zeros(90), np.full(90, 1e30), -np.ones(90), items[0]["text"][:20]])
    assert_same_codes(model.encoder_, tmp_path, {"text": odd})
    session = session_of(model.encoder_, tmp_path, "text")
    features = odd[:3].astype(np.float32)
    features[:2, 5] = np.nan, np.inf
    [values] = session.run(["values"], {"features": features})
    assert np.isnan(values).mean(axis=1).tolist() == [1, 1, 0]
    assert session.run(["code"], {"features": features[:0]})[0].shape == (0, 3)


def test_features_that_float32_cannot_hold_are_named(items, tmp_path, recwarn):
    for offset, n_warnings in ((1e3, 0), (1e7, 1)):
        far = items[0]["image"].astype(float) + offset
        encoder = A2LH(64, n_anchors=50, refine=False, random_state=0).fit(far, items[1]).encoder_
        [code] = session_of(encoder, tmp_path).run(["code"], {"features": far.astype("f4")})
        wrong = np.unpackbits(code ^ to_bytes(encoder.encode(far), 64, bit_order="big")).mean()
        assert (wrong > 0.001) == bool(n_warnings)
        assert sum("far from 0" in str(warning.message) for warning in recwarn) == n_warnings


def test_the_metadata(items, tmp_path):
    frame = pd.DataFrame(items[0]["image"]).add_prefix("f")
    encoder = A2LH(12, n_anchors=30, refine=False).fit({"image": frame}, items[1]).encoder_
    facts = session_of(encoder, tmp_path).get_modelmeta().custom_metadata_map
    assert json.loads(facts.pop("columns")) == [*frame.columns]
    ids = {"space_id": encoder.space_id, "revision": encoder.revision}
    assert facts == {"modality": "image", "n_bits": "12", **ids}


def test_refusals_leave_no_file(model, tmp_path, monkeypatch):
    path = tmp_path / "encoder.onnx"
    for modality in (None, "sound"):
        with pytest.raises(ValueError, match="'image', 'text'"):
            model.encoder_.to_onnx(path, modality)
    columns = np.random.default_rng(0).integers(2**27, size=6000)
    wide = sparse.csr_array((np.ones(6000), columns, np.arange(601) * 10), (600, 2**27))
    given = {"scaling": "unit", "kernel_width": 1.0, "ridge": 1.0, "refine": False}
    encoder = A2LH(8, **given).fit(wide, np.arange(600) % 2).encoder_
    with pytest.raises(ValueError, match=r"too wide for ONNX.*134,217,728 features.*2\.7 GB"):
        encoder.to_onnx(path)
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(ModuleNotFoundError, match=r"a2lh\[onnx\]"):
        model.encoder_.to_onnx(path, "image")
    assert [*tmp_path.iterdir()] == []


def test_the_command(a2lh, model, tmp_path):
    model.save("model.a2lh")
    facts = a2lh("export model.a2lh --onnx text.onnx --modality text --json")
    assert (facts["features"], facts["bits"]) == (90, 24)
    model.encoder_.to_onnx("same.onnx", "text")
    assert Path("text.onnx").read_bytes() == Path("same.onnx").read_bytes()
    assert "--modality" in a2lh("export model.a2lh --onnx other.onnx", fails=True)
    assert "also an input" in a2lh("export model.a2lh --onnx model.a2lh", fails=True)
    assert "must end in .onnx" in a2lh("export model.a2lh --onnx other.a2lh", fails=True)


@pytest.mark.parametrize("scaling", ["standard", "root-unit"])
@pytest.mark.parametrize(
    ("unit", "offset", "needs_float64"),
    [(1, 0, False), (0.01, 100.1, False), (1e-20, 0, False), (1e-35, 0, True), (1e35, 0, True)],
)
def test_float64_is_used_only_where_it_is_needed(
    items, tmp_path, scaling, unit, offset, needs_float64
):
    X = {"image": items[0]["image"] * unit + offset}
    model = A2LH(32, n_anchors=50, scaling=scaling, refine=False, random_state=0).fit(X, items[1])
    assert_same_codes(model.encoder_, tmp_path, X)
    graph = onnx.shape_inference.infer_shapes(onnx.load(tmp_path / "encoder.onnx")).graph
    kinds = {value.type.tensor_type.elem_type for value in graph.value_info}
    assert (onnx.TensorProto.DOUBLE in kinds) == needs_float64
