"""The order in which a tile's bits are coded. One routine both writes and reads them.

Plane by plane from the top; within a plane, band by band from the coarsest; within a band, row by
row. So every context is a function of the indices, which is what lets tensors model the coder. The
last plane holds the parities, and there the state of the trellis is a context too.

``known`` is in half steps. A routine that codes returns whether to go on: false once the bytes have
run out.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from mdtorch.entropy import rangecoder, trellis
from mdtorch.entropy.bitplanes import features, lowbands, network
from mdtorch.entropy.bitplanes.features import QUIET
from mdtorch.entropy.bitplanes.grid import LOW, PHASES, SMALL_BAND, ZERO, Grid, estimate
from mdtorch.entropy.bitplanes.lowbands import LowBands
from mdtorch.entropy.bitplanes.network import REFINEMENT, SIGN, SIGNIFICANCE, Memory, Weights
from mdtorch.entropy.bitplanes.quantizer import FRACTION, HINT, HINT_UNIT
from mdtorch.entropy.rangecoder import ONE, Buffer, State, code_bit
from mdtorch.jit import bare, inline, inner

#: Quiet probabilities are scaled by the ones that came over those expected. Both counts start here,
#: and are halved when either passes the second.
_PRIOR_ONES, _MOST_ONES, _SCALE_BITS = 4 * ONE, 48 * ONE, 10


class Walk(NamedTuple):
    state: State
    buffer: Buffer
    grid: Grid
    lows: LowBands
    weights: Weights
    memory: Memory
    quiet: NDArray[np.int32]  #: by activity, edge and quantizer: a probability, or 0 until needed
    indices: NDArray[np.int32]  #: the encoder's magnitudes
    hints: NDArray[np.void]  #: what it notes for its next attempt
    gains: NDArray[np.float64]  #: by byte, the squared steps that it removes. It ends the stream.


def start(
    coder: tuple[State, Buffer], grid: Grid, weights: Weights, indices: NDArray[np.int32]
) -> Walk:
    hints = np.zeros(len(indices), HINT)
    lows, memory = lowbands.make(grid), network.memory(len(grid.bands))
    quiet, gains = np.zeros(2 * QUIET * QUIET, np.int32), np.zeros(len(coder[1]) + 1)
    return Walk(*coder, grid, lows, weights, memory, quiet, indices, hints, gains)


@bare
def run(walk: Walk, top: int, step_code: int) -> bool:
    """Code planes ``top`` to 0."""
    grid, state = walk.grid, 0
    for plane in range(top, -1, -1):
        threshold = PHASES * plane + step_code
        features.double_activity(grid)
        lowbands.forget(walk.lows)
        for band in grid.bands:
            if band.size and not band.awake and not _wake(walk, band, plane, threshold):
                return False
            if band.awake:
                features.open_plane(grid, band, plane + 1)
        for index, band in enumerate(grid.bands):
            if band.awake:
                if band.orientation != LOW:
                    lowbands.prepare(walk.lows, grid, band, plane)
                state = _code_band(walk, index, plane, threshold, state)
                if state < 0:
                    return False
            else:  # not at its flag, so that the restorer always finds depths in the bands' order
                band.depth = plane
    return True


@inline
def _wake(walk: Walk, band: np.record, plane: int, threshold: int) -> bool:
    """Code whether a sleeping band has a significant index in this plane."""
    awake = 1
    if band.size > SMALL_BAND:
        probability = _from_band(walk, band, network.WAKE_CLASS, threshold, 0, 0, 0)
        awake = code_bit(walk.state, walk.buffer, probability, int(band.peak >> plane > 0))
        if _stopped(walk):
            return False
    band.awake = awake
    return True


@inner
def _from_band(
    walk: Walk, band: np.record, kind: int, threshold: int, quantizer: int, activity: int, edge: int
) -> int:
    """A probability of significance from the state of the band, with no cells in sight."""
    memory = walk.memory
    features.describe_whole_band(memory.inputs, walk.grid, band, threshold)
    features.describe_summary(memory.inputs, quantizer, activity, edge, False)
    network.evaluate(walk.weights, memory, kind)
    return network.predict(walk.weights, memory, kind, SIGNIFICANCE, 0).probability


@inner
def _code_band(walk: Walk, index: int, plane: int, threshold: int, state: int) -> int:
    """One bit of each index. Returns the state of the trellis, or -1 if the bytes ran out."""
    grid, lows, memory = walk.grid, walk.lows, walk.memory
    band, encoding = grid.bands[index], not rangecoder.reading(walk.state)
    kind, least_active = network.kind(band), 0 if band.orientation == LOW else QUIET
    features.describe_whole_band(memory.inputs, grid, band, threshold)
    for each in range(len(walk.quiet)):
        walk.quiet[each] = 0
    ones = expected = _PRIOR_ONES
    found = 0
    for y in range(band.top, band.bottom):
        row, low_row = band.base + y * band.stride, band.low + y * band.stride
        while max(ones, expected) > _MOST_ONES:
            ones, expected = (ones + _PRIOR_ONES) >> 1, (expected + _PRIOR_ONES) >> 1
        scale = (ones << _SCALE_BITS) // expected
        for x in range(band.left, band.right):
            at, odd = uint64(row + x), state & 1
            known, activity = _wide(grid.known[at]), _wide(grid.activity[at])
            edge = _wide(lows.edges[uint64(low_row + x)]) if least_active else 0
            quantizer = 0 if plane else 2 * odd - 1
            bit = walk.indices[at] >> plane & 1 if encoding else 0
            negative = int(bit and grid.values[at] < 0)
            if not known and activity + edge < least_active:
                key = uint64(2 * (activity * QUIET + edge) + odd)
                if not walk.quiet[key]:
                    walk.quiet[key] = _from_band(
                        walk, band, kind, threshold, quantizer, activity, edge
                    )
                probability = min((walk.quiet[key] * scale >> _SCALE_BITS) + 1, ONE - ONE // 8)
                bit = code_bit(walk.state, walk.buffer, probability, bit)
                ones, expected = ones + ONE * bit, expected + walk.quiet[key]
                if bit:
                    negative = code_bit(walk.state, walk.buffer, ONE // 2, negative)
            else:
                features.describe_coefficient(memory.inputs, grid, band, y, x)
                features.describe_summary(memory.inputs, quantizer, activity, edge, True)
                if least_active:
                    lowbands.describe(memory.inputs, lows, low_row + x, band.stride)
                bit, negative = _code_by_network(walk, index, kind, known, bit, negative)
                if encoding and not plane and not known:
                    _note(walk, at, kind, quantizer)
            if _stopped(walk):
                return -1
            grid.depth[at], grid.cells[at] = plane, ZERO
            if known or bit:
                halves = abs(known) + (bit << plane + 1) - odd
                grid.known[at] = -halves if negative else halves
                grid.cells[at] = features.cell((halves >> plane) + 1, negative != 0)
                if encoding:
                    _credit(walk, abs(grid.values[at]), abs(known), halves, plane)
                if not known:
                    found += 1
                    if least_active:
                        features.spread(grid, band, y, x, 1)
            if not plane:
                state = trellis.NEXT[uint64(state), uint64(bit)]
    band.significant += found
    return state


@inline
def _code_by_network(
    walk: Walk, index: int, kind: int, known: int, bit: int, negative: int
) -> tuple[int, int]:
    """The bit of an index whose inputs are set, and its sign."""
    weights, memory = walk.weights, walk.memory
    network.evaluate(weights, memory, kind)
    if known:
        probability = network.predict(weights, memory, kind, REFINEMENT, 0).probability
        return code_bit(walk.state, walk.buffer, probability, bit), int(known < 0)
    probability = network.predict_significance(weights, memory, kind).probability
    bit = code_bit(walk.state, walk.buffer, probability, bit)
    network.learn_on_hidden(memory, SIGNIFICANCE, kind, bit * ONE - probability)
    network.learn_significance(memory, kind, bit * ONE - probability)
    if bit:
        probability = network.predict_sign(weights, memory, kind, index).probability
        negative = code_bit(walk.state, walk.buffer, probability, negative)
        network.learn_on_hidden(memory, SIGN, kind, negative * ONE - probability)
        network.learn_sign(memory, index, negative * ONE - probability)
    return bit, negative


@inline
def _note(walk: Walk, at: int, kind: int, quantizer: int) -> None:
    """Keep what the network has just said of this coefficient."""
    hint, coarser = walk.hints[at], network.LOGIT_UNIT // HINT_UNIT
    significance = network.predict(walk.weights, walk.memory, kind, SIGNIFICANCE, 0).logit
    negative = network.predict(walk.weights, walk.memory, kind, SIGN, 0).logit
    hint.quantizer, hint.significance = quantizer, features.clip(significance // coarser)
    hint.sign = features.clip((negative if walk.grid.values[at] < 0 else -negative) // coarser)


@inline
def _wide(value: int) -> int:
    """As the one integer type, so that each routine is compiled once."""
    return np.int64(value)  # type: ignore[return-value]


@inline
def _stopped(walk: Walk) -> bool:
    if rangecoder.reading(walk.state):
        return rangecoder.starved(walk.state)
    return rangecoder.written(walk.state) >= len(walk.buffer)


@inline
def _credit(walk: Walk, value: int, before: int, after: int, plane: int) -> None:
    """Count the error that a bit removed to the byte now being written."""
    magnitude = (value + 0.5) / FRACTION
    old, new = estimate(before, plane + 1), estimate(after, plane)
    walk.gains[rangecoder.written(walk.state) + 1] += (new - old) * (2 * magnitude - new - old)
