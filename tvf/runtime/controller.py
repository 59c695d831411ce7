"""The parts of a controller, compiled for one frame at a time: its layers, its spectrum and its features.

PyTorch takes seconds to import, and a call into it takes longer than a whole frame should. So inference has
layers of its own. They all lie in one array of `rows`, in the order in which they run, and each step returns
the row at which the next layer starts.
"""

import math
from typing import NamedTuple

import numpy as np

from tvf.errors import TvfError
from tvf.kernels.compiling import compiled, inlined
from tvf.kernels.simd import aligned, fill, load, store
from tvf.models import architecture as spec
from tvf.models.weights import Weights

BLOCK = 32  # outputs that are computed at once; every layer's output is padded with zeros to whole blocks
ONE, TWO, SATURATED, NEGLIGIBLE = np.array([1, 2, 24, 1e-20], np.float32)
SERIES = tuple(np.array([1 / 120, 1 / 24, 1 / 6, 1 / 2, 1], np.float32))  # of exp(z) - 1
WIDE = 8  # butterflies that are done at once
EIGHTHS = (0, 4, 2, 6, 1, 5, 3, 7)  # in bit-reversed order
REAL, IMAGINARY = range(2)
WINDOW, COSINE, SINE, EARLY_COSINE, EARLY_SINE, LATE_COSINE, LATE_SINE, ORDER = range(8)
Step = tuple[np.ndarray, int]  # a layer's output, and the next layer's row


def tensor(weights: Weights, name: str, *shape: int) -> np.ndarray:
    """A named tensor. Compiled code checks no index, so every shape is checked here."""
    value = weights.tensors.get(name)
    if value is None or value.shape != shape:
        raise TvfError(f"the weights are damaged: {name} should have shape {shape}")
    return value.astype(np.float32)


def linear(weights: Weights, name: str, outputs: int, inputs: int, suffix: str = "") -> np.ndarray:
    """A linear layer as one matrix (1 + inputs, outputs), the bias first."""
    bias = tensor(weights, f"{name}.bias{suffix}", outputs)
    return np.vstack([bias, tensor(weights, f"{name}.weight{suffix}", outputs, inputs).T])


def gru_layers(weights: Weights, name: str, inputs: int, width: int, suffix: str = "") -> list[np.ndarray]:
    """The two matrices of a GRU: for its input, and for its memory."""
    sides = {"ih": inputs, "hh": width}
    return [linear(weights, name, 3 * width, size, f"_{side}_l0{suffix}") for side, size in sides.items()]


def fwp_layers(weights: Weights, name: str, inputs: int, width: int) -> tuple[list[np.ndarray], np.ndarray]:
    """The five matrices and the decay of an FWP layer."""
    sizes = {"program": inputs, "write": width, "data": width, "hidden": 2 * width, "out": width}
    decay = 1 / (1 + np.exp(-tensor(weights, f"{name}.decay_logit", width)))
    return [linear(weights, f"{name}.{part}", width, size) for part, size in sizes.items()], decay


def _padded(array: np.ndarray) -> np.ndarray:
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % BLOCK)])


def by_gate(layers: list[np.ndarray]) -> list[np.ndarray]:
    """A GRU's matrices for `gru_step`: each of the three gates is padded to whole blocks."""
    return [_padded(layer.reshape(len(layer), 3, -1)).reshape(len(layer), -1) for layer in layers]


def new_memory(batch: int, width: int) -> np.ndarray:
    """The empty memory of a recurrent layer."""
    return np.zeros((batch, width + -width % BLOCK), np.float32)


