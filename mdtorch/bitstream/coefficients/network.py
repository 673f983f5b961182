"""A small integer network from features to the chances of binary decisions.

The hidden layer is fixed. Each decision has an output unit that starts from the prior and goes on
learning, by gradient descent on its code length, as the stream is coded.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mdtorch.bitstream.coefficients.contexts import FEATURES, Ints, octave_steps
from mdtorch.bitstream.jit import inline
from mdtorch.bitstream.rangecoder import ONE

HIDDEN = 32
#: The output units: "more", and "the magnitude's class exceeds c" for c = 0, 1, ...
OUTPUTS = 14
#: Fractional bits of the features and hidden units, of the hidden weights, of the output weights.
UNIT_BITS, HIDDEN_BITS, OUTPUT_BITS = 6, 10, 20
PRIOR = Path(__file__).with_name("prior.json")

_REACH = 13 * 64  # logits are in 64ths of a bit
_ODDS = octave_steps(_REACH + 1)
_UPPER = [ONE * odds // (odds + _ODDS[0]) for odds in _ODDS]
_SQUASH = np.array([ONE - chance for chance in _UPPER[:0:-1]] + _UPPER, np.int32)


@cache
def prior() -> tuple[NDArray[np.int16], Ints, Ints]:
    """Hidden weights and biases, and output weights. The last hidden unit is a constant."""
    tables = json.loads(PRIOR.read_text())
    hidden = np.array(tables["hidden"], np.int32)
    outputs = np.array(tables["outputs"], np.int32) << OUTPUT_BITS - HIDDEN_BITS
    return hidden[:, :FEATURES].astype(np.int16), hidden[:, FEATURES] << UNIT_BITS, outputs


@inline
def squash(logit: int) -> int:
    """The chance of a one, out of ``ONE``."""
    return _SQUASH[np.uint64(min(max(logit, -_REACH), _REACH) + _REACH)]


@inline
def activate(
    hidden: Ints, features: NDArray[np.int16], weights: NDArray[np.int16], biases: Ints
) -> None:
    for unit in range(HIDDEN):
        total = biases[unit]
        for at in range(FEATURES):
            total = np.int32(total + np.int32(weights[unit, at]) * np.int32(features[at]))
        hidden[unit] = min(max(total >> HIDDEN_BITS, 0), 2047)


@inline
def respond(output: Ints, hidden: Ints) -> int:
    """The logit of one output unit."""
    total = np.int32(0)
    for unit in range(HIDDEN):
        total = np.int32(total + (output[unit] >> OUTPUT_BITS - HIDDEN_BITS) * hidden[unit])
    return int(total) >> HIDDEN_BITS


@inline
def learn(output: Ints, hidden: Ints, error: int) -> None:
    """One step of descent; ``error`` is the bit less its chance, out of ``ONE``."""
    for unit in range(HIDDEN):
        output[unit] += np.int32(error * hidden[unit] + (1 << 11)) >> 12
