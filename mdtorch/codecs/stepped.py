"""The base of the schemes that are steered by a quantizer step and a protection."""

import math
from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor, nn

from mdtorch.codecs import rate
from mdtorch.codecs.base import DEFAULT_LOSS, Codec
from mdtorch.codecs.rate import Coder, Setting
from mdtorch.codecs.target import Target
from mdtorch.nn.checks import check_positive, check_probability
from mdtorch.nn.quantizer import straight_through


class SteppedCodec(Codec):
    """A scheme that defines :meth:`prepare`, and gets :meth:`write` with rate control from it.

    ``step``, in 8-bit pixel units, and ``protection``, from 0 to 1, are where ``forward`` works,
    and ``compress`` without a budget. The step is learnable. Payloads carry both, so neither is
    among the weights that a decoder needs.
    """

    #: False for a scheme with one fixed redundancy.
    tunable: ClassVar[bool] = True
    #: The parameters that payloads carry.
    settings: ClassVar[tuple[str, ...]] = ("log_step",)

    def __init__(
        self,
        n: int | None = None,
        loss: float = DEFAULT_LOSS,
        *,
        step: float = 16.0,
        protection: float = 0.5,
    ) -> None:
        super().__init__(n, loss)
        self.log_step = nn.Parameter(torch.tensor(math.log(check_positive("step", step))))
        self.protection = Setting.nearest(1, check_probability("protection", protection)).protection

    def prepare(self, x: Tensor) -> Coder:
        """Do the work that no setting changes, and return a function that does the rest."""
        raise NotImplementedError

    def reference(self) -> rate.Prepare | None:
        """The single-description coder for ``redundancy``, if not this one at protection 0."""
        return None

    @property
    def step(self) -> Tensor:
        """The step for ``forward``: the nearest that a payload can carry, with a gradient."""
        exact = self.log_step.exp()
        if exact.is_meta:
            return exact
        return straight_through(torch.full_like(exact, self.setting.step), exact)

    @property
    def setting(self) -> Setting:
        return Setting.nearest(math.exp(self.log_step.item()), self.protection)

    def write(self, x: Tensor, target: Target | None) -> list[bytes]:
        if target is None:
            return self.prepare(x)(self.setting).payloads
        return rate.meet(x, target, self.prepare, tunable=self.tunable, reference=self.reference())

    def weights(self) -> dict[str, Tensor]:
        """A tensor that the encoder and the decoder share is held once, under its first name."""
        first_names = self._first_names()
        return {key: value for key, value in self.state_dict().items() if first_names[key] == key}

    def identity(self) -> dict[str, Tensor]:
        return {key: value for key, value in self.weights().items() if key not in self.settings}

    def load_weights(self, tensors: Mapping[str, Tensor]) -> None:
        # Shipped weights serve every rate and carry no settings.
        tensors = {key: self.get_parameter(key).detach() for key in self.settings} | dict(tensors)
        names = self._first_names().items()
        shared = {key: tensors[first] for key, first in names if first in tensors}
        super().load_weights(tensors | shared)

    def _first_names(self) -> dict[str, str]:
        seen: dict[int, str] = {}
        state = self.state_dict(keep_vars=True)
        return {key: seen.setdefault(id(value), key) for key, value in state.items()}