def packed(layers: list[np.ndarray]) -> np.ndarray:
    """Matrices cut into blocks of outputs and stacked, in the order in which `dense` reads them."""
    blocks = [block for layer in map(_padded, layers) for block in np.hsplit(layer, layer.shape[1] // BLOCK)]
    return np.concatenate(blocks, out=aligned(sum(map(len, blocks)), BLOCK))


@compiled
def dense(rows: np.ndarray, row: int, x: np.ndarray, inputs: int, outputs: int) -> Step:
    """Apply a linear layer to `x[:, :inputs]`. Fetching a weight is slow, so each serves two rows of x."""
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


@compiled
def sigmoid(x: np.float32) -> np.float32:
    """The logistic function, with no call to `exp`, which would keep a loop from being vectorised."""
    z = min(max(-x, -SATURATED), SATURATED) / np.float32(64)
    rise = np.float32(0)
    for term in SERIES:
        rise = (rise + term) * z
    for _ in range(6):  # exp(2z) - 1 = (exp(z) - 1)(exp(z) + 1), which loses no digits
        rise *= rise + TWO
    return ONE / (TWO + rise)


@inlined
def relu(x: np.ndarray) -> np.ndarray:
    """Zero the negative values of x (batch, width), in place."""
    for n in range(len(x)):
        for i in range(x.shape[1]):
            x[n, i] = max(x[n, i], np.float32(0))
    return x


@compiled
def fwp_step(
    rows: np.ndarray, row: int, x: np.ndarray, inputs: int, decay: np.ndarray, fast: np.ndarray
) -> Step:
    """One frame of an FWP layer with the `fast` weights, for a batch of one."""
    width = len(decay)
    h, row = dense(rows, row, x, inputs, width)
    written, row = dense(rows, row, relu(h), width, width)
    data, row = dense(rows, row, h, width, width)
    both = np.empty((1, 2 * width), np.float32)
    for i in range(width):
        fast[i] = decay[i] * fast[i] + written[0, i]
        both[0, i] = TWO * sigmoid(TWO * data[0, i]) - ONE
        both[0, np.uintp(width + i)] = fast[i]
    hidden, row = dense(rows, row, both, 2 * width, width)
    return dense(rows, row, relu(hidden), width, width)


@inlined
def gru_update(gates: np.ndarray, recalled: np.ndarray, kept: np.ndarray) -> None:
    """Move a GRU's memory `kept`, given what its input and its memory add to each of the three gates."""
    size = len(kept)
    for i in range(2 * size):
        gates[i] = sigmoid(gates[i] + recalled[i])
    reset, keep, fresh = gates[:size], gates[size:], gates[2 * size :]
    echo = recalled[2 * size :]
    for i in range(size):
        proposal = TWO * sigmoid(TWO * (fresh[i] + reset[i] * echo[i])) - ONE
        value = proposal + keep[i] * (kept[i] - proposal)
        kept[i] = value if abs(value) > NEGLIGIBLE else np.float32(0)  # never subnormal


@compiled
def gru_step(rows: np.ndarray, row: int, x: np.ndarray, inputs: int, width: int, memory: np.ndarray) -> Step:
    """One frame of a GRU, whose output is its `memory` (batch, padded width)."""
    size = memory.shape[1]
    new, row = dense(rows, row, x, inputs, 3 * size)
    old, row = dense(rows, row, memory, width, 3 * size)
    for n in range(len(memory)):
        gru_update(new[n], old[n], memory[n])
    return memory, row


def fft_tables(window: np.ndarray) -> np.ndarray:
    """The rows from WINDOW to ORDER. A stage's factors lie from its span to twice that.

    numba has no FFT. Ours packs the even and odd samples into one complex signal, transforms that by the
    radix-2 method, and separates the two again. A vector needs its eight butterflies side by side, so the
    three early stages run before the shuffle, where their pairs lie whole eighths of the signal apart.
    """
    index = np.arange(len(window))
    eighth = len(window) // 2 // WIDE
    span = 2 ** np.floor(np.log2(np.maximum(index, 1)))
    angles = -2 * index / len(window), -((index - span) // eighth) * eighth / span, -(index - span) / span
    factors = [wave(np.pi * angle) for angle in angles for wave in (np.cos, np.sin)]
    order = [int(f"{i % eighth:0{eighth.bit_length() - 1}b}"[::-1], 2) for i in index]
    return np.array([window, *factors, order], np.float32)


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
    half = len(x) // 2
    eighth = half // WIDE
    factors = tables.reshape(len(tables), -1, WIDE)
    early, late = np.empty((2, eighth, WIDE), np.float32), np.empty((2, eighth, WIDE), np.float32)
    spare, z = early.reshape(2, half), late.reshape(2, half)
    windowed = late.reshape(len(x))
    for i in range(len(x)):
        windowed[i] = np.float32(x[i]) * tables[WINDOW, i]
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
def power_spectrum(x: np.ndarray, start: int, tables: np.ndarray) -> np.ndarray:
    """The power in each bin of the window that begins at `start` in x (channels, samples).

    The channels' powers are added, since channels in anti-phase would cancel. The sum is brought to the level
    of the loudest, so that a silent channel changes nothing.
    """
    power = np.zeros(tables.shape[1] // 2 + 1)
    total = loudest = 0.0
    for channel in range(len(x)):
        _add_power(x[channel][start : start + tables.shape[1]], tables, power)
        if len(x) > 1:
            before, total = total, power.sum()
            loudest = max(loudest, total - before)
    for k in range(len(power) if total else 0):
        power[k] *= loudest / total
    return power


class Analysis(NamedTuple):
    """How a window of sound becomes features: each band's energy, against five trackers."""

    tables: np.ndarray  # of the FFT
    edges: np.ndarray  # of the bands, in bins. Bin k reaches from k to k + 1
    rates: np.ndarray  # (trackers, 2): the share of the gap that is closed, going up and going down
    recovering: np.ndarray  # (trackers,): whether the recent minimum holds it up
    limit: float  # on the size of a feature


def analysis_of(shape: spec.Architecture, taper: np.ndarray, edges: np.ndarray) -> Analysis:
    tracking = spec.tracker_rates(shape), spec.recovering(shape), float(shape.feature_limit or math.inf)
    return Analysis(fft_tables(taper), edges, *tracking)


class Trackers(NamedTuple):
    """What the features remember."""

    heard: np.ndarray  # (1,): the number of frames
    trails: np.ndarray  # (trackers, bands)
    recent: np.ndarray  # a ring (frames, bands) of log energy
    least: np.ndarray  # (bands,): the minimum of those


def new_trackers(shape: spec.Architecture) -> Trackers:
    recent = np.zeros((max(shape.recovery, 1), shape.bands))
    return Trackers(np.zeros(1, int), np.zeros((spec.FEATURES, shape.bands)), recent, np.zeros(shape.bands))


@compiled
def log_bands(power: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, float]:
    """The log power in each band, and in them all."""
    energy = np.empty(len(edges) - 1)
    total = spec.BAND_FLOOR
    for b in range(len(energy)):
        low, high = edges[b], edges[b + 1]
        first, last = int(low), int(high)
        band = (first - low) * power[np.uintp(first)]
        for k in range(first, last):
            band += power[np.uintp(k)]
        energy[b] = band + (high - last) * power[np.uintp(last)]
        total += energy[b]
    for b in range(len(energy)):
        energy[b] = math.log(np.float32(energy[b] + spec.RELATIVE_FLOOR * total))
    return energy, math.log(total)


@compiled
def measure(power: np.ndarray, analysis: Analysis, trackers: Trackers, features: np.ndarray) -> np.ndarray:
    """Fill `features` (trackers * bands,) with each band's height above each trail. Returns the log powers."""
    heard, trails, recent, least = trackers
    frame = heard[0]
    energy, total = log_bands(power, analysis.edges)
    level = total - spec.FEATURE_OFFSET / spec.FEATURE_SCALE
    slot = frame % len(recent)
    for b in range(len(energy)):
        leaving, recent[slot, b] = recent[slot, b], energy[b]
        lowest = min(least[b], energy[b])
        if frame == 0 or leaving == least[b]:  # only then must the ring's minimum be searched for
            lowest = energy[b]
            for n in range(min(frame, len(recent))):
                lowest = min(lowest, recent[n, b])
        least[b] = lowest
    for i in range(len(trails)):
        up, down = analysis.rates[i, 0], analysis.rates[i, 1]
        heights = features[i * len(energy) :]
        margin = spec.RECOVERY_MARGIN if analysis.recovering[i] else math.inf
        for b in range(len(energy)):
            target = energy[b] if i else level
            trail = trails[i, b] if frame else target * (up > 0)
            heights[b] = min(max(spec.FEATURE_SCALE * (energy[b] - trail), -analysis.limit), analysis.limit)
            trails[i, b] = max(trail + (target - trail) * (up if target > trail else down), least[b] - margin)
    heard[0] += 1
    return energy


@compiled
def compare_ears(
    left: np.ndarray, right: np.ndarray, apart: np.ndarray, scale: float, features: np.ndarray
) -> None:
    """Begin each ear's row of `features` with the cues of chapter 28. `apart` is of the ears' difference."""
    for b in range(len(left)):
        lead = left[b] - right[b]
        shared = 1 - math.exp(apart[b] - np.logaddexp(left[b], right[b]))
        likeness = 2 * math.atanh(shared / (1 / math.cosh(lead / 2) + spec.LIKENESS_MARGIN))
        for ear, side in enumerate((1, -1)):
            features[ear, b] = scale * likeness
            features[ear, len(left) + b] = scale * side * min(max(lead, -spec.MAX_LEAD), spec.MAX_LEAD)


def band_layers(weights: Weights, shape: spec.Architecture) -> list[np.ndarray]:
    """The layer that advises the band network, and that network's first and last."""
    seen = (shape.cues + spec.FEATURES) * shape.neighbours
    return [
        linear(weights, "head.advice", shape.runs * shape.context, shape.width),
        linear(weights, "head.hidden", shape.local_width, seen + shape.context),
        linear(weights, "head.out", shape.group, shape.local_width),
    ]


def nearby_features(shape: spec.Architecture) -> np.ndarray:
    """(runs, rows of features * neighbours): which of the features each run of the band network sees."""
    places = (
        spec.neighbourhoods(shape)[:, None] + shape.bands * np.arange(shape.cues + spec.FEATURES)[:, None]
    )
    return places.reshape(shape.runs, -1).astype(np.uintp)


@inlined
def band_inputs(features: np.ndarray, nearby: np.ndarray, advice: np.ndarray, context: int) -> np.ndarray:
    """For each run of the band network, its nearby features and then its `context` numbers of the advice."""
    runs, seen = nearby.shape
    inputs = np.empty((runs, seen + context), np.float32)
    for run in range(runs):
        for i in range(seen):
            inputs[run, i] = features[nearby[run, i]]
        for i in range(context):
            inputs[run, seen + i] = advice[run * context + i]
    return inputs
