"""Arrays and tensors as images: understood, or refused by name."""

import numpy as np
import torch
from torch import Tensor

from mdtorch.data.samples import Samples, check_size, flatten, scale, scale_by_range, split_alpha
from mdtorch.errors import ArgumentError


def from_array(image: np.ndarray | Tensor, notes: list[str]) -> Samples:
    """An HWC array or a CHW tensor; the other layout too, where the shape allows only that."""
    if isinstance(image, Tensor):
        samples = _channels_last(_to_numpy(image), channels_first=True)
    else:
        samples = _channels_last(np.asarray(image), channels_first=False)
    check_size(samples.shape[1], samples.shape[0])
    return flatten(*split_alpha(_to_8_bits(samples, notes)), notes)


def _to_numpy(tensor: Tensor) -> np.ndarray:
    if tensor.is_meta or tensor.layout != torch.strided or tensor.is_quantized:
        raise ArgumentError("expected a dense tensor that holds its values")
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    return tensor.numpy(force=True)


def _channels_last(array: np.ndarray, *, channels_first: bool) -> np.ndarray:
    if array.ndim == 4:
        if len(array) != 1:
            raise ArgumentError(f"it is a batch of {len(array)}; give one image at a time")
        array = array[0]
    if array.ndim == 2:
        return array[..., None]
    if array.ndim == 3:
        usual, other = (0, 2) if channels_first else (2, 0)
        if array.shape[usual] in (1, 2, 3, 4):
            return np.moveaxis(array, usual, 2)
        if array.shape[other] in (1, 3, 4):
            return np.moveaxis(array, other, 2)
    layout = "(C, H, W)" if channels_first else "(H, W, C)"
    raise ArgumentError(f"expected the shape {layout} with 1 to 4 channels, or (H, W)")


def _to_8_bits(samples: np.ndarray, notes: list[str]) -> Samples:
    kind, size = samples.dtype.kind, samples.dtype.itemsize
    if kind not in "buif":
        raise ArgumentError("expected bool, integer or float values")
    if kind == "b":
        return scale(samples, 1)
    if (kind, size) == ("u", 1):
        return samples
    if (kind, size) != ("u", 2):
        return scale_by_range(samples, notes)
    if 0 < samples.max() <= 255:
        raise ArgumentError(
            "uint16 means that 65535 is white, and no value is over 255: "
            "convert it to uint8 if these are 8-bit values"
        )
    return scale(samples, 65535)
