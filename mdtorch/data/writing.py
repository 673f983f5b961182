"""Saving pictures."""

import io
import os
from pathlib import Path
from typing import Any

from PIL import Image
from torch import Tensor

from mdtorch.errors import ArgumentError, Error
from mdtorch.files import write_file

#: A decoded picture should not lose more on its way to disk than the format forces it to.
_BEST: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True},
    "AVIF": {"quality": 95, "subsampling": "4:4:4"},
}


def to_image(pixels: Tensor) -> Image.Image:
    """A uint8 ``(C, H, W)`` tensor as a PIL image."""
    return Image.fromarray(pixels.permute(1, 2, 0).squeeze(2).numpy(force=True))


def image_format(path: str | os.PathLike[str]) -> str:
    """The format that a file name asks for."""
    name = Image.registered_extensions().get(Path(path).suffix.lower())
    if name is None or name not in Image.SAVE:
        raise ArgumentError(
            f"cannot tell a format from the name {path}: end it in .png, .jpg, .tif or .webp"
        )
    return name


def write_image(path: str | os.PathLike[str], image: Tensor | Image.Image) -> None:
    """Save a picture, whole or not at all, in the format that its name asks for."""
    name, buffer = image_format(path), io.BytesIO()
    image = to_image(image) if isinstance(image, Tensor) else image
    try:
        image.save(buffer, name, **_BEST.get(name, {}))
    except (OSError, ValueError, RuntimeError) as error:
        raise Error(f"cannot write {path} as {name}: {error}") from error
    write_file(path, buffer.getvalue())
