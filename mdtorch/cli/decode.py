"""``mdtorch decode``."""

import os
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer
from tqdm import tqdm

import mdtorch
from mdtorch.cli import folders, options
from mdtorch.cli.printing import complain, picture, say
from mdtorch.errors import ArgumentError, Error


def decode(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE", help="Descriptions in any order, or folders of them."),
    ],
    output: Annotated[
        str,
        typer.Option(
            "-o", "--output", metavar="IMAGE", help="The picture: .png, .jpg, .tif, .webp, ..."
        ),
    ],
    checkpoint: options.Weights = None,
) -> None:
    """Make the best picture from whichever descriptions arrived.

    A damaged one counts as lost. If IMAGE is a folder or ends in a slash, each folder of
    descriptions becomes one PNG in it, which undoes an encode of many images.
    """
    paths = [path for given in files for path in folders.files_in(given)]
    if not (output.endswith(("/", os.sep)) or os.path.isdir(output)):
        say(_decode(paths, Path(output), checkpoint))
        return
    sets = defaultdict(list)
    for path in paths:
        sets[Path(os.path.abspath(path)).parent].append(path)
    top = Path(os.path.commonpath([folder.parent for folder in sets]))
    failed = 0
    for folder, members in tqdm(sets.items(), unit="image", leave=False, disable=None):
        try:
            say(_decode(members, Path(output, f"{folder.relative_to(top)}.png"), checkpoint))
        except Error as error:
            failed += 1
            complain("error", f"{members[0].parent}: {error}")
    if failed:
        raise Error(f"{failed} of {len(sets)} folders were not decoded")


def _decode(paths: list[Path], output: Path, checkpoint: Path | None) -> str:
    from mdtorch.data.writing import image_format, write_image

    image_format(output)  # a wrong name should fail before the work
    if folders.is_description(output):
        raise ArgumentError(f"{output} is a description: give the picture another name")
    descriptions = folders.load_all(paths)
    pixels = mdtorch.decode(descriptions, checkpoint=checkpoint)
    write_image(output, pixels)
    headers = set()
    for description in descriptions.values():
        with suppress(Error):
            headers.add(mdtorch.info(description))
    n = next(iter(headers)).n
    return f"{output}: {picture(*pixels.shape)}, from {len(headers)} of {n} descriptions"
