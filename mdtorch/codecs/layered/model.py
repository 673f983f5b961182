"""A quick model of the embedded coder, used to plan before anything is coded."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from mdtorch.bitstream.bitplanes.grid import LEVELS
from mdtorch.nn.wavelet import Wavelet

_THRESHOLDS = 2 ** np.arange(15, -3.1, -0.125)
#: Fitted to the coder on the training pictures: bits = _BITS * log2(1 + (c / (_KNEE * T)) ** 4).
_BITS, _KNEE = 1.0, 0.8


def _bits(ratio: Tensor) -> Tensor:
    return (ratio / _KNEE).square_().square_().log1p_().mul_(_BITS / np.log(2))


class RateModel:
    """Bytes and squared error of a ``(C, H, W)`` pyramid, as its coding threshold falls."""

    def __init__(self, pyramid: Tensor) -> None:
        self.pyramid = pyramid
        # The top bits of a float are nearly its logarithm: eight bins to the octave.
        counts = torch.zeros(2048, dtype=torch.int64)
        for rows in pyramid.flatten(0, 1).split(1024):
            counts += torch.bincount((rows.view(torch.int32) >> 20 & 2047).flatten(), minlength=2048)
        used = counts[8:].nonzero()[:, 0] + 8
        magnitudes = (used << 20 | 1 << 19).int().view(torch.float32).double()
        thresholds = torch.from_numpy(_THRESHOLDS)[:, None]
        ratios = magnitudes / thresholds
        errors = torch.where(ratios < 1, magnitudes**2, thresholds**2 / 8)
        self.sizes = (_bits(ratios) @ counts[used].double()).numpy() / 8
        self.errors = (errors @ counts[used].double()).numpy()

    def threshold(self, size: float) -> float:
        """Where the coder stands after ``size`` bytes."""
        return float(np.interp(size, self.sizes, _THRESHOLDS))

    def size(self, threshold: float) -> float:
        return float(np.interp(-threshold, -_THRESHOLDS, self.sizes))

    def size_map(self, threshold: float, shape: tuple[int, int]) -> NDArray[np.float64]:
        """How the bytes at a threshold are spread over a lattice of this shape."""
        total = torch.zeros(shape, dtype=torch.float32)
        for band in Wavelet(LEVELS).bands(self.pyramid):
            if band.numel():
                bits = _bits(band / threshold).sum(0, keepdim=True)
                total += F.adaptive_avg_pool2d(bits, shape)[0] * bits.numel()
        return total.double().numpy()
