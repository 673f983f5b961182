"""`layered`: learned context coding in layers, with systematic parity."""

from mdtorch.codecs.layered.codec import Layered

__all__ = ["Layered"]
