"""The parts that a user's scheme is built from. See docs/adding-a-scheme.md."""

from mdtorch.bitstream.coefficients import decode as decode_coefficients
from mdtorch.bitstream.coefficients import encode as encode_coefficients
from mdtorch.bitstream.fields import Reader
from mdtorch.codecs.blocks import ZigzagBlocks
from mdtorch.codecs.blocks import grid as block_grid
from mdtorch.codecs.likelihood import block_likelihoods
from mdtorch.codecs.rate import Attempt, Setting
from mdtorch.codecs.stepped import SteppedCodec
from mdtorch.codecs.target import BudgetTooSmall, Target
from mdtorch.errors import DescriptionError
from mdtorch.nn.quantizer import round_through

__all__ = [
    "Attempt",
    "BudgetTooSmall",
    "DescriptionError",
    "Reader",
    "Setting",
    "SteppedCodec",
    "Target",
    "ZigzagBlocks",
    "block_grid",
    "block_likelihoods",
    "decode_coefficients",
    "encode_coefficients",
    "round_through",
]
