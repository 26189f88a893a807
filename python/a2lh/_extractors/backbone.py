"""Image features from a pretrained network."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from a2lh._base.types import Array
from a2lh._extractors.images import Preprocessing
from a2lh._extractors.networks import Network, locate_model, model_reference, require_same_output


class Backbone:
    """``spec`` records the network and its preprocessing, so that queries are treated alike."""

    def __init__(self, spec: dict[str, Any], folder: Path) -> None:
        self._network = Network(locate_model(spec, folder), spec.get("revision"))
        self._model = getattr(self._network.model, "vision_model", self._network.model)
        if self._model.main_input_name != "pixel_values":
            raise ValueError(f"the model {spec['name']!r} does not take images")
        if "preprocessing" in spec:
            self.preprocessing = Preprocessing(**spec["preprocessing"])
        else:
            config = self._network.config("preprocessor_config.json")
            self.preprocessing = Preprocessing.from_config(config)
        self._has_class_token = any(
            name.endswith(("cls_token", "class_embedding"))
            for name, _ in self._model.named_parameters()
        )
        ramps = np.indices((self.preprocessing.height, self.preprocessing.width, 3)).prod(axis=0)
        probe = self.features((ramps // 64 % 256).astype(np.uint8)[None])[0]
        if "probe" in spec:
            require_same_output(spec["name"], probe, spec["probe"])
        self.n_features = len(probe)
        recorded = {"revision": self._network.revision, "preprocessing": asdict(self.preprocessing)}
        self.spec = recorded | {"probe": probe.tolist()} | spec

    @classmethod
    def named(cls, name: str, folder: Path) -> "Backbone":
        return cls(model_reference(name, folder), folder)

    def features(self, pixels: Array) -> Array:
        """From uint8 of shape (n, height, width, 3): the class token, or the mean over places."""
        torch, device, p = self._network.torch, self._network.device, self.preprocessing
        with torch.inference_mode():
            mean, std = (torch.tensor(values, device=device) for values in (p.mean, p.std))
            batch = (torch.from_numpy(pixels).to(device) / 255 - mean) / std
            hidden = self._model(pixel_values=batch.permute(0, 3, 1, 2)).last_hidden_state
            if hidden.ndim == 4:
                pooled = hidden.mean(dim=(2, 3))
            else:
                pooled = hidden[:, 0] if self._has_class_token else hidden.mean(dim=1)
            return pooled.cpu().numpy().copy()
