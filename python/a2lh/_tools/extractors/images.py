"""From a photo's file to the pixels that a backbone expects."""

import io
import os
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from a2lh._base.for_tools import Array, require

Photo = Any  # A Path, the bytes of a file, or an image of Pillow's.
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
_DECODED_SIDE = 640  # A large JPEG is decoded at a reduced size, but not below this.
MAX_PIXELS = 120_000_000
# Pillow hands some other formats, such as EPS, to outside programs.
_FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF", "PPM")
_ORIENTATION = 0x0112
_TURNS = {
    2: "FLIP_LEFT_RIGHT",
    3: "ROTATE_180",
    4: "FLIP_TOP_BOTTOM",
    5: "TRANSPOSE",
    6: "ROTATE_270",
    7: "TRANSVERSE",
    8: "ROTATE_90",
}


class Processor:
    """A model's own image processor, rebuilt from the settings that a collection recorded."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        transformers = require("transformers", "media")
        stated = settings.get("image_processor_type") or settings.get("feature_extractor_type", "")
        name = re.sub(r"(FeatureExtractor|ImageProcessor(Fast|Pil)?)$", "ImageProcessor", stated)
        # The Pillow form of a processor needs no torchvision. Before version 5 it has no suffix.
        kind = getattr(transformers, f"{name}Pil", None) or getattr(transformers, name, None)
        if kind is None or not name.endswith("ImageProcessor"):
            raise ValueError(f"transformers has no image processor named {stated!r}")
        self._process = kind.from_dict(dict(settings))

    def pixels(self, photo: Photo) -> Array:
        return self.of_photo(open_photo(photo, _DECODED_SIDE))

    def of_photo(self, photo: Any) -> Array:
        """What the network takes, of shape (3, height, width)."""
        return np.asarray(self._process(photo)["pixel_values"][0], np.float32)


@dataclass(frozen=True)
class Preprocessing:
    """The resizing and normalising that collections of format version 1 were built with."""

    height: int
    width: int
    crop: float | None  # The share of the shorter side that is kept; None squashes the whole.
    resample: int
    mean: list[float]
    std: list[float]

    def pixels(self, photo: Photo) -> Array:
        return self.of_photo(
            open_photo(photo, int(max(self.height, self.width) / (self.crop or 1)))
        )

    def of_photo(self, photo: Any) -> Array:
        """What the network takes, of shape (3, height, width)."""
        box = None
        if self.crop:
            scale = self.crop * min(photo.width / self.width, photo.height / self.height)
            left = (photo.width - scale * self.width) / 2
            top = (photo.height - scale * self.height) / 2
            box = (
                max(left, 0),
                max(top, 0),
                photo.width - max(left, 0),
                photo.height - max(top, 0),
            )
        resized = photo.resize((self.width, self.height), self.resample, box, reducing_gap=3)
        return self.normalised(np.asarray(resized))

    def normalised(self, pixels: Array) -> Array:
        return ((pixels / 255 - self.mean) / self.std).astype(np.float32).transpose(2, 0, 1)


def preparation_of(spec: Mapping[str, Any]) -> Processor | Preprocessing:
    """What a collection's photos and queries go through before its network."""
    if "processor" in spec:
        return Processor(spec["processor"])
    return Preprocessing(**spec["preprocessing"])


def photos_in(folder: Path) -> list[Path]:
    """The photos in a folder and below it, in order, without the hidden ones."""
    found = (path for path in sorted(folder.rglob("*")) if path.suffix.lower() in SUFFIXES)
    return [
        path
        for path in found
        if not path.is_dir() and not any(s.startswith(".") for s in path.relative_to(folder).parts)
    ]


def locate_photo(folder: Path, name: str) -> Path:
    """A table from another system may have backslashes, or accents composed another way."""
    slashed = name.replace("\\", "/")
    spellings = (name, slashed, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD")))
    paths = [Path(os.path.normpath(folder / spelling)) for spelling in dict.fromkeys(spellings)]
    return next((path for path in paths if os.path.isfile(path)), paths[0])  # noqa: PTH113


def as_photo(image: Any) -> Photo:
    """A query's photo, from a path, bytes, an open file or an image of Pillow's."""
    if isinstance(image, str | os.PathLike):
        return Path(image)
    if isinstance(image, require("PIL.Image", "media").Image):
        return image
    data = image
    if hasattr(image, "read") and not isinstance(image, io.TextIOBase):
        data = image.read()
        if not data and image.seekable():  # An earlier call has read it.
            image.seek(0)
            data = image.read()
    if not isinstance(data, bytes | bytearray | memoryview):
        raise ValueError(
            "image must be a path, bytes, a file that is open for binary reading or a PIL image, "
            f"not {type(image).__name__}"
        )
    return bytes(data)


def open_photo(source: Photo, least_side: int) -> Any:
    """Upright, in RGB, on white; perhaps reduced, but not below ``least_side``.

    Raises a ValueError with the reason alone if the photo cannot be used.
    """
    Image = require("PIL.Image", "media")
    if isinstance(source, Path) and not source.is_file():
        raise ValueError("there is no such file")
    Image.init()
    formats = [name for name in _FORMATS if name in Image.OPEN]
    try:
        if isinstance(source, Image.Image):
            return _to_rgb(_upright(source, Image), Image)
        file = io.BytesIO(source) if isinstance(source, bytes) else source
        with Image.open(file, formats=formats) as photo:
            if photo.width * photo.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            photo.draft("RGB", (least_side, least_side))
            photo.load()
            return _to_rgb(_upright(photo, Image), Image)
    except Image.DecompressionBombError:
        raise ValueError(f"it has more than {MAX_PIXELS:,} pixels") from None
    except Image.UnidentifiedImageError:
        raise ValueError("it is not an image in a known format") from None
    except Exception as error:  # Pillow's decoders raise almost anything over a damaged file.
        raise ValueError(f"it cannot be read: {error}") from None


def _upright(photo: Any, Image: Any) -> Any:
    """Pillow's own function also rewrites the EXIF block, and fails over any odd tag in it."""
    try:
        turn = _TURNS.get(photo.getexif().get(_ORIENTATION))
    except Exception:  # A damaged block says nothing, and the pixels are still good.
        turn = None
    return photo if turn is None else photo.transpose(Image.Transpose[turn])


def _to_rgb(photo: Any, Image: Any) -> Any:
    if photo.mode.startswith("I") or photo.mode == "F":
        # Pillow would clip these to 255, which turns a 16-bit photo white.
        values = np.asarray(photo, np.float32)
        top = 1.0 if photo.mode == "F" and values.max() <= 1 else 65535.0
        photo = Image.fromarray(np.clip(values * (255 / top) + 0.5, 0, 255).astype(np.uint8))
    if photo.has_transparency_data:
        photo = Image.alpha_composite(Image.new("RGBA", photo.size, "white"), photo.convert("RGBA"))
    return photo.convert("RGB")
