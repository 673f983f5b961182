"""Likelihoods that add up to the size of the coefficient coder's streams."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mdtorch.bitstream import coefficients
from mdtorch.bitstream.coefficients.contexts import KINDS
from mdtorch.nn.checks import check_shape
from mdtorch.nn.quantizer import straight_through
from mdtorch.nn.rate import RateEstimate

_MOST_BITS = 100.0  # keeps a likelihood above zero in float32


def block_likelihoods(
    indices: Tensor, kinds: Tensor | NDArray[np.uint8] | None = None, predict_first: bool = False
) -> Tensor:
    """The likelihood of each index of one description, ``(B, C, rows, columns, K)``.

    The value is the chance that :mod:`mdtorch.bitstream.coefficients` gives the rounded index, and
    the gradient is that of :class:`RateEstimate`. ``kinds`` is ``(rows, columns)``, or one such map
    for each picture. The result is at least float32.
    """
    check_shape("indices", indices, "B", "C", "rows", "columns", "K")
    indices = indices.to(torch.promote_types(indices.dtype, torch.float32))
    if indices.is_meta:
        return torch.exp2(-RateEstimate()(indices))
    kinds = torch.ones(indices.shape[2:4]) if kinds is None else torch.as_tensor(kinds)
    kinds = kinds.to("cpu", torch.uint8).expand(len(indices), -1, -1)
    whole = indices.detach().nan_to_num().round().clamp(-coefficients.LIMIT, coefficients.LIMIT)
    lengths = [
        coefficients.code_lengths(picture, layout, predict_first=predict_first)
        for picture, layout in zip(whole.int().cpu().numpy(), kinds.numpy(), strict=True)
    ]
    bits = torch.from_numpy(np.stack(lengths)).to(indices).clamp_(max=_MOST_BITS)
    if indices.requires_grad:
        present = (kinds > 0).to(indices)[:, None, :, :, None]
        coded = indices * present
        coded = _difference_first(coded, kinds.to(coded.device)) if predict_first else coded
        bits = straight_through(bits, RateEstimate()(coded * present) * present)
    return torch.exp2(-bits)


def _difference_first(indices: Tensor, kinds: Tensor) -> Tensor:
    """Entry 0 less that of the block of its kind before, for the kinds that this makes smaller.

    That is near enough to the coder's prediction for a gradient.
    """
    plain = indices[..., 0].flatten(2)
    kinds = kinds.flatten(1).long()[:, None].expand_as(plain)
    order = kinds.argsort(dim=2, stable=True)
    first = plain.gather(2, order)
    first = torch.zeros_like(first).scatter(2, order, first.diff(dim=2, prepend=first[..., :1]))
    saving = plain.new_zeros(*plain.shape[:2], KINDS + 1)
    saving = saving.scatter_add(2, kinds, (plain.abs() - first.abs()).detach())
    first = first.where(saving.gather(2, kinds) >= 0, plain)
    return torch.cat([first.reshape(indices[..., :1].shape), indices[..., 1:]], -1)
