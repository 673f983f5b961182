"""The ``mdtorch`` command. Nothing here imports torch before a command needs it."""

from mdtorch.cli.app import main

__all__ = ["main"]
