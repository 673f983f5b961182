"""N balanced scalar quantizers on the coefficients of a block transform."""

from mdtorch.codecs.mdsq.codec import MDSQ

__all__ = ["MDSQ"]
