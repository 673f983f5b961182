"""Trellis-coded quantization on tensors: a model of :mod:`mdtorch.entropy.trellis`.

The real search is one long loop. Here a smaller trellis is searched over many short stretches at
once.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mdtorch.entropy import bitplanes, trellis
from mdtorch.entropy.bitplanes.quantizer import TYPICAL_UPPER, UPPER_BITS, UPPER_POINT

_STATES, _STRETCH = 8, 32
_SLOPE = bitplanes.SLOPE / bitplanes.STEP**2
_UNREACHED = 1e4
#: A stretch that could start in any state would beat the real search, and one that had no choice
#: would lose to it. The states are put in some order, each this many squared steps behind the last.
_HANDICAP = 0.03


class TrellisQuantizer(nn.Module):
    """Magnitudes in steps and their activities, to half steps and whether the quantizer was odd.

    Shape: two of ``(B, ...)`` to two of the same.
    """

    bits: Tensor
    origins: Tensor
    subsets: Tensor

    def __init__(self) -> None:
        super().__init__()
        origins, subsets = trellis.branches(_STATES)
        for name, table in {"bits": trellis.BITS, "origins": origins, "subsets": subsets}.items():
            self.register_buffer(name, torch.tensor(table).flatten(), persistent=False)

    def forward(self, magnitudes: Tensor, activity: Tensor) -> tuple[Tensor, Tensor]:
        batch, count = magnitudes.shape[0], magnitudes[0].numel()
        spare = -count % (_STRETCH * _STATES)

        def in_stretches(values: Tensor) -> Tensor:
            return F.pad(values.flatten(1), (0, spare)).view(-1, _STRETCH).mT.contiguous()

        rows = in_stretches(activity.clamp(max=255).int() * (trellis.ODD_ZERO + 1))
        costs, halves = zip(*map(self._points, in_stretches(magnitudes), rows), strict=True)
        subsets = self._search(costs)
        chosen = torch.cat([each.gather(0, at) for each, at in zip(halves, subsets, strict=True)])
        results = chosen, (torch.cat(subsets) % 2).to(chosen)
        first, second = (t.mT.reshape(batch, -1)[:, :count].view(magnitudes.shape) for t in results)
        return first, second

    def _points(self, magnitudes: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Each subset's cheapest point, ``(4, N)``: its cost over the even zero's, and its name."""
        subset = torch.arange(4, device=rows.device, dtype=magnitudes.dtype)[:, None]
        halves = (magnitudes / 2 + (2 - subset) / 4).floor_().clamp_(min=0).mul_(4).add_(subset)
        prices = self.bits.to(magnitudes) * _SLOPE
        places = halves.clamp(max=trellis.MOST_HALVES).int().add_(rows)
        costs = prices.index_select(0, places.flatten()).view(halves.shape)
        costs = costs.addcmul_(halves, halves / 4 - magnitudes)
        row = trellis.ODD_ZERO + 1
        upper = prices.index_select(0, rows // (2 * row) * row + 2) + _SLOPE * UPPER_BITS
        removed = UPPER_POINT * (2 * magnitudes - UPPER_POINT)
        upper = upper.mul_(TYPICAL_UPPER.price).sub_(removed, alpha=TYPICAL_UPPER.weight)
        costs = costs.addcmul_((halves - 2).clamp_(0, 1), upper)
        odd_zero = prices.index_select(0, rows + trellis.ODD_ZERO)
        zero = torch.addcmul(_UNREACHED * subset * (3 - subset), subset / 3, odd_zero)
        return costs.minimum(zero), halves * (zero - costs).sign_().clamp_(min=0)

    def _search(self, costs: tuple[Tensor, ...]) -> list[Tensor]:
        """By Viterbi's algorithm, the subsets ``(1, N)`` along the cheapest paths."""
        state = torch.arange(_STATES, device=costs[0].device)
        totals = ((3 * state[:, None] + state) % _STATES * _HANDICAP).to(costs[0])
        totals = totals.repeat(1, costs[0].shape[1] // _STATES)
        margins = []
        for cost in costs:
            paths = totals.index_select(0, self.origins).add_(cost.index_select(0, self.subsets))
            even, odd = paths.split(_STATES)
            totals = even.minimum(odd)
            margins.append(even - odd)
        state, subsets = totals.argmin(0, keepdim=True), []
        for margin in reversed(margins):
            branch = state + _STATES * (margin.gather(0, state) > 0)
            state = self.origins[None].gather(1, branch)
            subsets.append(self.subsets[None].gather(1, branch))
        return subsets[::-1]
