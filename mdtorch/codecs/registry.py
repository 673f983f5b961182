"""The schemes by name."""

import re
from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, TypeVar

from mdtorch.bitstream.container import BUILT_IN
from mdtorch.errors import ArgumentError

if TYPE_CHECKING:
    from mdtorch.codecs.base import Codec

C = TypeVar("C", bound="type[Codec]")

DEFAULT = "layered"

_registered: dict[str, "type[Codec]"] = {}


def register(name: str) -> Callable[[C], C]:
    """Class decorator: make a :class:`Codec` a scheme, for ``encode``, ``train`` and ``eval``."""
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_-]{0,31}", name):
        raise ArgumentError(
            f"expected a scheme name of up to 32 lower-case letters, digits, - or _, got {name!r}"
        )

    def add(scheme: C) -> C:
        if name in BUILT_IN and not scheme.__module__.startswith(f"mdtorch.codecs.{name}"):
            raise ArgumentError(f"the name {name!r} belongs to a built-in scheme")
        scheme.name = name
        _registered[name] = scheme
        return scheme

    return add


def schemes() -> list[str]:
    """The names of the built-in schemes, the default first, and then of the registered ones."""
    return list(dict.fromkeys([*BUILT_IN, *_registered]))


def lookup(name: str) -> "type[Codec]":
    if name not in schemes():
        raise ArgumentError(f"unknown scheme {name!r}; the schemes are {', '.join(schemes())}")
    if name not in _registered:
        import_module(f"mdtorch.codecs.{name}")
    return _registered[name]
