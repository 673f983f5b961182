import itertools
import math

import pytest
import torch

from mdtorch.theory import wang


def t(*values):
    return torch.tensor(values, dtype=torch.float64).squeeze(0)


def test_the_general_curve_has_its_known_value():
    variances, first, rho = t(9, 0.49), t(0.3 * math.pi), t(-math.log2(math.sin(1)) / 2)
    matrix = wang.general_transform(first, wang.second_angle(variances, first, rho), 1.7)
    assert torch.det(matrix) == pytest.approx(1)
    assert wang.redundancy(matrix, variances) == pytest.approx(rho.item())
    assert wang.side_distortion(matrix, variances) == pytest.approx(1.304, abs=1e-3)


@pytest.mark.parametrize("rho", [0.05, 0.25, 1.0, 2.0])
def test_no_transform_beats_the_optimal_one(rho):
    variances, rho = t(1, 0.16), t(rho)
    matrix = wang.optimal_transform(wang.optimal_angle(variances, rho))
    best = wang.optimal_distortion(variances, rho)
    assert wang.redundancy(matrix, variances) == pytest.approx(rho.item())
    assert wang.side_distortion(matrix, variances) == pytest.approx(best.item())
    first = torch.linspace(0.001, 1.57, 2000, dtype=torch.float64)
    others = wang.general_transform(first, wang.second_angle(variances, first, rho))
    assert best - 1e-9 <= wang.side_distortion(others, variances).min() < 1.001 * best


def test_rotations_follow_the_orthogonal_curve():
    variances, matrix = t(1, 0.16), wang.orthogonal_transform(t(0.1, 0.4, math.pi / 4))
    rho = wang.redundancy(matrix, variances)
    curve = wang.orthogonal_distortion(variances, rho)
    assert torch.allclose(wang.side_distortion(matrix, variances), curve)
    assert rho[-1] == pytest.approx(math.log2((2.5**2 + 1) / 5) / 2)


def test_the_printed_quantization_term_lacks_only_the_cross_term():
    variances, rho = t(1, 0.16), t(0.4)
    angle = wang.optimal_angle(variances, rho)
    matrix, clean = wang.optimal_transform(angle), wang.optimal_distortion(variances, rho)
    printed = wang.optimal_distortion(variances, rho, wang.index_noise(matrix, 0.02).mean()) - clean
    # The noise moves the estimate along v1 + gain v2, and (16) takes v1 and v2 to be orthogonal.
    gain = -(1 - 2 ** (-4 * rho)).sqrt()
    whole = printed * (1 + 2 * gain * (2 * angle).cos() / (1 + gain**2))
    assert torch.isclose(wang.side_distortion(matrix, variances, 0.02) - clean, whole, rtol=0.01)


def test_allocation_beats_every_other_split():
    variances = t([1, 0.01], [0.4, 0.3])
    shares = wang.allocate_redundancy(variances, 0.2)
    first = torch.linspace(0, 0.4, 4001, dtype=torch.float64)
    splits = torch.stack([first, (0.4 - first).abs()], 1)
    best = splits[wang.optimal_distortion(variances, splits).sum(1).argmin()]
    assert torch.allclose(shares, best, atol=2e-4)


@pytest.mark.parametrize("rho", [0.05, 1.0])
def test_largest_with_smallest_is_the_best_of_all_pairings(rho):
    variances = torch.rand(6, dtype=torch.float64) ** 3

    def distortion(places):
        pairs = variances[torch.as_tensor(places)].sort(descending=True).values
        return wang.optimal_distortion(pairs, wang.allocate_redundancy(pairs, rho)).mean().item()

    pairings = {
        tuple(sorted(tuple(sorted(order[at : at + 2])) for at in (0, 2, 4)))
        for order in itertools.permutations(range(6))
    }
    assert len(pairings) == 15
    assert distortion(wang.pair(variances)[0]) == pytest.approx(min(map(distortion, pairings)))


def test_variables_near_the_quantization_noise_stay_unpaired():
    places, used = wang.pair(t(9, 1, 5, 2.1, 1.9, 3), wang.pairing_threshold(step=1, alpha=24))
    assert places[used].tolist() == [[0, 3], [2, 5]]
