"""From the latest window of sound to the gain that each band should have.

This is the first half of chapter 22 again, one frame at a time. Tests hold it equal to the PyTorch model.
"""

import math
from typing import NamedTuple

import numpy as np

from tvf.errors import TvfError
from tvf.kernels.compiling import compiled, inlined
from tvf.kernels.simd import fill, load, store
from tvf.models import architecture as spec
from tvf.models.architecture import (
    BAND_FLOOR,
    FEATURE_OFFSET,
    FEATURE_SCALE,
    FEATURES,
    RECOVERY_MARGIN,
    RELATIVE_FLOOR,
    analysis_window,
)
from tvf.models.weights import Weights

# The pieces of a controller, compiled for one frame at a time. Importing PyTorch takes seconds, and each call
# into it takes longer than a whole frame of this model should. So inference has layers of its own, compiled
# by numba.


def tensor(weights: Weights, name: str, *shape: int) -> np.ndarray:
    """A named tensor, checked against the shape that the compiled code will take for granted.

    Compiled code checks no index, so every shape is checked as the weights are read.
    """
    value = weights.tensors.get(name)
    if value is None or value.shape != shape:
        raise TvfError(f"the weights are damaged: {name} should have shape {shape}")
    return value.astype(np.float32)


def linear(weights: Weights, name: str, outputs: int, inputs: int) -> np.ndarray:
    """A linear layer as one matrix (1 + inputs, outputs), the bias first. `name` has {} for "weight" or "bias"."""
    return np.vstack(
        [
            tensor(weights, name.format("bias"), outputs),
            tensor(weights, name.format("weight"), outputs, inputs).T,
        ]
    )


# Outputs are computed 32 at a time. All the layers of a model lie in one array, in the order in which they
# are used, and every layer's output is padded with zeros to whole blocks.
BLOCK = 32


def padded_width(width: int) -> int:
    """`width`, rounded up to whole blocks."""
    return width + -width % BLOCK


