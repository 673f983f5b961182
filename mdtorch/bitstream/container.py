"""The envelope of every description: a header and a checksum. See docs/format.md."""

import hashlib
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mdtorch.bitstream.fields import Reader, varint
from mdtorch.errors import MAX_PIXELS, ArgumentError, DescriptionError

VERSION = 1
MAX_DESCRIPTIONS = 16384
IMAGE_ID_BYTES = 3
SIGNATURE_BYTES = 4
#: Weight ids below this are revisions of the shipped weights; the rest are hashes of a user's.
FIRST_USER_WEIGHTS = 128

#: A scheme's place here, from 1, is its code in the header: append, never reorder.
BUILT_IN = (
    "layered", "mdroq", "pcmdc", "tlmdc", "trpcsq", "mmdsq", "mdtc",
    "sdtc", "mddc", "mdsq2", "lct", "mdsq", "rdmdc",
)  # fmt: skip

_MAGIC = 0xD0
_COLOUR = 0x80
_CODESTREAM = b"\xff\x4f\xff\x51"  # JPEG 2000: start of codestream, then the size segment
_COMMENT = b"\xff\x64"
_BINARY_COMMENT = b"\0\0"


@dataclass(frozen=True)
class Header:
    """What a description says about itself. Descriptions of one encoding differ only in index."""

    scheme: str
    n: int
    index: int
    channels: int
    height: int
    width: int
    image_id: int = 0
    weights: int = 0
    version: int = VERSION

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.channels, self.height, self.width


def pack(header: Header, payload: bytes) -> bytes:
    """One description. An ``rdmdc`` payload is a codestream, and takes the header as a comment."""
    fields = _fields(header)
    start = bytes([_MAGIC | header.version])
    head = start + zlib.crc32(start + fields + payload).to_bytes(4) + fields
    if header.scheme != "rdmdc":
        return head + payload
    at = 4 + int.from_bytes(payload[4:6])
    comment = _COMMENT + (len(head) + 4).to_bytes(2) + _BINARY_COMMENT + head
    return payload[:at] + comment + payload[at:]


def has_signature(start: bytes) -> bool:
    """Whether bytes that start so can be a description."""
    return start.startswith(_CODESTREAM) or (bool(start) and start[0] & 0xF0 == _MAGIC)


def pack_all(headers: Sequence[Header], payloads: Sequence[bytes]) -> list[bytes]:
    """One encoding's descriptions, under the image id that its payloads hash to."""
    digest = hashlib.blake2b(b"".join(payloads), digest_size=IMAGE_ID_BYTES)
    image_id = int.from_bytes(digest.digest())
    return [
        pack(replace(header, image_id=image_id), payload)
        for header, payload in zip(headers, payloads, strict=True)
    ]


def parse(description: bytes) -> tuple[Header, bytes]:
    """The inverse of :func:`pack`. The error's message says what is wrong with the bytes."""
    if not description:
        raise DescriptionError("it is empty")
    reader = Reader(_lift_comment(description))
    start = reader.take(1)
    if not has_signature(start):
        raise DescriptionError("it is not an mdtorch description")
    checksum, body = reader.uint(4), reader.rest()
    if zlib.crc32(start + body) != checksum:
        raise DescriptionError("it is damaged or cut short: its checksum is wrong")
    version = start[0] & 0x0F
    if version != VERSION:
        raise DescriptionError(f"it has format version {version}, which needs a newer mdtorch")
    reader = Reader(body)
    return _read_fields(reader), reader.rest()


def info(description: bytes) -> Header:
    """Check one description and return its header, without decoding it.

    Descriptions with the same ``image_id`` belong together.
    """
    if not isinstance(description, bytes | bytearray | memoryview):
        raise ArgumentError(f"expected a description as bytes, got {type(description).__name__}")
    try:
        return parse(bytes(description))[0]
    except DescriptionError as error:
        raise DescriptionError(f"cannot use this description: {error}") from None


def overhead(header: Header) -> int:
    """Bytes that :func:`pack` adds to a payload."""
    return len(pack(header, b""))


def _fields(header: Header) -> bytes:
    colour = _COLOUR if header.channels == 3 else 0
    if header.scheme in BUILT_IN:
        scheme = bytes([colour | BUILT_IN.index(header.scheme) + 1])
    else:
        scheme = bytes([colour, len(header.scheme)]) + header.scheme.encode("ascii")
    # Numbering the pairs (n, index) in a triangle fits both in one byte up to n = 15.
    place = header.n * (header.n - 1) // 2 + header.index
    numbers = (header.width, header.height, place, header.weights)
    return scheme + b"".join(map(varint, numbers)) + header.image_id.to_bytes(IMAGE_ID_BYTES)


def _read_fields(reader: Reader) -> Header:
    flags = reader.uint()
    code = flags & ~_COLOUR
    if code > len(BUILT_IN):
        raise DescriptionError(f"its scheme, number {code}, needs a newer mdtorch")
    scheme = BUILT_IN[code - 1] if code else reader.take(reader.uint()).decode("ascii", "replace")
    if not scheme.isprintable():
        raise DescriptionError("its scheme's name is not text")
    width, height, place, weights = (reader.varint() for _ in range(4))
    if not 0 < width * height <= MAX_PIXELS:
        raise DescriptionError(
            f"it claims {width}x{height} pixels; the limit is {MAX_PIXELS // 10**6} megapixels"
        )
    n = (1 + math.isqrt(1 + 8 * place)) // 2
    if n > MAX_DESCRIPTIONS:
        raise DescriptionError(f"it claims {n} descriptions; the limit is {MAX_DESCRIPTIONS}")
    index = place - n * (n - 1) // 2
    channels = 3 if flags & _COLOUR else 1
    return Header(scheme, n, index, channels, height, width, reader.uint(IMAGE_ID_BYTES), weights)


def _lift_comment(description: bytes) -> bytes:
    """Move a codestream's mdtorch comment to the front, which gives the plain layout."""
    if not description.startswith(_CODESTREAM):
        return description
    at = 4 + int.from_bytes(description[4:6])
    comment = description[at : at + 6]
    if comment[:2] != _COMMENT or comment[4:] != _BINARY_COMMENT:
        raise DescriptionError("it is a JPEG 2000 codestream that mdtorch did not write")
    end = at + 2 + int.from_bytes(comment[2:4])
    return description[at + 6 : end] + description[:at] + description[end:]
