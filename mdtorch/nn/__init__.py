"""Layers for multiple-description coding, each usable alone."""

import pkgutil
from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name[0].isupper():
        for found in pkgutil.iter_modules(__path__):
            if f"class {name}(" in open(f"{__path__[0]}/{found.name}.py").read():  # noqa: SIM115
                return getattr(import_module(f"{__name__}.{found.name}"), name)
    raise AttributeError(name)
