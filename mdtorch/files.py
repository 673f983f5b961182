"""Writing files so that they appear whole or not at all."""

import os
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from mdtorch.errors import Error


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Write every file beside its place first, and move them in only once all are on disk."""
    drafts: dict[Path, Path] = {}
    path = Path()
    try:
        for path, data in contents.items():
            if path.is_dir():
                raise Error(f"cannot write {path}: it is a folder")
            path.parent.mkdir(parents=True, exist_ok=True)
            # Hidden, so that a draft left by a kill is not picked up by `out/*`.
            drafts[path] = path.with_name(f".{secrets.token_hex(6)}.part")
            with drafts[path].open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise Error(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def write_file(path: str | os.PathLike[str], data: bytes) -> None:
    write_files({Path(path): data})
