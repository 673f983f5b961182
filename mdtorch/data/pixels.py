"""Whatever a user calls an image, as a uint8 ``(C, H, W)`` tensor."""

import os

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from mdtorch.data.arrays import from_array
from mdtorch.data.reading import from_file, from_image
from mdtorch.errors import MAX_PIXELS, ArgumentError, notify

ImageLike = str | os.PathLike[str] | Image.Image | np.ndarray | Tensor


def to_pixels(image: ImageLike) -> Tensor:
    """A path, a PIL image, an HWC array or a CHW tensor as upright 8-bit sRGB, or grey.

    What is lost on the way, such as transparency or further frames, is told in a ``Notice``.

    >>> to_pixels(np.full((2, 5, 3), 0.5)).shape
    torch.Size([3, 2, 5])
    """
    pixels, notes = read(image)
    for note in notes:
        notify(f"{_name(image)}: {note}")
    return pixels


def read(image: ImageLike) -> tuple[Tensor, list[str]]:
    """:func:`to_pixels`, with its notices returned and not raised."""
    notes: list[str] = []
    if isinstance(image, Tensor) and _is_ready(image):
        return image.cpu().contiguous(), notes
    if not isinstance(image, str | os.PathLike | Image.Image | np.ndarray | Tensor):
        raise ArgumentError(
            "expected the image to be a path, a PIL image, an array or a tensor, "
            f"got {type(image).__name__}"
        )
    try:
        if isinstance(image, np.ndarray | Tensor):
            samples = from_array(image, notes)
        elif isinstance(image, Image.Image):
            samples = from_image(image, notes)
        else:
            samples = from_file(image, notes)
    except ArgumentError as error:
        raise ArgumentError(f"cannot read {_name(image)}: {error}") from error.__cause__
    return torch.from_numpy(samples.transpose(2, 0, 1).copy()), notes


def _is_ready(tensor: Tensor) -> bool:
    if tensor.dtype != torch.uint8 or tensor.is_meta or tensor.layout != torch.strided:
        return False
    return tensor.dim() == 3 and len(tensor) in (1, 3) and 0 < tensor[0].numel() <= MAX_PIXELS


def _name(image: ImageLike) -> str:
    if isinstance(image, np.ndarray | Tensor):
        kind = "tensor" if isinstance(image, Tensor) else "array"
        return f"the {str(image.dtype).removeprefix('torch.')} {kind} of shape {tuple(image.shape)}"
    if isinstance(image, Image.Image):
        return os.fsdecode(getattr(image, "filename", "") or "the image")
    return os.fsdecode(image)