def packed(layers: list[np.ndarray]) -> np.ndarray:
    """Matrices cut into blocks of 32 outputs and stacked, in the order in which `dense` reads them."""
    padded = [np.pad(layer, ((0, 0), (0, -layer.shape[1] % BLOCK))) for layer in layers]
    rows = np.vstack([block for layer in padded for block in np.hsplit(layer, layer.shape[1] // BLOCK)])
    spare = np.empty(rows.size + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4  # so that no load straddles two cache lines
    aligned = spare[start : start + rows.size].reshape(rows.shape)
    aligned[:] = rows
    return aligned


@compiled
def dense(rows: np.ndarray, row: int, x: np.ndarray, inputs: int, outputs: int) -> tuple[np.ndarray, int]:
    """Apply the layer that starts at `rows[row]` to `x[:, :inputs]`. Returns the result and the next layer's row.

    A linear layer keeps its sums in vector registers while it runs through the inputs. Fetching a weight
    costs more than using it, so each serves two rows of the batch. A row with no partner pairs with itself.
    """
    y = np.empty((len(x), outputs + -outputs % BLOCK), np.float32)
    for block in range(0, outputs, BLOCK):
        for first in range(0, len(x), 2):
            second = min(first + 1, len(x) - 1)
            a = b = load(rows, (row,), BLOCK)
            for i in range(inputs):
                weight = load(rows, (row + 1 + i,), BLOCK)
                a, b = a + weight * fill(a, x[first, i]), b + weight * fill(a, x[second, i])
            store(y, (first, block), a)
            store(y, (second, block), b)
        row += 1 + inputs
    return y, row


# A call to `exp` would keep a loop from being vectorised. So we take $e^z - 1$ from its series for a small
# $z$, and double $z$ six times by $e^{2z} - 1 = (e^z - 1)(e^z + 1)$, which loses no digits.
ONE, TWO, SATURATED, NEGLIGIBLE = np.array([1, 2, 24, 1e-20], np.float32)
SERIES = tuple(np.array([1 / 120, 1 / 24, 1 / 6, 1 / 2, 1], np.float32))


@compiled
def sigmoid(x: np.float32) -> np.float32:
    """The logistic function, in plain single-precision arithmetic."""
    z, rise = min(max(-x, -SATURATED), SATURATED) / np.float32(64), np.float32(0)
    for term in SERIES:
        rise = (rise + term) * z
    for _ in range(6):
        rise *= rise + TWO
    return ONE / (TWO + rise)


@inlined
def relu(x: np.ndarray) -> np.ndarray:
    """Zero the negative values of x (batch, width), in place."""
    for n in range(len(x)):
        for i in range(x.shape[1]):
            x[n, i] = max(x[n, i], np.float32(0))
    return x


def fwp_layers(weights: Weights, name: str, inputs: int) -> tuple[list[np.ndarray], np.ndarray]:
    """The five matrices and the decay of an FWP layer.

    Each recurrent layer has one function that reads its weights and one that steps it.
    """
    width = weights.architecture.width
    sizes = {"program": inputs, "write": width, "data": width, "hidden": 2 * width, "out": width}
    decay = 1 / (1 + np.exp(-tensor(weights, f"{name}.decay_logit", width)))
    return [linear(weights, f"{name}.{part}.{{}}", width, size) for part, size in sizes.items()], decay


@compiled
def fwp_step(
    rows: np.ndarray, row: int, x: np.ndarray, inputs: int, decay: np.ndarray, memory: np.ndarray
) -> tuple[np.ndarray, int]:
    """One frame of an FWP layer, for a batch of one. `memory` holds its fast weights."""
    width = len(decay)
    h, row = dense(rows, row, x, inputs, width)
    written, row = dense(rows, row, relu(h), width, width)
    data, row = dense(rows, row, h, width, width)
    both = np.empty((1, 2 * width), np.float32)
    for i in range(width):
        memory[i] = decay[i] * memory[i] + written[0, i]
        both[0, i], both[0, np.uintp(width + i)] = TWO * sigmoid(TWO * data[0, i]) - ONE, memory[i]
    hidden, row = dense(rows, row, both, 2 * width, width)
    return dense(rows, row, relu(hidden), width, width)


def gru_layers(weights: Weights, name: str, width: int) -> list[np.ndarray]:
    """The two matrices of a GRU: for its input, and for its memory."""
    return [linear(weights, f"{name}.{{}}_{side}_l0", 3 * width, width) for side in ("ih", "hh")]


def by_gate(layers: list[np.ndarray]) -> list[np.ndarray]:
    """A GRU's matrices for `gru_step`: each of the three gates is padded to whole blocks."""
    gates = [layer.reshape(len(layer), 3, -1) for layer in layers]
    return [
        np.pad(gate, ((0, 0), (0, 0), (0, -gate.shape[2] % BLOCK))).reshape(len(gate), -1) for gate in gates
    ]


@inlined
def gru_update(new: np.ndarray, old: np.ndarray, memory: np.ndarray) -> None:
    """Advance `memory` (batch, padded width), given a GRU's two matrices applied to its input and to that memory."""
    size = memory.shape[1]
    for n in range(len(memory)):
        gates, recalled, kept = new[n], old[n], memory[n]
        for i in range(2 * size):
            gates[i] = sigmoid(gates[i] + recalled[i])
        reset, keep, fresh, recalled = gates, gates[size:], gates[2 * size :], recalled[2 * size :]
        for i in range(size):
            proposal = TWO * sigmoid(TWO * (fresh[i] + reset[i] * recalled[i])) - ONE
            value = proposal + keep[i] * (kept[i] - proposal)
            kept[i] = value if abs(value) > NEGLIGIBLE else np.float32(0)  # never subnormal


@compiled
def gru_step(rows: np.ndarray, row: int, x: np.ndarray, width: int, memory: np.ndarray) -> int:
    """One frame of a GRU. The new `memory` (batch, padded width) is its output. Returns the next layer's row."""
    new, row = dense(rows, row, x, width, 3 * memory.shape[1])
    old, row = dense(rows, row, memory, width, 3 * memory.shape[1])
    gru_update(new, old, memory)
    return row


# The power spectrum that a controller hears, from one channel or several. numba has no FFT. This one packs
# the even and odd samples into one complex signal, transforms that by the radix-2 method, and separates the
# two again, all in single precision as PyTorch and the C do. All that depends only on the size is worked out
# once, as the rows of one table.

WIDE = 8  # butterflies that are done at once
REAL, IMAGINARY = range(2)
WINDOW, COSINE, SINE, EARLY_COSINE, EARLY_SINE, LATE_COSINE, LATE_SINE, ORDER = range(8)
EIGHTHS = (0, 4, 2, 6, 1, 5, 3, 7)  # in bit-reversed order


def fft_tables(size: int) -> np.ndarray:
    """The rows from WINDOW to ORDER, each of `size` values. A stage's factors lie from its span to twice that.

    A vector needs its eight butterflies side by side. In bit-reversed order that holds for all but the first
    three stages, whose pairs lie closer than eight apart. So those three run before the shuffle, where their
    pairs are whole eighths of the signal apart.
    """
    index, eighth = np.arange(size), size // 2 // WIDE
    span = 2 ** np.floor(np.log2(np.maximum(index, 1)))
    angles = -2 * index / size, -((index - span) // eighth) * eighth / span, -(index - span) / span
    factors = [wave(np.pi * angle) for angle in angles for wave in (np.cos, np.sin)]
    order = [int(f"{i % eighth:0{eighth.bit_length() - 1}b}"[::-1], 2) for i in index]
    return np.array([analysis_window(size), *factors, order], np.float32)


@compiled
def _stages(z: np.ndarray, cosines: np.ndarray, sines: np.ndarray, span: int) -> None:
    """The stages from `span` up, in place. z is (2, vectors, WIDE), and `span` counts vectors."""
    while span < z.shape[1]:
        for n in range(z.shape[1] // 2):
            j = n & (span - 1)  # the place in its block
            near, far = 2 * n - j, 2 * n - j + span
            c, s = load(cosines, (span + j,), WIDE), load(sines, (span + j,), WIDE)
            re, im = load(z, (REAL, far), WIDE), load(z, (IMAGINARY, far), WIDE)
            turned_re, turned_im = c * re - s * im, c * im + s * re
            re, im = load(z, (REAL, near), WIDE), load(z, (IMAGINARY, near), WIDE)
            store(z, (REAL, near), re + turned_re)
            store(z, (IMAGINARY, near), im + turned_im)
            store(z, (REAL, far), re - turned_re)
            store(z, (IMAGINARY, far), im - turned_im)
        span *= 2


@inlined
def _add_power(x: np.ndarray, tables: np.ndarray, power: np.ndarray) -> None:
    """Add the power in each bin of the windowed samples. Each loop does little, so that it vectorises."""
    half, eighth = len(x) // 2, len(x) // 2 // WIDE
    early, late = np.empty((2, eighth, WIDE), np.float32), np.empty((2, eighth, WIDE), np.float32)
    factors, spare, z = tables.reshape(len(tables), -1, WIDE), early.reshape(2, half), late.reshape(2, half)
    windowed, window = late.reshape(len(x)), tables[WINDOW]
    for i in range(len(x)):
        windowed[i] = np.float32(x[i]) * window[i]
    for part in range(WIDE):
        samples = windowed[2 * EIGHTHS[part] * eighth :]
        even, odd = spare[REAL][part * eighth :], spare[IMAGINARY][part * eighth :]
        for i in range(eighth):
            even[i], odd[i] = samples[2 * i], samples[2 * i + 1]
    _stages(early, factors[EARLY_COSINE], factors[EARLY_SINE], eighth // WIDE)
    for side in (REAL, IMAGINARY):
        source, target = spare[side], z[side]
        for i in range(eighth):
            row = WIDE * np.intp(tables[ORDER, i])
            for part in range(WIDE):
                target[np.uintp(row + part)] = source[np.uintp(part * eighth + i)]
    _stages(late, factors[LATE_COSINE], factors[LATE_SINE], np.intp(1))
    for side in (REAL, IMAGINARY):  # the mirror image
        source, target = z[side], spare[side]
        target[0] = source[0]
        for k in range(half - 1):
            target[np.uintp(k + 1)] = source[np.uintp(half - 1 - k)]
    for k in range(eighth):  # twice the spectra of the even and the odd samples, and from them the whole
        re, im = load(late, (REAL, k), WIDE), load(late, (IMAGINARY, k), WIDE)
        mirror_re, mirror_im = load(early, (REAL, k), WIDE), load(early, (IMAGINARY, k), WIDE)
        cos, sin = load(factors, (COSINE, k), WIDE), load(factors, (SINE, k), WIDE)
        odd_re, odd_im = im + mirror_im, mirror_re - re
        real = re + mirror_re + cos * odd_re - sin * odd_im
        imaginary = im - mirror_im + cos * odd_im + sin * odd_re
        store(early, (REAL, k), real * real + imaginary * imaginary)
    for k in range(half):
        power[k] += spare[REAL, k] / 4
    power[half] += (z[REAL, 0] - z[IMAGINARY, 0]) * (z[REAL, 0] - z[IMAGINARY, 0])


@compiled
def power_spectrum(x: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """The power in each bin of the windowed samples (channels, size), at the level of the loudest channel.

    Linked channels share one controller, which must hear them all. Their mean would not do, since two
    channels in anti-phase cancel, so we add their powers. The mean of those would make a talker quieter for
    every silent channel beside him, so the sum is brought to the level of the loudest channel instead.
    """
    power, total, loudest = np.zeros(x.shape[1] // 2 + 1), 0.0, 0.0
    for channel in range(len(x)):
        _add_power(x[channel], tables, power)
        if len(x) > 1:
            before, total = total, 0.0
            for k in range(len(power)):
                total += power[k]
            loudest = max(loudest, total - before)
    for k in range(len(power) if total else 0):
        power[k] *= loudest / total
    return power


class Analysis(NamedTuple):
    """How a spectrum becomes features.

    Each band's energy is measured against five trackers. What never changes is kept apart from what a stream
    remembers, so that many streams can share one model.
    """

    edges: np.ndarray  # the FFT bins that bound the bands
    rates: np.ndarray  # (trackers, 2): the share of the gap that is closed, going UP and going DOWN
    recovering: np.ndarray  # (trackers,): whether the recent minimum holds it up
    limit: float  # on the size of a feature


UP, DOWN = range(2)


def analysis_of(shape: spec.Architecture) -> Analysis:
    """The analysis that an architecture calls for."""
    limit = float(shape.feature_limit or math.inf)
    return Analysis(spec.analysis_edges(shape), spec.tracker_rates(shape), spec.recovering(shape), limit)


@inlined
def _log_energies(power: np.ndarray, edges: np.ndarray, energy: np.ndarray) -> float:
    """Set the log energy of each band, and return that of all together."""
    total = BAND_FLOOR
    for b in range(len(energy)):
        band = 0.0
        for k in range(edges[b], edges[b + 1]):
            band += power[np.uintp(k)]
        energy[b], total = band, total + band
    for b in range(len(energy)):
        energy[b] = math.log(np.float32(energy[b] + RELATIVE_FLOOR * total))
    return math.log(total)


@inlined
def _remember(energy: np.ndarray, recent: np.ndarray, least: np.ndarray, frame: int) -> None:
    """Put this frame's energies into the ring `recent` (frames, bands), and keep `least` as its minimum.

    Some trackers are held up by the least energy of the last few frames. That minimum is searched for again
    only when it is the value that leaves.
    """
    slot = frame % len(recent)
    for b in range(len(energy)):
        leaving, recent[slot, b] = recent[slot, b], energy[b]
        lowest = min(least[b], energy[b])
        if frame == 0 or leaving == least[b]:
            lowest = energy[b]
            for n in range(min(frame, len(recent))):
                lowest = min(lowest, recent[n, b])
        least[b] = lowest


@compiled
def measure(
    power: np.ndarray,
    analysis: Analysis,
    trails: np.ndarray,
    recent: np.ndarray,
    least: np.ndarray,
    frame: int,
) -> np.ndarray:
    """Each band's height above each of the `trails` (trackers, bands), which then move: (1, trackers * bands)."""
    bands = len(least)
    features, energy = np.empty((1, FEATURES * bands), np.float32), np.empty(bands)
    level = _log_energies(power, analysis.edges, energy) - FEATURE_OFFSET / FEATURE_SCALE
    _remember(energy, recent, least, frame)
    for i in range(FEATURES):
        up, down, heights = analysis.rates[i, UP], analysis.rates[i, DOWN], features[0][i * bands :]
        margin = RECOVERY_MARGIN if analysis.recovering[i] else math.inf
        for b in range(bands):
            target = energy[b] if i else level
            trail = trails[i, b] if frame else target * (up > 0)
            heights[b] = min(max(FEATURE_SCALE * (energy[b] - trail), -analysis.limit), analysis.limit)
            trails[i, b] = max(trail + (target - trail) * (up if target > trail else down), least[b] - margin)
    return features


class Network(NamedTuple):
    """The layers, packed in the order in which they run, and their sizes.

    A model has either a GRU or an FWP, and may have no band network. What it lacks is `None`, for which numba
    compiles nothing.
    """

    rows: np.ndarray
    bands: int
    width: int
    sections: int
    context: int
    local_width: int


def read_layers(weights: Weights) -> tuple[list[np.ndarray], np.ndarray, Network]:
    """The matrices in running order, the decay of an FWP cell (zeros for a GRU), and the packed network."""
    shape, width = weights.architecture, weights.architecture.width
    if shape.cell == "gru":
        cell, decay = gru_layers(weights, "cell", width), np.zeros(width, np.float32)
    else:
        cell, decay = fwp_layers(weights, "cell", width)
    embed, memory, out = [linear(weights, "embed.{}", width, 2 * shape.bands)], [], []
    if shape.local:
        head = [
            linear(weights, "head.advice.{}", shape.runs * shape.context, width),
            linear(weights, "head.hidden.{}", shape.local_width, FEATURES * shape.neighbours + shape.context),
        ]
        memory = gru_layers(weights, "head.memory", shape.local_width)
        out = [linear(weights, "head.out.{}", shape.group, shape.local_width)]
    else:
        head = [linear(weights, "head.{}", shape.sections, width)]
    rows = packed(embed + (by_gate(cell) if shape.cell == "gru" else cell) + head + by_gate(memory) + out)
    sizes = (shape.bands, width, shape.sections, shape.context, shape.local_width)
    return embed + cell + head + memory + out, decay, Network(rows, *map(int, sizes))


def nearby_features(shape: spec.Architecture) -> np.ndarray:
    """(runs, trackers * neighbours): which of the features each run of the band network sees."""
    places = spec.neighbourhoods(shape)[:, None] + shape.bands * np.arange(FEATURES)[:, None]
    return places.reshape(shape.runs, -1).astype(np.uintp)


def new_memories(shape: spec.Architecture) -> tuple[np.ndarray, np.ndarray]:
    """The empty memories of the controller's cell and of the band network's runs."""
    return (
        np.zeros((1, padded_width(shape.width)), np.float32),
        np.zeros((shape.runs, padded_width(shape.local_width)), np.float32),
    )


@compiled
def decide(
    features: np.ndarray,
    network: Network,
    decay: np.ndarray | None,
    nearby: np.ndarray | None,
    memory: np.ndarray,
    memories: np.ndarray,
) -> np.ndarray:
    """The logit of each section's band, in the first columns of one row.

    The runs of the band network go through each layer together, as a batch.
    """
    rows, width, context, local = network.rows, network.width, network.context, network.local_width
    x, row = dense(rows, np.intp(0), features, 2 * network.bands, width)
    if decay is None:
        x, row = memory, gru_step(rows, row, relu(x), width, memory)
    else:
        x, row = fwp_step(rows, row, relu(x), width, decay, memory[0])
    if nearby is None:
        return dense(rows, row, x, width, network.sections)[0]
    (runs, seen), group = nearby.shape, network.sections // len(nearby)
    advice, row = dense(rows, row, x, width, runs * context)
    inputs, logits = np.empty((runs, seen + context), np.float32), np.empty((1, network.sections), np.float32)
    for run in range(runs):
        for i in range(seen):
            inputs[run, i] = features[0, nearby[run, i]]
        for i in range(context):
            inputs[run, seen + i] = advice[0, run * context + i]
    hidden, row = dense(rows, row, inputs, seen + context, local)
    out, row = dense(rows, gru_step(rows, row, relu(hidden), local, memories), memories, local, group)
    for run in range(runs):
        for i in range(group):
            logits[0, run * group + i] = advice[0, run * context + i] + out[run, i]
    return logits
