"""Meng's randomly offset quantizers, in parts that the schemes it is compared with also use."""

from mdtorch.codecs.mdroq.codec import MDROQ

__all__ = ["MDROQ"]
