"""The TIFF files that Pillow refuses."""

import logging
from typing import IO, Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from mdtorch.data.profiles import to_srgb
from mdtorch.data.samples import Samples, check_size, flatten, scale, scale_stored, upright
from mdtorch.errors import ArgumentError

_COLOURS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_MOST_SAMPLES = 8

# Without a handler of its own, tifffile's remarks on odd tags would go to stderr.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_tiff(file: IO[bytes], notes: list[str]) -> Samples:
    with tifffile.TiffFile(file, name="image") as tiff:
        if not tiff.pages:
            raise ArgumentError("it is a damaged TIFF")
        if tiff.pages.is_multipage:
            notes.append("it has several frames; the first was taken")
        return _read_page(tiff.pages.first, notes)


def _read_page(page: Any, notes: list[str]) -> Samples:
    check_size(page.imagewidth, page.imagelength)
    if page.is_tiled:
        check_size(page.tilewidth, page.tilelength)
    colours = _COLOURS.get(page.photometric)
    if not colours or not colours <= page.samplesperpixel <= _MOST_SAMPLES or page.imagedepth > 1:
        raise ArgumentError("it is a TIFF that holds no grey, palette, RGB or CMYK picture")
    stored = page.asarray(squeeze=False)[:, 0]  # planes, height, width, interleaved samples
    stored = np.moveaxis(stored, 0, 2).reshape(page.imagelength, page.imagewidth, -1)
    bits = page.bitspersample if stored.dtype.kind in "bu" and page.bitspersample <= 16 else None

    if page.photometric == PHOTOMETRIC.PALETTE:
        colour = scale(page.colormap.T, 65535)[stored[..., 0]]
    else:
        colour = scale_stored(stored[..., :colours], bits, notes)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        colour = 255 - colour
    colour = to_srgb(colour, page.tags.valueof("InterColorProfile"), notes)

    if stored.shape[2] > colours:
        # Some writers mark alpha with a code of their own; only "unspecified" is plainly not alpha.
        extra = page.extrasamples[0] if page.extrasamples else EXTRASAMPLE.UNSPECIFIED
        if extra == EXTRASAMPLE.UNSPECIFIED:
            notes.append("its extra channels were left out")
        else:
            alpha = scale_stored(stored[..., colours : colours + 1], bits, notes)
            colour = flatten(colour, alpha, notes, premultiplied=extra == EXTRASAMPLE.ASSOCALPHA)
    return upright(colour, page.tags.valueof("Orientation"))
