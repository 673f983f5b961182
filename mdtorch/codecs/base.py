"""What every scheme is: a module that trains, and that writes and reads real descriptions."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mdtorch.bitstream import container
from mdtorch.bitstream.container import Header
from mdtorch.bitstream.jit import parallel_map
from mdtorch.bitstream.receive import Delivery, Descriptions, receive
from mdtorch.codecs.target import IMBALANCE, LEAST_FILL, BudgetTooSmall, Target
from mdtorch.codecs.weights import fingerprint
from mdtorch.data.pixels import ImageLike, to_pixels
from mdtorch.errors import ArgumentError, DescriptionError, Error
from mdtorch.nn.channels import Channel, Erasure
from mdtorch.nn.checks import (
    check_integer,
    check_mask,
    check_positive,
    check_probability,
    check_shape,
)

Shape = tuple[int, int, int]  #: channels, height, width

DEFAULT_LOSS = 0.1
_AMPLE_BPP = 1e9


class Codec(nn.Module):
    """A multiple-description scheme: ``x -> encoder -> channel -> decoder -> x_hat``.

    A scheme sets ``encoder`` and ``decoder``, and defines four methods on top of them:

    - :meth:`simulate`, the differentiable path behind ``forward``;
    - :meth:`write`, from a picture to ``n`` payloads;
    - :meth:`parse`, from one payload to its symbols;
    - :meth:`reconstruct`, from the symbols that arrived to a picture.

    Headers, checksums, budgets and bad input are dealt with here. A decoder is built from ``n`` and
    the weights alone, so any option that it needs must travel in the payload.
    """

    name: ClassVar[str]
    n_range: ClassVar[tuple[int, int]] = (2, 16)
    default_n: ClassVar[int] = 4
    suffix: ClassVar[str] = ".mdt"  #: of a description's file

    channel: Channel

    def __init__(self, n: int | None = None, loss: float = DEFAULT_LOSS) -> None:
        super().__init__()
        n = self.default_n if n is None else n
        self.n = check_integer(f"n for {self.name}", n, *self.n_range)
        self.loss = check_loss(loss)
        self.channel = Erasure(self.loss, at_least_one=True)
        self._revisions: dict[int, int] = {}  # fingerprint to revision, for shipped weights

    def simulate(self, x: Tensor, received: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The picture decoded from the ``(B, n)`` mask, and the likelihoods of all descriptions."""
        raise NotImplementedError

    def write(self, x: Tensor, target: Target | None) -> list[bytes]:
        """Payloads for one picture, ``(1, C, H, W)`` in [0, 1].

        With no target they are coded as :meth:`simulate` codes them. Raises ``BudgetTooSmall``.
        """
        raise NotImplementedError

    def parse(self, payload: bytes, index: int, shape: Shape) -> Any:
        """One description's symbols. Raises ``DescriptionError``. Runs on several threads."""
        raise NotImplementedError

    def reconstruct(self, parts: Mapping[int, Any], shape: Shape) -> Tensor:
        """The picture, ``(1, C, H, W)``, from what :meth:`parse` gave, by description index."""
        raise NotImplementedError

    def fit(self, batches: Iterable[Tensor]) -> None:
        """Set what has a closed form from one pass over image batches, before gradient descent."""

    @classmethod
    def choose_n(cls, pixels: Tensor, bpp: float, loss: float) -> int:
        """The ``n`` that ``n="auto"`` stands for, given a uint8 ``(C, H, W)`` picture."""
        raise ArgumentError(f"{cls.name} cannot choose n by itself: give a number")

    def weights(self) -> dict[str, Tensor]:
        """What a checkpoint holds."""
        return dict(self.state_dict())

    def identity(self) -> dict[str, Tensor]:
        """The weights that decoding depends on: a header names them by their hash."""
        return self.weights()

    def load_weights(self, tensors: Mapping[str, Tensor]) -> None:
        self.load_state_dict(tensors)

    def forward(self, x: Tensor, received: Tensor | None = None) -> dict[str, Any]:
        """Code a batch, float ``(B, C, H, W)`` in [0, 1], and decode it from what arrives.

        ``received`` is a ``(B, n)`` bool mask; without it the channel draws one. The result has
        ``x_hat``, ``received`` and ``likelihoods``: a dict of ``(B, n, ...)`` tensors, whose summed
        ``-log2`` is the size of all descriptions in bits, headers apart.
        """
        check_shape("the image", x, "B", "C", "H", "W")
        if x.shape[1] not in (1, 3) or not x.is_floating_point() or not x.numel():
            raise ArgumentError(
                "expected a float image (B, C, H, W) with 1 or 3 channels, "
                f"got {x.dtype} {tuple(x.shape)}"
            )
        if received is None:
            received = self.channel.mask(x.shape[0], self.n, x.device)
        check_mask(received, x.shape[0], self.n)
        received = received.to(x.device)
        x_hat, likelihoods = self.simulate(x, received)
        x_hat = x_hat if self.training else x_hat.clamp(0, 1)
        return {"x_hat": x_hat, "likelihoods": likelihoods, "received": received}

    def compress(
        self,
        image: ImageLike,
        *,
        bpp: float | None = None,
        redundancy: float | None = None,
        packet_size: int | None = None,
    ) -> list[bytes]:
        """One picture's descriptions: within ``bpp``, or else just as ``forward`` codes it."""
        pixels = to_pixels(image)
        channels, height, width = pixels.shape
        weights = self._weights_id()
        headers = [
            Header(self.name, self.n, index, channels, height, width, weights=weights)
            for index in range(self.n)
        ]
        overheads = [container.overhead(header) for header in headers]

        def target_at(rate: float) -> Target:
            budget = rate * height * width / 8
            each = min(math.floor(IMBALANCE * budget / self.n), packet_size or math.inf)
            return Target(
                total=math.floor(budget) - sum(overheads),
                least=math.ceil(LEAST_FILL * budget) - sum(overheads),
                each=int(each) - max(overheads),
                loss=self.loss,
                redundancy=check_redundancy(redundancy),
                packets=packet_size is not None,
            )

        if bpp is None and (redundancy is not None or packet_size is not None):
            raise ArgumentError("redundancy and packet_size need a bpp")
        target = None if bpp is None else target_at(check_bpp(bpp))
        try:
            with self._coding() as like:
                payloads = self.write(pixels[None].to(like).div_(255), target)
        except BudgetTooSmall as small:
            largest = max(small.sizes) + max(overheads)
            if packet_size is not None and largest > packet_size:
                raise ArgumentError(
                    f"packet_size={packet_size} is too small for {self.name}: "
                    f"the smallest that works here is {largest}"
                ) from None
            raise ArgumentError(
                f"bpp={bpp:g} is too small for {self.n} {self.name} descriptions of a "
                f"{width}x{height} image: the smallest that works is "
                f"bpp={_smallest_rate(small.sizes, target_at):g}"
            ) from None
        return container.pack_all(headers, payloads)

    def decompress(self, descriptions: Descriptions) -> Tensor:
        """The uint8 ``(C, H, W)`` picture from any of the descriptions that this module wrote."""
        delivery = receive(descriptions)
        header = delivery.header
        if (header.scheme, header.n) != (self.name, self.n):
            raise Error(
                f"these are {header.scheme} descriptions with n={header.n}, "
                f"and this is {self.name} with n={self.n}"
            )
        if header.weights != self._weights_id():
            raise Error("these descriptions were encoded with other weights than this module's")
        return self._decode(delivery)

    def _decode(self, delivery: Delivery) -> Tensor:
        shape = delivery.header.shape

        def parse(index: int) -> tuple[int, Any]:
            try:
                with torch.no_grad(), torch.autocast("cpu", enabled=False):
                    return index, self.parse(delivery.payloads[index], index, shape)
            except DescriptionError as error:
                return index, error

        with self._coding():
            parts = {}
            threads = torch.get_num_threads()
            for index, part in parallel_map(parse, sorted(delivery.payloads), threads):
                if isinstance(part, DescriptionError):
                    delivery.skipped[delivery.names[index]] = str(part)
                else:
                    parts[index] = part
            delivery.report(len(parts))
            x_hat = self.reconstruct(parts, shape)[0]
            return (x_hat * 255).nan_to_num_().round_().clamp_(0, 255).to("cpu", torch.uint8)

    def _weights_id(self) -> int:
        current = fingerprint(self.identity())
        return self._revisions.get(current, current)

    @contextmanager
    def _coding(self) -> Iterator[Tensor]:
        """Eval mode, no gradients, no autocast. Yields a tensor of the module's type and device."""
        like = next(self.parameters(), torch.empty(0, dtype=torch.float32))
        training = [module for module in self.modules() if module.training]
        self.eval()
        try:
            with torch.no_grad(), torch.autocast(like.device.type, enabled=False):
                yield like
        finally:
            for module in training:
                module.training = True


