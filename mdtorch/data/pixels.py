"""Whatever a user calls an image, as a uint8 ``(C, H, W)`` tensor."""

import os

import numpy as np
import torch
from PIL import Image
from torch import Tensor

ImageLike = str | os.PathLike[str] | Image.Image | np.ndarray | Tensor


def to_pixels(image: ImageLike) -> Tensor:
    if isinstance(image, str | os.PathLike):
        image = Image.open(image)
    if not isinstance(image, Tensor):
        image = torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1)
    if image.is_floating_point():
        image = (image * 255).round().to(torch.uint8)
    return image.reshape(image.shape[-3:]).contiguous()
