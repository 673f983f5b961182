"""Send a photograph over UDP on loopback, through bursty loss, and watch it improve.

    python scripts/example_udp.py [IMAGE] -o udp.png

Nothing is acknowledged or sent again: each datagram is one description.
"""

import argparse
import socket
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import skimage.data
import torch

import mdtorch
from mdtorch.data.montage import side_by_side, thumbnail
from mdtorch.data.pixels import to_pixels
from mdtorch.data.writing import write_image
from mdtorch.nn import GilbertElliott


def send(packets: Sequence[bytes], address: tuple[str, int], link: GilbertElliott) -> None:
    arrives = link.sample(1, len(packets))[0].tolist()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for packet, kept in zip(packets, arrives, strict=True):
            if kept:
                sender.sendto(packet, address)
            time.sleep(0.001)  # a real link has a speed


def listen(receiver: socket.socket) -> Iterator[bytes]:
    """Datagrams, until the link has been silent for a second."""
    receiver.settimeout(1.0)
    try:
        while True:
            yield receiver.recv(65536)
    except TimeoutError:
        return


def run(args: argparse.Namespace) -> None:
    pixels = to_pixels(args.image or skimage.data.astronaut())
    link = GilbertElliott(args.loss, args.burst, generator=torch.Generator().manual_seed(args.seed))
    packets = mdtorch.encode(pixels, bpp=args.bpp, loss=args.loss, packet_size=args.packet_size)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        sender = threading.Thread(target=send, args=(packets, receiver.getsockname(), link))
        sender.start()
        arrived = list(listen(receiver))
        sender.join()
    print(f"{len(packets)} packets sent, {len(arrived)} arrived")

    panels = {"original": thumbnail(pixels)}
    for count in sorted({-(-len(arrived) * tenths // 10) for tenths in (2, 5, 7, 8, 10)}):
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always", mdtorch.Notice)
            picture = mdtorch.decode(arrived[:count])
        quality = 10 * (255**2 / (picture.float() - pixels).square().mean()).log10().item()
        print(f"after {count:4}: {quality:5.2f} dB ", *(note.message for note in notes))
        panels[f"{count} packets: {quality:.1f} dB"] = thumbnail(picture)
    write_image(args.output, side_by_side(panels))
    print(f"See them side by side in {args.output}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", type=Path, nargs="?")
    parser.add_argument("-o", "--output", type=Path, default=Path("udp.png"))
    parser.add_argument("--bpp", type=float, default=1.0)
    parser.add_argument("--packet-size", type=int, default=1200)
    parser.add_argument("--loss", type=float, default=0.15)
    parser.add_argument("--burst", type=float, default=3.0, help="mean length of a run of losses")
    parser.add_argument("--seed", type=int, default=0)
    try:
        run(parser.parse_args())
    except mdtorch.Error as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
