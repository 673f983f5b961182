"""Prediction-compensated multiple descriptions, as Meng et al. describe them."""

from mdtorch.codecs.mdroq import MDROQ
from mdtorch.codecs.mdroq.decoder import UnrefinedDecoder
from mdtorch.codecs.registry import register


@register("pcmdc")
class PCMDC(MDROQ):
    """Two descriptions by prediction compensation, also called MDLTPC.

    It is :class:`MDROQ` without the refinement: when both arrive, the coarse halves go unused.
    """

    n_range = (2, 2)
    default_n = 2
    decoder_type = UnrefinedDecoder
