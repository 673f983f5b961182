"""RD-MDC: descriptions that any JPEG 2000 viewer opens. See docs/schemes/rdmdc.md."""

from mdtorch.codecs.rdmdc.codec import RDMDC

__all__ = ["RDMDC"]
