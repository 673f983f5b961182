"""From a picture to one embedded stream for each subset, and the layout that protects them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from mdtorch.bitstream import bitplanes
from mdtorch.bitstream.bitplanes.grid import LEVELS
from mdtorch.bitstream.protection import Layout
from mdtorch.codecs.layered import entropy
from mdtorch.codecs.layered.model import RateModel
from mdtorch.codecs.layered.plan import Curve
from mdtorch.codecs.layered.progress import in_parallel
from mdtorch.codecs.layered.tiles import Cells, Lattice
from mdtorch.nn.color import ColorTransform
from mdtorch.nn.wavelet import Wavelet

#: Streams are coded this much longer than the model foresees, for the plan to choose from.
_MARGIN = 1.06


@dataclass(frozen=True)
class Coded:
    layout: Layout
    names: list[bytes]  #: of each subset's tile
    streams: list[bitplanes.Stream]

    @property
    def data(self) -> list[bytes]:
        return [name + stream.data for name, stream in zip(self.names, self.streams, strict=True)]


class Encoder(nn.Module):
    """A picture to its wavelet pyramid, and the context network that codes it."""

    def __init__(self) -> None:
        super().__init__()
        self.color = ColorTransform()
        self.wavelet = Wavelet(LEVELS)
        self.context = entropy.make_network()

    def forward(self, x: Tensor) -> Tensor:
        planes = self.color(x)
        for channel in range(x.shape[1]):  # one at a time, which takes a third of the memory
            planes[:, channel : channel + 1] = self.wavelet(planes[:, channel : channel + 1].clone())
        return planes

    def code(
        self, pyramid: Tensor, size: int, plan: Callable[[Curve], Layout], n: int, *, trace: bool
    ) -> Coded:
        """Code a ``(C, H, W)`` pyramid for ``n`` payloads of ``size`` bytes.

        The plan is made twice: on a model, to learn how far to code, and then on what was coded.
        """
        pyramid = pyramid.detach().to("cpu", torch.float32).nan_to_num().contiguous()
        model, weights = RateModel(pyramid), entropy.integer_weights(self.context)
        layout = plan(Curve(model.sizes / n, model.errors))
        shares = np.array([len(carriers) for carriers in layout.subsets])
        lattice = Lattice(pyramid.shape[1], pyramid.shape[2], len(shares))
        foreseen = size - layout.parity_size
        threshold = model.threshold(n * foreseen - lattice.count * lattice.name_size)
        tiles = lattice.split(model.size_map(threshold, lattice.shape), shares)

        def code_tiles(length: int) -> list[bitplanes.Stream]:
            def code_tile(job: tuple[Cells, int]) -> bitplanes.Stream:
                tile, room = lattice.pixels(job[0]), job[1] * length - lattice.name_size
                return bitplanes.encode(pyramid.numpy(), tile, weights, room, threshold, trace=trace)

            jobs = list(zip(tiles, shares.tolist(), strict=True))
            return in_parallel(code_tile, jobs, pyramid.shape, "encoding")

        length = min(size - 1, round(_MARGIN * foreseen) + 8)
        streams = code_tiles(length)
        sizes = np.linspace(0, 1, 160) ** 2 * length
        errors = sum(
            np.interp(sizes * share - lattice.name_size, np.arange(len(s.errors)), s.errors)
            for s, share in zip(streams, shares, strict=True)
        )
        layout = plan(Curve(sizes, np.asarray(errors)))
        if size - layout.parity_size > length:  # only a complete stream may be padded
            streams = code_tiles(size - layout.parity_size)
        return Coded(layout, [lattice.name(cells) for cells in tiles], streams)
