"""From a photo's file to the pixels that a backbone expects."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from a2lh._base.extras import require
from a2lh._base.types import Array

SUFFIXES = (
    ".jpg",
    ".jpeg",
    ".jpe",
    ".jfif",
    ".png",
    ".webp",
    ".gif",
    ".bmp",
    ".tif",
    ".tiff",
    ".avif",
)
MAX_PIXELS = 120_000_000
# Pillow hands some other formats, such as EPS, to outside programs.
_FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF", "PPM")


@dataclass(frozen=True)
class Preprocessing:
    height: int
    width: int
    crop: float | None  # The share of the shorter side that is kept; None squashes the whole.
    resample: int
    mean: list[float]
    std: list[float]

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Preprocessing":
        """From a model's preprocessor_config.json. Its own processor class may need torchvision."""
        size = config.get("size", 224)
        edge = size if isinstance(size, int) else size.get("shortest_edge")
        final = config.get("crop_size") if config.get("do_center_crop") else None
        height, width = _height_and_width(final or edge or size)
        crop = None
        if final:
            crop = min(height / (edge or _height_and_width(size)[0]), 1.0)
        elif config.get("crop_pct") and height < 384:
            crop = config["crop_pct"]
        elif isinstance(size, dict) and edge:
            crop = 1.0
        normalise = config.get("do_normalize", True)
        mean = config.get("image_mean", 0.5) if normalise else 0.0
        std = config.get("image_std", 0.5) if normalise else 1.0
        by_channel = (np.broadcast_to(values, 3).tolist() for values in (mean, std))
        return cls(height, width, crop, int(config.get("resample", 3)), *by_channel)

    def pixels(self, path: Path) -> Array:
        """Of shape (height, width, 3), in uint8."""
        photo = open_photo(path, int(max(self.height, self.width) / (self.crop or 1)))
        box = None
        if self.crop:
            scale = self.crop * min(photo.width / self.width, photo.height / self.height)
            left, top = (
                (photo.width - scale * self.width) / 2,
                (photo.height - scale * self.height) / 2,
            )
            box = (
                max(left, 0),
                max(top, 0),
                photo.width - max(left, 0),
                photo.height - max(top, 0),
            )
        return np.asarray(
            photo.resize((self.width, self.height), self.resample, box, reducing_gap=3)
        )


def _height_and_width(size: Any) -> tuple[int, int]:
    return (size, size) if isinstance(size, int) else (size["height"], size["width"])


def open_photo(path: Path, least_side: int) -> Any:
    """Upright, in RGB, on white; perhaps reduced, but not below ``least_side``.

    Raises a ValueError with the reason alone if the file cannot be used.
    """
    Image, ImageOps = require("PIL.Image", "media"), require("PIL.ImageOps", "media")
    if not path.is_file():
        raise ValueError("there is no such file")
    Image.init()
    try:
        with Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN]) as photo:
            if photo.width * photo.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            photo.draft("RGB", (least_side, least_side))
            photo.load()
            return _to_rgb(ImageOps.exif_transpose(photo), Image)
    except Image.DecompressionBombError:
        raise ValueError(f"it has more than {MAX_PIXELS:,} pixels") from None
    except Image.UnidentifiedImageError:
        raise ValueError("it is not an image in a known format") from None
    except Exception as error:  # Pillow's decoders raise almost anything over a damaged file.
        raise ValueError(f"it cannot be read: {error}") from None


def _to_rgb(photo: Any, Image: Any) -> Any:
    if photo.mode.startswith("I") or photo.mode == "F":
        # Pillow would clip these to 255, which turns a 16-bit photo white.
        values = np.asarray(photo, np.float32)
        top = 1.0 if photo.mode == "F" and values.max() <= 1 else 65535.0
        photo = Image.fromarray(np.clip(values * (255 / top) + 0.5, 0, 255).astype(np.uint8))
    if photo.has_transparency_data:
        photo = Image.alpha_composite(Image.new("RGBA", photo.size, "white"), photo.convert("RGBA"))
    return photo.convert("RGB")
