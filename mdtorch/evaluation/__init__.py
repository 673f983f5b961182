"""Measuring schemes and their peers on a folder of images, from real bytes."""

from mdtorch.evaluation.report import Report
from mdtorch.evaluation.run import evaluate

__all__ = ["Report", "evaluate"]
