"""Figs. 4 to 10 of Wang, Orchard, Vaishampayan and Reibman: the theory, and the four image coders.

python scripts/reproduce_wang.py CLASSIC_IMAGE_DIR -o FOLDER
"""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import mdtorch
from mdtorch.data.pixels import to_pixels
from mdtorch.nn.pairwise import PairwiseCorrelatingTransform
from mdtorch.theory import wang

SAMPLES = 100_000
PAIRINGS = (((1, 2), (3, 4), (5, 6)), ((1, 4), (2, 3), (5, 6)), ((1, 6), (2, 5), (3, 4)))
#: Fig. 10: the scheme, its total bpp, its redundancy, and the paper's side PSNR.
POINTS = (("mdtc", 0.725, 0.15, 27.94), ("mdtc", 0.77, 0.22, 29.63), ("mdsq2", 0.725, 0.15, 28.63))
PAPER_CENTRAL = 35.78


def entropy(values: Tensor) -> float:
    """Bits per value, each column of ``(samples, ...)`` from its own histogram."""
    counts = [column.unique(return_counts=True)[1] for column in values.flatten(1).T]
    return float(np.mean([-(c / len(values) * (c / len(values)).log2()).sum() for c in counts]))


def simulate(
    variances: Tensor, step: float, first: Tensor, second: Tensor, balance: Tensor | float = 1.0
) -> tuple[float, float]:
    """Redundancy and side distortion of ``(M, 2)`` Gaussian pairs through integer transforms."""
    layer = PairwiseCorrelatingTransform(len(variances), "general", angle=first, integer=True)
    layer.log_half_spread.copy_(((first - second) / 2).tan().log())
    layer.log_balance.copy_(torch.as_tensor(balance).log())
    channels = torch.cat([variances[:, 0], variances[:, 1].flip(0)]) / step**2
    x = torch.randn(SAMPLES, len(channels)) * channels.sqrt()
    sent, received = layer(x.round()), torch.eye(2, dtype=torch.bool).repeat(SAMPLES // 2, 1)
    error = (layer.estimate(sent, received, channels) - x).square().mean().item()
    return entropy(sent) - entropy(x.round()), error * step**2


def simulate_optimal(variances: Tensor, step: float, redundancy: Tensor) -> tuple[float, float]:
    angle = wang.optimal_angle(variances, redundancy)
    return simulate(variances, step, angle, -angle)


def draw(axes: Axes, label: str, x: Any, y: Any, points: list[tuple[float, float]]) -> None:
    """Theory as a line and Monte Carlo as dots; prints the largest gap between them."""
    (line,) = axes.plot(x, y, label=label)
    rates, errors = np.array(points).T
    axes.plot(rates, errors, "o", color=line.get_color(), markersize=4)
    # At zero redundancy the curves are vertical, and a gap in distortion means nothing.
    gap = np.abs(errors / np.interp(rates, x, y) - 1)[rates > 0.03].max()
    print(f"| {axes.get_title()} | {label} | {gap:.1%} |")


def general(axes: Axes) -> None:
    variances = torch.tensor([[1.0, 0.16]])
    for twentieths in (1, 6, 8):
        first = torch.tensor([twentieths * math.pi / 20])
        rho = torch.linspace(0, 1, 201) * min(math.log2(1 + 6.25 / first.tan().item() ** 2) / 4, 1)
        second = wang.second_angle(variances, first, rho)
        curve = wang.side_distortion(wang.general_transform(first, second), variances)
        points = [simulate(variances, 0.02, first, angle) for angle in second[::25]]
        draw(axes, f"θ1 = {twentieths}π/20", rho, curve, points)


def orthogonal(axes: Axes) -> None:
    variances, rho = torch.tensor([[1.0, 0.16]]), torch.linspace(0, 1, 201)
    points = [simulate_optimal(variances, 0.02, each) for each in rho[::20]]
    draw(axes, "optimal", rho, wang.optimal_distortion(variances, rho), points)
    angles = torch.linspace(0.02, math.pi / 4, 64)
    rho = wang.redundancy(wang.orthogonal_transform(angles), variances)
    points = [simulate(variances, 0.02, math.pi / 2 - angle, -angle) for angle in angles[::9]]
    draw(axes, "orthogonal", rho, wang.orthogonal_distortion(variances, rho), points)


def lengths(axes: Axes) -> None:
    variances, rho = torch.tensor([[1.8**2, 0.01]]), torch.linspace(0, 1.5, 201)
    axes.plot(rho, wang.optimal_distortion(variances, rho), "k:", label="no quantization")
    angles = wang.optimal_angle(variances, rho)
    for label, balances in (("equal", torch.ones_like(rho)), ("unequal", 0.5 / angles.tan())):
        matrices = wang.general_transform(angles, -angles, balances)
        cases = zip(angles[::20], balances[::20], strict=True)
        points = [simulate(variances, 0.09, angle, -angle, balance) for angle, balance in cases]
        rates = wang.redundancy(matrices, variances, 0.09)
        draw(
            axes, f"{label} lengths", rates, wang.side_distortion(matrices, variances, 0.09), points
        )


def pairings(axes: Axes) -> None:
    means = np.linspace(0, 1, 41) ** 2
    for pairing in PAIRINGS:
        variances = 0.4 ** torch.tensor(pairing)
        shares = [wang.allocate_redundancy(variances, mean) for mean in means]
        curve = [wang.optimal_distortion(variances, each).mean() for each in shares]
        points = [simulate_optimal(variances, 0.02, each) for each in shares[::5]]
        draw(axes, " ".join(f"({a},{b})" for a, b in pairing), means, curve, points)


def coarse(axes: Axes) -> None:
    variances, rho = torch.tensor([[1.0, 0.1]]), torch.linspace(0, 1, 201)
    matrices = wang.optimal_transform(wang.optimal_angle(variances, rho))
    rates, noise = wang.redundancy(matrices, variances, 0.3), wang.index_noise(matrices, 0.3)
    printed = wang.optimal_distortion(variances, rho, noise.mean(-1))
    axes.plot(rates, printed, "k:", label="(32)")
    points = [simulate_optimal(variances, 0.3, each) for each in rho[::20]]
    draw(axes, "(14)", rates, wang.side_distortion(matrices, variances, 0.3), points)
    axes.plot(0, variances.sum() / 4, "ko", fillstyle="none", label="unpaired")


def gaussian_figures() -> Figure:
    sheet = Figure(figsize=(10.5, 6), layout="constrained")
    print("| Figure | Curve | Largest gap, Monte Carlo to theory |\n|---|---|---|")
    for place, panel in enumerate((general, orthogonal, lengths, pairings, coarse), 1):
        axes = sheet.add_subplot(2, 3, place, title=f"Fig. {place + 3}")
        panel(axes)
        axes.set(xlabel="redundancy (bits per variable)", ylabel="side distortion")
        axes.legend()
    return sheet


def measure(pixels: Tensor, descriptions: list[bytes]) -> tuple[float, float, float]:
    """The bpp, the central PSNR, and the PSNR of the mean side error."""
    subsets = (descriptions, descriptions[:1], descriptions[1:])
    errors = [(mdtorch.decode(each).double() - pixels).square().mean().item() for each in subsets]
    central, side = (10 * math.log10(255**2 / e) for e in (errors[0], sum(errors[1:]) / 2))
    return 8 * sum(map(len, descriptions)) / pixels[0].numel(), central, side


def image_figure(pixels: Tensor) -> Figure:
    """Fig. 9: every coder at the paper's QP = 1, with plain rounding, against the rate of sdtc."""

    def at(scheme: str, **options: Any) -> tuple[float, float, float]:
        return measure(pixels, mdtorch.create(scheme, dead_zone=0, **options).compress(pixels))

    protections = np.linspace(0.1, 1, 10)
    curves = {
        "sdtc": [at("sdtc")],
        "mddc": [at("mddc")],
        "mdsq2": [at("mdsq2", protection=p) for p in (0, *protections)],
        "mdtc": [at("mdtc", protection=p) for p in protections],
    }
    rate, central, _ = curves["sdtc"][0]
    print(f"\nFig. 9: sdtc gives {central:.2f} dB at {rate:.3f} bpp (paper: 35.78 dB at 0.60)\n")
    print("| Scheme | Redundancy over sdtc: side PSNR |\n|---|---|")
    sheet = Figure(figsize=(6, 4), layout="constrained")
    axes = sheet.add_subplot(xlabel="redundancy over sdtc (%)", ylabel="side PSNR (dB)")
    for scheme, points in curves.items():
        extra, sides = [100 * (p[0] / rate - 1) for p in points], [p[2] for p in points]
        axes.plot(extra, sides, "o-", label=scheme, markersize=4)
        print(f"| {scheme} |", ", ".join(map("{:.0f}%: {:.2f}".format, extra, sides)), "|")
    for scheme, marker in (("mdtc", "kx"), ("mdsq2", "k+")):
        printed = np.array([(100 * p[2], p[3]) for p in POINTS if p[0] == scheme])
        axes.plot(*printed.T, marker, label=f"{scheme}, in the paper")
    axes.set_title(f"Fig. 9: central PSNR {central:.2f} dB, sdtc at {rate:.3f} bpp")
    axes.legend()
    return sheet


def budget_table(pixels: Tensor) -> None:
    print("\nFig. 10: ours (paper)\n\n| Scheme | Asked for | bpp | Central | Side |")
    print("|---" * 5 + "|")
    for scheme, bpp, redundancy, paper in POINTS:
        descriptions = mdtorch.encode(pixels, scheme=scheme, bpp=bpp, redundancy=redundancy)
        rate, central, side = measure(pixels, descriptions)
        asked = f"`bpp={bpp}, redundancy={redundancy}`"
        print(f"| {scheme} | {asked} | {rate:.3f} | {central:.2f} ({PAPER_CENTRAL}) ", end="")
        print(f"| {side:.2f} ({paper}) |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds lena.png")
    parser.add_argument("-o", "--output", type=Path, required=True, help="folder for the figures")
    args = parser.parse_args()
    try:
        lena = to_pixels(args.folder / "lena.png")
    except mdtorch.Error as error:
        parser.exit(1, f"{error}\n")
    args.output.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    with torch.no_grad():
        gaussian_figures().savefig(args.output / "wang-gaussian.png", dpi=85)
    image_figure(lena).savefig(args.output / "wang-coders.png", dpi=90)
    budget_table(lena)


if __name__ == "__main__":
    main()
