"""Image files and PIL images, as a viewer shows them."""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from mdtorch.data.profiles import to_srgb
from mdtorch.data.samples import Samples, check_size, flatten, scale_stored, split_alpha, upright
from mdtorch.errors import MAX_PIXELS, ArgumentError, Error

TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")


def from_file(path: str | os.PathLike[str], notes: list[str]) -> Samples:
    """The format is told from the contents, not the name."""
    with _decoding(), open(path, "rb") as opened:
        file = opened if opened.seekable() else io.BytesIO(opened.read())
        start = file.read(12)
        if not start:
            raise ArgumentError("it is empty")
        if start[4:8] == b"ftyp" and start[8:] in HEIC_BRANDS:
            return _from_heic(file, notes)
        try:
            return _from_pillow(Image.open(file), notes)
        except (OSError, ValueError, SyntaxError):
            if not start.startswith(TIFF_MAGIC):
                raise
        from mdtorch.data.tiff import read_tiff  # rarely needed, and slow to import

        file.seek(0)
        notes.clear()
        return read_tiff(file, notes)


def from_image(image: Image.Image, notes: list[str]) -> Samples:
    with _decoding():
        return _from_pillow(image, notes)


@contextmanager
def _decoding() -> Iterator[None]:
    """Turn whatever a decoder raises into the reason why the image cannot be read."""
    try:
        with warnings.catch_warnings():
            # Pillow warns of bad metadata, and of sizes from a little below our own limit.
            warnings.filterwarnings("ignore", module=r"PIL\.")
            yield
    except (Error, MemoryError):
        raise
    except Image.DecompressionBombError as error:
        raise ArgumentError(f"it is over the limit of {MAX_PIXELS // 10**6} megapixels") from error
    except UnidentifiedImageError as error:
        raise ArgumentError("it is not an image in a known format, or it is damaged") from error
    except Exception as error:  # on damaged files the decoders raise a dozen types
        if isinstance(error, OSError) and error.strerror:
            raise ArgumentError(error.strerror.lower()) from error
        raise ArgumentError(f"it is damaged, cut short or unsupported ({error})") from error


def _from_heic(file: IO[bytes], notes: list[str]) -> Samples:
    try:
        from pillow_heif import register_heif_opener
    except ImportError:
        with suppress(UnidentifiedImageError):  # an AVIF file may carry the same brand
            return _from_pillow(Image.open(file), notes)
        raise ArgumentError("it is HEIC, which needs: pip install 'mdtorch[heic]'") from None
    register_heif_opener()
    return _from_pillow(Image.open(file), notes)


def _from_pillow(image: Image.Image, notes: list[str]) -> Samples:
    check_size(*image.size)
    if _has_frames(image):
        which = f"frame {image.tell()}" if image.tell() else "the first"
        notes.append(f"it has several frames; {which} was taken")
    if _is_deep_planar(image):
        raise ValueError("Pillow misreads planes of 16 bits: give the file's path")
    layout = _png_layout(image)
    image.load()
    if image.mode in ("I", "F") or image.mode.startswith("I;16"):
        colour, alpha = _deep_grey(image, notes)
    else:
        colour, alpha = _eight_bits(image, layout)
    colour = to_srgb(colour, image.info.get("icc_profile"), notes)
    return upright(flatten(colour, alpha, notes), _orientation(image))


def _eight_bits(image: Image.Image, layout: str | None) -> tuple[Samples, Samples | None]:
    if image.mode == "CMYK":
        return np.asarray(image), None
    key = image.info.get("transparency")
    if image.mode == "L" and isinstance(key, int):
        # Pillow widens 2- and 4-bit samples to 8 bits, but not the one that is transparent.
        top = {"L;2": 3, "L;4": 15}.get(layout or "", 255)
        grey = np.asarray(image)[..., None]
        return grey, _keyed(grey, key * 255 // top if key <= top else key)
    if layout == "RGB;16B" and isinstance(key, tuple):
        # Pillow keeps the high byte of each sample, and would match it with the key's low byte.
        colour = np.asarray(image)
        return colour, _keyed(colour, np.array(key) >> 8)
    mode = "L" if image.mode in ("1", "L", "LA", "La") or layout == "LA;16B" else "RGB"
    mode += "A" if image.has_transparency_data else ""
    samples = np.asarray(image if image.mode == mode else image.convert(mode))
    return split_alpha(np.atleast_3d(samples))


def _deep_grey(image: Image.Image, notes: list[str]) -> tuple[Samples, Samples | None]:
    stored = np.asarray(image)[..., None]
    tags = getattr(image, "tag_v2", {})
    bits = None
    if image.mode.startswith("I;16"):
        bits = tags.get(ExifTags.Base.BitsPerSample, (16,))[0]
    elif image.mode == "I" and stored.min() >= 0:
        # Pillow also keeps 16-bit samples in this 32-bit mode.
        sixteen = image.format in ("PNG", "PPM") or 255 < stored.max() < 2**16
        bits = 16 if sixteen else None
    grey = scale_stored(stored, bits, notes)
    if tags.get(ExifTags.Base.PhotometricInterpretation) == 0:  # zero is white
        grey = np.invert(grey)
    key = image.info.get("transparency")
    return grey, None if key is None else _keyed(stored, key)


def _keyed(samples: np.ndarray, transparent: int | np.ndarray) -> Samples:
    return np.where((samples == transparent).all(2, keepdims=True), np.uint8(0), np.uint8(255))


def _is_deep_planar(image: Image.Image) -> bool:
    """Whether it is an uncompressed TIFF with a plane for each channel and over 8 bits."""
    tags, names = getattr(image, "tag_v2", {}), ExifTags.Base
    planar = tags.get(names.PlanarConfiguration) == 2 and tags.get(names.Compression, 1) == 1
    return planar and tags.get(names.BitsPerSample, (1,))[0] > 8


def _png_layout(image: Image.Image) -> str | None:
    """How a PNG stores its samples. Pillow forgets it on loading, but the file still tells."""
    if image.format != "PNG":
        return None
    tiles = getattr(image, "tile", None)
    if not tiles:
        with suppress(OSError), Image.open(getattr(image, "filename", "")) as again:
            tiles = again.tile
    return str(tiles[0].args) if tiles else None


def _has_frames(image: Image.Image) -> bool:
    # Pillow counts a Photoshop file's layers as frames, and reads their blend.
    return image.format != "PSD" and getattr(image, "is_animated", False)


def _orientation(image: Image.Image) -> object:
    try:
        return image.getexif().get(ExifTags.Base.Orientation)
    except Exception:  # a viewer shows the picture however bad its metadata is
        return None
