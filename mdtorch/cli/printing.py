"""One line at a time, whatever is in a file's name."""

import sys
from typing import TextIO

from tqdm import tqdm


def say(message: object) -> None:
    _write(message, sys.stdout)


def complain(kind: str, message: object) -> None:
    _write(f"mdtorch: {kind}: {message}", sys.stderr)


def picture(channels: int, height: int, width: int) -> str:
    return f"{width}x{height} {'colour' if channels == 3 else 'grey'}"


def _write(message: object, stream: TextIO) -> None:
    """Line breaks, terminal codes and bytes that are not text are shown as escapes."""
    line = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(message))
    encoding = stream.encoding or "utf-8"
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), stream)
    stream.flush()
