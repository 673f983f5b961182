"""Learning rates: for each kind of weight, and over the time of a run."""

import math
from fnmatch import fnmatchcase

from mdtorch.codec.base import Codec
from mdtorch.training.recipe import Recipe

_WARM_UP = 20  # steps
_STEADY = 0.4  # the share of the time before the rate starts to fall
_LAST = 0.02  # the share of the rate that is left at the end

_SOAP_RATE = 0.012
#: Shares of that, by a parameter's name. What starts well trained, or moves every coefficient,
#: takes small steps.
_PACES = {
    "*.side_decoder.*": 1.0,
    "*.context.*": 0.1,
    "*.restorer.*": 0.2,
    "*.turn": 0.05,
    "*.entropy_coded": 0.02,
    "*.filters": 0.05,
    "*.prefilter": 0.1,
    "*": 0.3,
}


def learning_rate(codec: Codec, recipe: Recipe) -> float:
    if recipe.learning_rate is not None:
        return recipe.learning_rate
    if is_paced(recipe):
        return _SOAP_RATE
    # Adam moves every weight by about the rate, so this keeps the length of a step the same.
    count = sum(p.numel() for p in codec.parameters() if p.requires_grad)
    return float(f"{min(max(0.05 / math.sqrt(count or 1), 1e-4), 3e-3):.2g}")


def pace(name: str, recipe: Recipe) -> float:
    """A parameter's share of the learning rate. A rate that the user gives is for all alike."""
    if not is_paced(recipe):
        return 1.0
    return next(share for pattern, share in _PACES.items() if fnmatchcase(name, pattern))


def decay(step: int, spent: float) -> float:
    """The share of the rate for this step, when this share of the time has been ``spent``."""
    return min(step / _WARM_UP, 1) * min(max((1 - spent) / (1 - _STEADY), _LAST), 1)


def is_paced(recipe: Recipe) -> bool:
    """Whether each kind of weight learns in its own way."""
    return recipe.learning_rate is None and recipe.steered and recipe.optimizer == "soap"