def check_bpp(bpp: object) -> float:
    """Any finite rate is accepted; far beyond an exact picture they all give the same."""
    return min(check_positive("bpp", bpp), _AMPLE_BPP)


def check_loss(loss: object) -> float:
    if check_probability("loss", loss) == 1:
        raise ArgumentError("expected loss to be below 1, got 1: nothing would ever arrive")
    return check_probability("loss", loss)


def check_redundancy(redundancy: object) -> float | None:
    if redundancy is None:
        return None
    if not isinstance(redundancy, Real) or math.isnan(redundancy):
        raise ArgumentError(f"expected redundancy to be a number, got {redundancy!r}")
    return min(max(float(redundancy), 0.0), float(container.MAX_DESCRIPTIONS))


def _smallest_rate(sizes: list[int], target_at: Callable[[float], Target]) -> float:
    """The least bpp, to three digits, at which payloads of these sizes fit."""
    low, high = -20.0, 40.0
    for _ in range(40):
        middle = (low + high) / 2
        target = target_at(2**middle)
        fits = sum(sizes) <= target.total and max(sizes) <= target.each
        low, high = (low, middle) if fits else (middle, high)
    unit = 10.0 ** (math.floor(high * math.log10(2)) - 2)
    return math.ceil(2**high / unit) * unit
