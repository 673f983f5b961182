"""How near a decoded picture is to the original."""

import math

import numpy as np
import pytorch_msssim
import torch

from mdtorch.bitstream.jpeg2000.openjpeg import Pixels

#: An exact picture counts as this, so that means stay finite.
BEST_PSNR = 100.0
_LEAST_SIDE = 161  # for five scales of an 11-pixel window


def squared_error(picture: Pixels, original: Pixels) -> float:
    """The mean over all channels, in 8-bit units."""
    planes = zip(picture, original, strict=True)
    return float(np.mean([np.square(a - b.astype(np.float32)).mean() for a, b in planes]))


def psnr(error: float) -> float:
    return min(10 * math.log10(255**2 / max(error, 1e-12)), BEST_PSNR)


def ms_ssim(picture: Pixels, original: Pixels) -> float:
    """The mean over the channels, as in CompressAI; NaN if the picture is too small for it."""
    if min(original.shape[1:]) < _LEAST_SIDE:
        return math.nan
    a, b = (
        torch.from_numpy(each)[None].to(torch.float32, memory_format=torch.channels_last)
        for each in (picture, original)
    )
    with torch.autocast("cpu", enabled=False):
        return pytorch_msssim.ms_ssim(a, b).item()
