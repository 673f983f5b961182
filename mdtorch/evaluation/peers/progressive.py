"""JPEG 2000 quality layers under unequal protection: the earlier a layer, the smaller its ``k``."""

import numpy as np
from scipy.optimize import minimize

from mdtorch.bitstream.jpeg2000 import markers, openjpeg, packets
from mdtorch.bitstream.jpeg2000.openjpeg import Pixels
from mdtorch.codecs.rdmdc.ladder import Ladder
from mdtorch.codecs.target import arrivals
from mdtorch.evaluation.peers.shares import Layer, Peer, share_size
from mdtorch.theory.baccaglini import Floats

_MOST_LAYERS = 16
_LEAST_LAYER = 64  # bytes; a smaller one is mostly packet headers
_ROUNDS = 8


class UnequalProtection(Peer):
    """The layer sizes with the least expected error on the picture's own curve."""

    def layers(self, n: int, size: int, loss: float) -> list[Layer]:
        ks, parts = self._allocate(n, size - self.overhead(n, [(n, n * size)]), loss)
        room = size - self.overhead(n, [(k, n * size) for k in ks])
        best: list[Layer] = []
        most, aim = 0, float(room)
        for _ in range(_ROUNDS if len(ks) else 0):
            layers = self._code(ks, np.cumsum(ks * parts) * max(aim, 1))
            used = sum(share_size(len(data), k) for k, data in layers)
            if most < used <= room:
                best, most = layers, used
            if best and (most >= 0.995 * room or used == most < 0.9 * aim):
                break
            aim += room - used - (used > room) * 0.002 * room
        return best

    @staticmethod
    def show(start: bytes) -> Pixels:
        return openjpeg.decode(markers.finish(start))

    def _allocate(self, n: int, room: int, loss: float) -> tuple[np.ndarray, Floats]:
        """Each layer's ``k``, and the part of a description that its share takes."""
        curve, chance = Ladder(self.pixels, (64, 64)).curve, arrivals(n, loss)
        if n * room <= curve.rates[0]:
            return np.zeros(0, int), np.zeros(0)
        ks = np.arange(1, n + 1)
        if n > _MOST_LAYERS:
            tails = np.geomspace(1e-6, 0.9, _MOST_LAYERS)
            ks = np.unique(np.searchsorted(chance.cumsum(), tails)) + 1
        stops = np.add.reduceat(chance, ks - 1)  # the chance that a layer is the last to arrive

        def cost(parts: Floats) -> float:
            # The layers' errors lie on a smooth curve through the measured points.
            roots = np.sqrt(np.cumsum(ks * np.abs(parts)) * room / np.abs(parts).sum())
            rates, errors = [0, *curve.rates[1:]], [self.flat_error + 1, *curve.errors[1:]]
            reached = np.exp(np.interp(roots, np.sqrt(rates), np.log(errors)))
            return float(np.log(stops @ reached + (1 - stops.sum()) * self.flat_error + 1e-9))

        even, whole = np.full(len(ks), 1 / len(ks)), {"type": "eq", "fun": lambda x: x.sum() - 1}
        found = minimize(cost, even, method="SLSQP", bounds=[(0, 1)] * len(ks), constraints=whole)
        parts = np.abs(min([found.x, *np.eye(len(ks))], key=cost))
        kept = (ks * parts * room >= _LEAST_LAYER) | (parts == parts.max())
        return ks[kept], parts[kept] / parts[kept].sum()

    def _code(self, ks: np.ndarray, ends: Floats) -> list[Layer]:
        """The codestream, cut after the last code-block of each layer."""
        coded = openjpeg.encode(self.pixels, ends.tolist(), sizes=True)
        layout, count, body = markers.unwrap(coded)
        data = np.frombuffer(body, np.uint8).copy()
        layer, _, _, length, start = packets.read(data, layout.grids, layout.count, count)[2].T
        cuts = [0, *((start + length)[layer <= last].max(initial=0) for last in range(count))]
        pieces = [body[cuts[at] : cuts[at + 1]] for at in range(count)]
        pieces[0] = markers.begin(layout, count) + pieces[0]
        return [(int(k), piece) for k, piece in zip(ks, pieces, strict=True) if piece]
