"""What mdtorch raises and warns with."""

import warnings

MAX_PIXELS = 100_000_000


class Error(Exception):
    """Base of every error that a user can cause."""


class ArgumentError(Error, ValueError):
    """An argument has a value, shape or type that cannot be used."""


class DescriptionError(Error, ValueError):
    """Bytes that are not a whole, valid description."""


class Notice(UserWarning):
    """The work went on, but something was skipped or changed on the way."""


def notify(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=3)
