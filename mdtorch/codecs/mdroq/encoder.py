"""From a picture to the indices of each description."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor, nn

from mdtorch.codecs.mdroq.bins import Bins, DeadZone
from mdtorch.codecs.mdroq.prediction import ZIGZAG, BlockPredictor
from mdtorch.codecs.mdroq.subsets import Stage, Subsets, subsets_for
from mdtorch.nn.color import ColorTransform
from mdtorch.nn.lapped import LappedTransform

FINE, COARSE, EXTRA = 1, 2, 3  #: the kinds of block, for the entropy coder


class Steps(NamedTuple):
    """The paper's ``q0`` and ``q1``, and the quantizer that they scale."""

    fine: Tensor
    coarse: Tensor
    quantizer: DeadZone


class TwoRateEncoder(nn.Module):
    """Each description has its own subset at the fine step, and the rest predicted, at the coarse.

    A *plane* is one channel's coefficients, ``(B, blocks, 64)`` in zigzag order. Planes are coded
    one by one, which keeps the working memory to a third of a colour picture's.
    """

    def __init__(self, n: int) -> None:
        super().__init__()
        self.n = n
        self.color, self.transform = ColorTransform(), LappedTransform()
        self.predictor = BlockPredictor()

    def forward(self, x: Tensor, steps: Steps) -> Tensor:
        """Indices ``(B, n, C, blocks, 64)``, as floats, for pictures ``(B, C, H, W)``."""
        subsets = subsets_for(*x.shape[2:], self.n)
        planes = [torch.stack([*self.describe(p, subsets, steps)], 1) for p in self.analyse(x)]
        return torch.stack(planes, 2)

    def analyse(self, x: Tensor) -> list[Tensor]:
        planes = self.color(x).split(1, 1)
        return [reorder(self.transform(plane).flatten(1, 3), ZIGZAG) for plane in planes]

    def describe(self, plane: Tensor, subsets: Subsets, steps: Steps) -> Iterator[Tensor]:
        """A plane's indices in each description."""
        for description in range(self.n):
            yield self.quantize(plane, subsets, description, steps)[0]

    def kinds(self, subsets: Subsets, description: int) -> NDArray[np.uint8]:
        """The map of the blocks that :meth:`describe` gives."""
        kinds = np.where(subsets.owner == description, FINE, COARSE)
        return kinds.astype(np.uint8).reshape(subsets.rows, subsets.columns)

    def quantize(
        self, plane: Tensor, subsets: Subsets, description: int, steps: Steps
    ) -> tuple[Tensor, Tensor]:
        """One description's indices, and the plane as that description alone gives it."""
        indices = torch.empty_like(plane)

        def code(blocks: Tensor, origin: Tensor | None, step: Tensor) -> Tensor:
            source = plane.index_select(1, blocks) / step
            found = steps.quantizer.quantize(source if origin is None else source - origin)
            indices.index_copy_(1, blocks, found.to(plane.dtype))
            return found

        return indices, self._in_sequence(plane, subsets, description, steps, code)

    def dequantize(self, indices: Tensor, subsets: Subsets, description: int, steps: Steps) -> Bins:
        """What one description says about a plane."""
        indices = indices[:, : len(subsets.owner)]
        value = self._in_sequence(
            indices, subsets, description, steps, lambda blocks, *_: indices.index_select(1, blocks)
        )
        own = torch.as_tensor(subsets.owner == description, device=value.device)
        return steps.quantizer.bins(indices, value, steps.fine.where(own, steps.coarse)[:, None])

    def origin(self, known: Tensor, stage: Stage) -> Tensor:
        """Where a stage's coarse quantizers have their zero. Both are in coarse steps."""
        return self.predictor(known, stage)

    def _in_sequence(
        self,
        like: Tensor,
        subsets: Subsets,
        description: int,
        steps: Steps,
        code: Callable[[Tensor, Tensor | None, Tensor], Tensor],
    ) -> Tensor:
        """The closed loop of both directions. ``code`` finds, or looks up, some blocks' indices."""
        known = like.new_zeros(len(like), like.shape[1] + 1, like.shape[2], dtype=steps.fine.dtype)
        blocks = torch.as_tensor(subsets.members[description], device=like.device)
        fine = code(blocks, None, steps.fine).to(known.dtype)
        known.index_copy_(1, blocks, fine * (steps.fine / steps.coarse))
        for stage in subsets.stages(description):
            blocks, origin = (
                torch.as_tensor(stage.blocks, device=like.device),
                self.origin(known, stage),
            )
            known.index_copy_(1, blocks, origin + code(blocks, origin, steps.coarse))
        return (known[:, :-1] * steps.coarse).to(like.dtype)


def reorder(plane: Tensor, order: list[int]) -> Tensor:
    """Permute each block's entries; a product does it several times faster than indexing."""
    return plane @ F.one_hot(torch.tensor(order), len(order)).T.to(plane)
