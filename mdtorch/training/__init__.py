"""Fitting any scheme to a folder of images."""

from mdtorch.training.run import train

__all__ = ["train"]
