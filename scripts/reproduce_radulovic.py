"""Reproduce Radulovic and Frossard: Table I, the comparison with FEC, and mdsq on a picture.

python scripts/reproduce_radulovic.py [IMAGE] -o FOLDER
"""

import argparse
import itertools
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mdtorch
from mdtorch.data.pixels import to_pixels
from mdtorch.theory.radulovic import Design, best_fec, fec_distortion, mismatch, optimise

LOSSES = (0.001, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9)
#: The paper's Table I: by total rate, (N, m, p, q, a) for each of the losses.
TABLE = {
    5: ((2, 1, 1, 9, 9), (2, 1, 1, 9, 9), (2, 1, 1, 5, 2), (3, 1, 1, 1, 1), (3, 1, 1, 1, 1),
        (3, 1, 1, 1, 0), (3, 1, 1, 1, 0)),
    15: ((2, 19, 20, 24, 5), (3, 5, 10, 10, 1), (3, 7, 4, 4, 1), (4, 2, 3, 5, 1), (5, 1, 1, 4, 1),
         (5, 1, 1, 4, 0), (5, 1, 1, 4, 0)),
    25: ((3, 32, 39, 39, 1), (3, 48, 12, 12, 1), (4, 13, 5, 5, 1), (6, 1, 3, 18, 4),
         (8, 1, 2, 2, 1), (8, 1, 2, 2, 1), (8, 1, 2, 2, 0)),
    40: ((3, 176, 40, 250, 106), (4, 100, 19, 25, 3), (5, 28, 4, 8, 2), (7, 6, 5, 5, 1),
         (9, 2, 3, 4, 1), (11, 1, 4, 4, 1), (11, 1, 1, 2, 0)),
}  # fmt: skip


def decibels(ratio: float) -> float:
    return 10 * math.log10(ratio)


def compare_table() -> None:
    print("Table I: total rate, loss, the paper's design, ours, and our gain in dB")
    for rate, row in TABLE.items():
        for loss, entry in zip(LOSSES, row, strict=True):
            ours = optimise(rate, loss)
            gain = decibels(
                Design(*entry).expected_distortion(loss) / ours.expected_distortion(loss)
            )
            found = ours.n, ours.m, ours.p, ours.q, ours.a
            print(f"{rate:3} {loss:6}  {entry!s:24} {found!s:24} {gain:5.2f}")


def against_fec(rate: float, loss: float) -> tuple[float, float]:
    """The distortions of the best quantizer, and of the best code with as many packets."""
    design = optimise(rate, loss)
    k = best_fec(design.n, rate, loss)
    return design.expected_distortion(loss), fec_distortion(design.n, k, rate, loss)


def crossover(rate: float, low: float = 1e-4, high: float = 0.03) -> float:
    """The loss rate between these two at which the quantizer overtakes the code."""
    for _ in range(12):
        middle = math.sqrt(low * high)
        quantizer, code = against_fec(rate, middle)
        low, high = (middle, high) if code < quantizer else (low, middle)
    return high


def draw(path: Path) -> None:
    """Figs. 14 and 15."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    matched, mismatched = figure.subplots(1, 2)
    losses = np.geomspace(1e-4, 0.3, 15).tolist()
    for colour, rate, planned in (("C0", 5, 0.001), ("C1", 25, 0.05)):
        best = zip(*(against_fec(rate, loss) for loss in losses), strict=True)
        fixed = mismatch(rate, planned, losses).values()
        for axes, curves, note in ((matched, best, ""), (mismatched, fixed, f", for {planned}")):
            for name, style, curve in zip(("MDSQ", "FEC"), ("-", "--"), curves, strict=True):
                label = f"{name}, {rate} bits{note}"
                axes.semilogx(losses, 10 * np.log10(curve), colour + style, label=label)
    for axes, title in ((matched, "Designed for each loss rate"), (mismatched, "Designed for one")):
        axes.set(title=title, xlabel="loss rate", ylabel="expected distortion (dB)")
        axes.legend(fontsize="small")
    figure.savefig(path, dpi=90)


def code_picture(path: Path) -> None:
    pixels = to_pixels(path)
    descriptions = mdtorch.encode(pixels, scheme="mdsq", n=3, bpp=1.5, loss=0.1)
    print(f"mdsq with n=3, bpp=1.5, loss=0.1: {[len(each) for each in descriptions]} bytes")
    for count in (1, 2, 3):
        pictures = map(mdtorch.decode, itertools.combinations(descriptions, count))
        errors = ((picture.double() - pixels).square().mean().item() for picture in pictures)
        listed = " ".join(f"{decibels(255**2 / max(error, 1e-10)):.2f}" for error in errors)
        print(f"  {count} received: {listed} dB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("image", type=Path, nargs="?", help="the docs' figures are for Lena")
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    if arguments.image:
        try:
            code_picture(arguments.image)
        except mdtorch.Error as error:
            parser.error(str(error))
    compare_table()
    print(f"At 5 bits the quantizer beats FEC above a loss rate of {crossover(5):.4f}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    draw(arguments.output / "radulovic.png")


if __name__ == "__main__":
    main()
