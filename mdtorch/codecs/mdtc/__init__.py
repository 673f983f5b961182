"""``mdtc``: JPEG with pairwise correlating transforms (Wang et al.)."""

from mdtorch.codecs.mdtc.codec import MDTC

__all__ = ["MDTC"]
