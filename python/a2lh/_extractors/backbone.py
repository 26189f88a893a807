"""Image features from a pretrained network."""

from pathlib import Path
from typing import Any

import numpy as np

from a2lh._base.extras import require
from a2lh._base.types import Array
from a2lh._extractors.images import Preprocessing, Processor, preparation_of
from a2lh._extractors.networks import Network, locate_model, model_reference, require_same_output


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
        self.preprocessing, self._pooled = preparation_of(spec), spec.get("pooled", False)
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
        with torch.inference_mode():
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
