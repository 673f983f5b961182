"""From pictures to 8 by 8 DCT blocks in zigzag order, and back."""

from torch import Tensor, nn

from mdtorch.codecs.base import Shape
from mdtorch.nn.color import ColorTransform
from mdtorch.nn.dct import BlockDCT, zigzag

SIDE = 8
ENTRIES = SIDE * SIDE


def grid(shape: Shape) -> Shape:
    """The channels, rows and columns of a picture's blocks."""
    return shape[0], -(-shape[1] // SIDE), -(-shape[2] // SIDE)


class ZigzagBlocks(nn.Module):
    """``(B, C, H, W)`` in [0, 1] to ``(B, C, rows, columns, 64)`` in 8-bit units; orthonormal."""

    def __init__(self) -> None:
        super().__init__()
        self.color, self.dct = ColorTransform(), BlockDCT(SIDE)
        self.dct.basis = self.dct.basis[zigzag(SIDE)]

    def forward(self, x: Tensor) -> Tensor:
        return self.dct(self.color(x))

    def inverse(self, blocks: Tensor, height: int, width: int) -> Tensor:
        return self.color.inverse(self.dct.inverse(blocks, (height, width)))
