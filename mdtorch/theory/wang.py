"""Pairwise correlating transforms (Wang, Orchard, Vaishampayan and Reibman).

Independent Gaussians ``A`` and ``B`` become ``(C, D) = T (A, B)``, one for each of two
descriptions. Variances are ``(..., 2)`` tensors, the larger first, and matrices ``(..., 2, 2)``.
Redundancy is in bits, and side distortion is a mean squared error, both per variable. Equation
numbers are the paper's.
"""

import math

import torch
from torch import Tensor

__all__ = [
    "allocate_redundancy",
    "general_transform",
    "optimal_angle",
    "optimal_distortion",
    "optimal_transform",
    "orthogonal_distortion",
    "orthogonal_transform",
    "pair",
    "pairing_threshold",
    "redundancy",
    "side_distortion",
]


def _matrix(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    return torch.stack(torch.broadcast_tensors(a, b, c, d), -1).unflatten(-1, (2, 2))


def general_transform(first: Tensor, second: Tensor, balance: Tensor | float = 1.0) -> Tensor:
    """(6), (7): determinant 1, from the basis vectors' angles ``θ1 > θ2`` and ``r1 / r2``."""
    product = 1 / (first - second).sin()
    r1, r2 = (product * balance).sqrt(), (product / balance).sqrt()
    return _matrix(r2 * second.cos(), -r2 * second.sin(), -r1 * first.cos(), r1 * first.sin())


def optimal_transform(angle: Tensor) -> Tensor:
    """(34): equally long basis vectors at ``θ1`` and ``-θ1``."""
    return general_transform(angle, -angle)


def orthogonal_transform(angle: Tensor) -> Tensor:
    """(36): a rotation."""
    return _matrix(angle.cos(), angle.sin(), -angle.sin(), angle.cos())


def second_angle(variances: Tensor, first: Tensor, redundancy: Tensor) -> Tensor:
    """(12): the ``θ2`` that gives this redundancy with ``θ1``."""
    r = (variances[..., 0] / variances[..., 1]).sqrt()
    x = (r * first.cos()) ** 2 + first.sin() ** 2
    rise = 2 * r * (2 ** (4 * redundancy) - 1).sqrt() - (r**2 - 1) * (2 * first).sin()
    return first - torch.atan2(2 * x, rise)


def optimal_angle(variances: Tensor, redundancy: Tensor) -> Tensor:
    """(26): the ``θ1`` of the optimal transform with this redundancy."""
    r = (variances[..., 0] / variances[..., 1]).sqrt()
    return (r / (2 ** (2 * redundancy) + (2 ** (4 * redundancy) - 1).sqrt())).atan()


def index_noise(matrix: Tensor, step: Tensor | float) -> Tensor:
    """(5): the variances of the errors that the integer transform leaves in ``C`` and ``D``."""
    a, b, c, d = matrix.flatten(-2).unbind(-1)
    factors = (1 + a**2 + 2 * b**2 + ((1 - b) / d) ** 2, 1 + 2 * d**2 + c**2)
    return torch.stack(factors, -1) * step**2 / 12


def side_estimator(matrix: Tensor, variances: Tensor, step: Tensor | float = 0.0) -> Tensor:
    """(13), (4): column 0 estimates ``(A, B)`` from ``C`` alone, and column 1 from ``D`` alone.

    The covariance of ``C`` and ``D`` keeps its sign, which is negative for (34) and (36).
    """
    covariance = (matrix[..., 0, :] * variances * matrix[..., 1, :]).sum(-1, keepdim=True)
    power = (matrix**2 * variances[..., None, :]).sum(-1) + index_noise(matrix, step)
    from_c, from_d = (covariance / power.clamp(min=1e-30)).unbind(-1)
    a, b, c, d = matrix.flatten(-2).unbind(-1)
    return _matrix(d - b * from_c, d * from_d - b, a * from_c - c, a - c * from_d)


def redundancy(matrix: Tensor, variances: Tensor, step: float = 0.0) -> Tensor:
    """(11), or (48) with a quantizer step: the rate of ``(C, D)`` less that of ``(A, B)``."""
    power = (matrix**2 * variances[..., None, :]).sum(-1) + index_noise(matrix, step)
    return (power.prod(-1) / (variances + step**2 / 12).prod(-1)).log2() / 4


def side_distortion(matrix: Tensor, variances: Tensor, step: float = 0.0) -> Tensor:
    """(14): the error of :func:`side_estimator` for any transform. Without a step it is (19)."""
    gains = side_estimator(matrix, variances, step)
    a, b = variances.unbind(-1)
    power = (matrix**2 * variances[..., None, :]).sum(-1) + index_noise(matrix, step)
    explained = 2 * (gains * matrix.mT * variances[..., None]).sum((-2, -1))
    return (2 * (a + b) - explained + (gains**2 * power[..., None, :]).sum((-2, -1))) / 4


def optimal_distortion(
    variances: Tensor, redundancy: Tensor, noise: Tensor | float = 0.0
) -> Tensor:
    """(28), or (32) with the ``noise`` variance in ``C`` and ``D``: the optimal family's curve."""
    a, b = variances.unbind(-1)
    excess = noise / (a * b).sqrt() * (2 ** (1 + 2 * redundancy) - 2 ** (-2 * redundancy))
    return (1 + excess) * (a + b - (a - b) * (1 - 2 ** (-4 * redundancy)).sqrt()) / 4


def orthogonal_distortion(variances: Tensor, redundancy: Tensor) -> Tensor:
    """(38): the orthogonal family's curve. It ends at ``½ log2((r² + 1) / 2r)``, (40)."""
    return variances.sum(-1) / 4 * 2 ** (-4 * redundancy)


def redundancy_at_slope(variances: Tensor, slope: Tensor | float) -> Tensor:
    """(44): the redundancy of each pair at the common slope ``λ``."""
    gap = (variances[..., 0] - variances[..., 1]) / 4
    return ((1 + (2 * gap / slope) ** 2).sqrt() + 1).log2() / 4 - 1 / 4


def allocate_redundancy(variances: Tensor, mean: float) -> Tensor:
    """(43), (44): the redundancies of ``(M, 2)`` pairs, with this mean, of least distortion."""
    low, high = -200.0, 60.0
    for _ in range(60):
        middle = (low + high) / 2
        shares = redundancy_at_slope(variances.double() / variances.max(), 2**middle)
        low, high = (middle, high) if shares.mean() > mean else (low, middle)
    return shares.to(variances.dtype)


def pairing_threshold(step: float, alpha: float = 24.0) -> float:
    """The variance ``α Q² / 12`` at or below which a variable is better sent unpaired.

    The paper takes ``α = 24`` for small redundancies and 4 for large ones.
    """
    return alpha * step**2 / 12


def pair(variances: Tensor, threshold: float = -math.inf) -> tuple[Tensor, Tensor]:
    """Pair the k-th largest of the variances above ``threshold`` with the k-th smallest of them.

    Returns the pairs' places, ``(..., N // 2, 2)``, and a mask of the rows that are in use.

    >>> places, used = pair(torch.tensor([4.0, 9.0, 0.1, 1.0, 2.0, 0.2]), threshold=0.5)
    >>> places[used].tolist()
    [[1, 3], [0, 4]]
    """
    order = variances.argsort(dim=-1, descending=True, stable=True)
    count = (variances > threshold).sum(-1, keepdim=True) // 2
    rank = torch.arange(variances.shape[-1] // 2, device=variances.device)
    smaller = order.gather(-1, (2 * count - 1 - rank).clamp(min=0))
    return torch.stack([order[..., : len(rank)], smaller], -1), rank < count
