"""Closed forms, bounds and allocations from the papers, as pure functions: one module a paper."""

from mdtorch.theory import baccaglini, meng, radulovic, romano, wang

__all__ = ["baccaglini", "meng", "radulovic", "romano", "wang"]
