"""MDROQ as a scheme: its settings, its payloads, and the paths through its two modules."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from numbers import Real
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from mdtorch.bitstream import coefficients
from mdtorch.bitstream.fields import Reader
from mdtorch.bitstream.jit import parallel_map
from mdtorch.codecs.base import DEFAULT_LOSS, Shape
from mdtorch.codecs.likelihood import block_likelihoods
from mdtorch.codecs.mdroq.bins import DeadZone
from mdtorch.codecs.mdroq.decoder import Arrival, IntersectionDecoder
from mdtorch.codecs.mdroq.encoder import Steps, TwoRateEncoder
from mdtorch.codecs.mdroq.prediction import ENTRIES
from mdtorch.codecs.mdroq.subsets import Subsets, subsets_for
from mdtorch.codecs.rate import Attempt, Coder, Setting
from mdtorch.codecs.registry import register
from mdtorch.codecs.stepped import SteppedCodec
from mdtorch.errors import ArgumentError
from mdtorch.nn.quantizer import straight_through

_POWER = 1.5  # the coarse step is the fine one over this power of the protection
_LEAST_PROTECTION = 1 / 512
_DEAD_ZONE_UNIT = 1 / 512


class Sparse(NamedTuple):
    """A plane's indices that are not zero: sixteen whole descriptions would not fit in memory."""

    places: NDArray[np.int32]
    values: NDArray[np.int32]
    blocks: int

    @classmethod
    def of(cls, indices: NDArray[np.int32]) -> "Sparse":
        places = np.flatnonzero(indices != 0)
        return cls(places.astype(np.int32), indices.ravel()[places], indices.size // ENTRIES)

    def dense(self, dtype: type) -> NDArray[np.generic]:
        indices: NDArray[np.generic] = np.zeros(self.blocks * ENTRIES, dtype)
        indices[self.places] = self.values
        return indices.reshape(1, -1, ENTRIES)


class Part(NamedTuple):
    """A parsed description."""

    setting: Setting
    dead_zone: float
    planes: list[Sparse]


@register("mdroq")
class MDROQ(SteppedCodec):
    """Multiple descriptions by randomly offset quantizers, after Meng et al.

    ::

        x -> lapped transform -> own subset    -> fine quantizer              -> intersect -> x_hat
                              -> other subsets -> predict -> coarse quantizer ->  all bins

    Descriptions predict a block from different neighbours, so their bins are offset from each other
    and every further description narrows the intersection. ``step`` is the fine step, and the
    coarse one is ``step / protection ** 1.5``; both learn. ``dead_zone`` moves every threshold that
    many steps away from zero: 0 gives the paper's uniform quantizers.
    """

    encoder_type: ClassVar[type[TwoRateEncoder]] = TwoRateEncoder
    decoder_type: ClassVar[type[IntersectionDecoder]] = IntersectionDecoder
    settings = ("log_step", "log_protection")

    def __init__(
        self,
        n: int | None = None,
        loss: float = DEFAULT_LOSS,
        *,
        step: float = 16.0,
        protection: float = 0.5,
        dead_zone: float = 0.14,
    ) -> None:
        super().__init__(n, loss, step=step, protection=protection)
        if not isinstance(dead_zone, Real) or not 0 <= dead_zone < 0.5:
            raise ArgumentError(f"expected dead_zone to be from 0 to below 0.5, got {dead_zone!r}")
        self.dead_zone = math.floor(dead_zone / _DEAD_ZONE_UNIT) * _DEAD_ZONE_UNIT
        least = max(self.protection, _LEAST_PROTECTION)
        self.log_protection = nn.Parameter(torch.tensor(math.log(least)))
        self.encoder = self.encoder_type(self.n)
        self.decoder = self.decoder_type(self.encoder)

    @property
    def setting(self) -> Setting:
        return Setting.nearest(self.log_step.exp().item(), self.log_protection.exp().item())

    def simulate(self, x: Tensor, received: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        size = x.shape[2], x.shape[3]
        subsets = subsets_for(*size, self.n)
        # Half precision cannot hold an index, let alone close the prediction loop.
        with torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False):
            x = x.to(torch.promote_types(x.dtype, torch.float32))
            steps = self._learnable_steps(x)
            indices = self.encoder(x, steps)
            likelihoods = [
                block_likelihoods(
                    each.unflatten(2, (-1, subsets.columns)), self.encoder.kinds(subsets, at), True
                )
                for at, each in enumerate(indices.unbind(1))
            ]
            return self.decoder(indices, received, steps, size), {"y": torch.stack(likelihoods, 1)}

    def prepare(self, x: Tensor) -> Coder:
        planes, subsets = self.encoder.analyse(x), subsets_for(*x.shape[2:], self.n)

        def code(setting: Setting) -> Attempt:
            steps = self._steps(setting, self.dead_zone, x)
            found = [
                [
                    Sparse.of(each.int().cpu().numpy())
                    for each in self.encoder.describe(p, subsets, steps)
                ]
                for p in planes
            ]
            parts = [Part(setting, self.dead_zone, list(each)) for each in zip(*found, strict=True)]
            payloads = parallel_map(
                lambda at: self._pack(parts[at], at, subsets),
                range(self.n),
                torch.get_num_threads(),
            )

            @cache
            def error(count: int) -> float:
                # The synthesis functions have unit energy and are nearly orthogonal.
                estimates = self._estimates(dict(enumerate(parts[:count])), subsets)
                errors = [(a - b).square_().mean() for a, b in zip(estimates, planes, strict=True)]
                return torch.stack(errors).mean().item()

            return Attempt(list(payloads), error)

        return code

    def parse(self, payload: bytes, index: int, shape: Shape) -> Part:
        reader, kinds = Reader(payload), self.encoder.kinds(subsets_for(*shape[1:], self.n), index)
        setting, dead_zone = Setting.read(reader), reader.uint() * _DEAD_ZONE_UNIT
        layout = (shape[0], *kinds.shape, ENTRIES)
        indices = coefficients.decode(reader.rest(), layout, kinds, predict_first=True)
        return Part(setting, dead_zone, [Sparse.of(plane) for plane in indices])

    def reconstruct(self, parts: Mapping[int, Part], shape: Shape) -> Tensor:
        subsets = subsets_for(*shape[1:], self.n)
        return self.decoder.synthesise(self._estimates(parts, subsets), subsets, shape[1:])

    def fit(self, batches: Iterable[Tensor]) -> None:
        """Set the predictors to the Wiener filters of these pictures under the present prefilter."""
        with torch.no_grad():
            self.encoder.predictor.fit(
                plane.unflatten(1, (-(-x.shape[2] // 8), -1))
                for x in batches
                for plane in self.encoder.analyse(x)
            )

    def _pack(self, part: Part, index: int, subsets: Subsets) -> bytes:
        kinds = self.encoder.kinds(subsets, index)
        indices = np.zeros((len(part.planes), *kinds.shape, ENTRIES), np.int32)
        for dense, plane in zip(indices, part.planes, strict=True):
            dense.ravel()[plane.places] = plane.values
        head = part.setting.pack() + bytes([round(part.dead_zone / _DEAD_ZONE_UNIT)])
        return head + coefficients.encode(indices, kinds, predict_first=True)

    def _estimates(self, parts: Mapping[int, Part], subsets: Subsets) -> Iterator[Tensor]:
        like, first = self.decoder.pull, next(iter(parts.values()))
        steps = self._steps(first.setting, first.dead_zone, like)
        arrived = torch.ones(1, 1, 1, dtype=torch.bool, device=like.device)
        for channel in range(len(first.planes)):
            arrivals = (
                Arrival(
                    at, torch.from_numpy(part.planes[channel].dense(np.float32)).to(like), arrived
                )
                for at, part in parts.items()
            )
            yield self.decoder.estimate(arrivals, subsets, steps)

    def _steps(self, setting: Setting, dead_zone: float, like: Tensor) -> Steps:
        coarse = setting.step / max(setting.protection, _LEAST_PROTECTION) ** _POWER
        steps = torch.tensor([setting.step, coarse], dtype=torch.float32).to(like)
        return Steps(steps[0], steps[1], DeadZone(dead_zone))

    def _learnable_steps(self, like: Tensor) -> Steps:
        """The nearest steps that a payload can carry, with the gradients of the parameters."""
        fine = self.log_step.exp().to(like.dtype)
        coarse = fine * (-_POWER * self.log_protection).exp()
        if like.is_meta:
            return Steps(fine, coarse, DeadZone(self.dead_zone))
        exact = self._steps(self.setting, self.dead_zone, like)
        fine, coarse = straight_through(exact.fine, fine), straight_through(exact.coarse, coarse)
        return Steps(fine, coarse, exact.quantizer)
