"""What a user can do without mdtorch: a stock codec under a Reed-Solomon erasure code."""

from collections.abc import Callable
from functools import partial

from mdtorch.bitstream.jpeg2000.openjpeg import Pixels
from mdtorch.evaluation.peers import progressive, single
from mdtorch.evaluation.peers.shares import Peer

#: Each makes the coder of one picture.
PEERS: dict[str, Callable[[Pixels], Peer]] = {
    "jpeg-fec": partial(single.EqualProtection, formats=single.JPEG),
    "avif-fec": partial(single.EqualProtection, formats=single.AVIF),
    "j2k-uep": progressive.UnequalProtection,
}
