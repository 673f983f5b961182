"""``lct``: the DCT, a learned correlating transform and a Wiener decoder (Romano et al.)."""

from mdtorch.codecs.lct.codec import LCT

__all__ = ["LCT"]
