"""A differentiable estimate of what quantizer indices cost to code."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mdtorch.nn.checks import check_shape

_LEAST_MEAN = 0.02


def neighbourhood(magnitudes: Tensor) -> Tensor:
    """The mean of the six values next to each, along the last three dimensions."""
    padded = F.pad(magnitudes, (1, 1, 1, 1, 1, 1))
    total = padded[..., 1:-1, 1:-1, :-2] + padded[..., 1:-1, 1:-1, 2:]
    total = total + padded[..., :-2, 1:-1, 1:-1] + padded[..., 2:, 1:-1, 1:-1]
    return (total + padded[..., 1:-1, :-2, 1:-1] + padded[..., 1:-1, 2:, 1:-1]) / 6


class RateEstimate(nn.Module):
    """The bits that an adaptive coder needs for each index of a block transform.

    An index ``i`` is given the two-sided geometric law ``P(i) = r^|i| (1 - r) / (1 + r)``. Its mean
    magnitude, ``2 r / (1 - r^2)``, is estimated from the index itself, from the two next to it in
    its block, and from the same entry of the four blocks around. The result is ``-log2 P(i)``. The
    layer has no parameters, and the indices need not be whole.

    Shape: ``(..., rows, columns, K)`` to the same.

    >>> bits = RateEstimate()(torch.tensor([[[9.0, -2.0, 0.0, 0.0]]]))
    >>> bits.round().flatten().tolist()
    [8.0, 4.0, 0.0, 0.0]
    """

    def forward(self, indices: Tensor) -> Tensor:
        check_shape("indices", indices, "...", "rows", "columns", "K")
        magnitudes = indices.to(torch.promote_types(indices.dtype, torch.float32)).abs()
        mean = 0.8 * neighbourhood(magnitudes) + 0.2 * magnitudes + _LEAST_MEAN
        decay = torch.asinh(1 / mean)  # -log r
        return (magnitudes * decay - torch.tanh(decay / 2).log()) / math.log(2)
