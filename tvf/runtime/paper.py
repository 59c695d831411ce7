"""The paper's model as compiled code, with no PyTorch.

This is chapter 9 again, one frame at a time. A test holds it equal to the PyTorch model.
"""

import math
from typing import NamedTuple

import numpy as np

from tvf.filters.bands import FRAME, MAX_GAIN_DB, Q_RANGE, SAMPLE_RATE, SECTIONS, band_edges_hz
from tvf.kernels.compiling import call_as, compiled, inlined
from tvf.kernels.skewed import B0, BIQUAD_LANES, BIQUAD_ROWS, BIQUAD_STATE_ROWS, run_biquads
from tvf.models.architecture import CONV_FEATURES, LOG_OFFSET, LOG_SCALE, POWER_FLOOR
from tvf.models.weights import Weights
from tvf.runtime.alpha import blend
from tvf.runtime.controller import (
    dense,
    fft_tables,
    fwp_layers,
    fwp_step,
    linear,
    packed,
    power_spectrum,
    sigmoid,
    tensor,
)
from tvf.runtime.engine import hold_blend

EDGES_HZ = band_edges_hz()
LEAST_Q, GREATEST_Q = Q_RANGE
RUNAWAY = 30.0  # an output this many times the recent input's peak means that the cascade has gone unstable
PEAK_DECAY = 0.99
GAIN, FREQUENCY, QUALITY = KNOBS = range(3)


class PaperConstants(NamedTuple):
    """What every stream of one model shares."""

    tables: np.ndarray  # of the FFT
    first_kernel: np.ndarray
    second_kernel: np.ndarray
    rows: np.ndarray  # the packed layers
    decay: np.ndarray  # (layers, width)


LAST_FRAME = np.dtype(
    [
        ("peak", np.float64),  # of the input, fading
        ("wet", np.float64),  # the cascade's share of the output, or negative before the first frame
    ]
)


class PaperState(NamedTuple):
    """What one controller, and the channels that it steers, remember."""

    last: np.ndarray  # one LAST_FRAME
    memory: np.ndarray  # (layers, width)
    heard: np.ndarray  # (channels, FRAME)
    knobs: np.ndarray  # (KNOBS, SECTIONS)
    coefficients: np.ndarray  # (BIQUAD_ROWS, lanes)
    cascades: np.ndarray  # (channels, BIQUAD_STATE_ROWS, lanes)


@compiled
def _convolve(x: np.ndarray, kernel: np.ndarray, margin: int) -> np.ndarray:
    """Five taps, stride 2, then ReLU. x has two zeros at each end of a row, and the result has `margin`."""
    length = (x.shape[1] - 3) // 2
    y = np.zeros((len(kernel), length + 2 * margin), np.float32)
    for o in range(len(kernel)):
        out, bias = y[o][margin:], kernel[o, -1]
        for c in range(len(x)):
            taps, row = kernel[o][5 * c :], x[c]
            for i in range(length):
                total = out[i]
                for tap in range(5):
                    total += taps[tap] * row[2 * i + tap]
                out[i] = total
        for i in range(length):
            out[i] = max(out[i] + bias, np.float32(0))
    return y


@inlined
def _steer(power: np.ndarray, fixed: PaperConstants, memory: np.ndarray, knobs: np.ndarray) -> None:
    """Run the controller on one frame's spectrum, and set the knobs."""
    spectrum = np.zeros((1, len(power) + 4), np.float32)
    for i in range(len(power)):
        spectrum[0, i + 2] = LOG_SCALE * (math.log(np.float32(power[i] + POWER_FLOOR)) + LOG_OFFSET)
    x = _convolve(_convolve(spectrum, fixed.first_kernel, np.intp(2)), fixed.second_kernel, np.intp(0))
    x, row, width = x.reshape(1, CONV_FEATURES), np.intp(0), memory.shape[1]
    for layer in range(len(memory)):
        inputs = width if layer else CONV_FEATURES
        x, row = fwp_step(fixed.rows, row, x, inputs, fixed.decay[layer], memory[layer])
    logits, row = dense(fixed.rows, row, x, width, knobs.size)
    for i in range(logits.shape[1]):
        logits[0, i] = sigmoid(logits[0, i])
    for k in range(SECTIONS):
        gain, place, q = logits[0, k], logits[0, SECTIONS + k], logits[0, 2 * SECTIONS + k]
        knobs[GAIN, k] = MAX_GAIN_DB * (2 * gain - 1)
        knobs[FREQUENCY, k] = EDGES_HZ[k] + place * (EDGES_HZ[k + 1] - EDGES_HZ[k])
        knobs[QUALITY, k] = LEAST_Q + q * (GREATEST_Q - LEAST_Q)


@compiled
def design(knobs: np.ndarray, coefficients: np.ndarray, shelves: bool) -> None:
    """Gain, frequency and Q (3, sections) to columns of b0, b1, b2, a1, a2, with or without a shelf at each end.

    The knobs become coefficients by the formulae of chapter 1.
    """
    count = knobs.shape[1]
    for k in range(count):
        a = math.exp(knobs[GAIN, k] * (math.log(10) / 40))
        omega = 2 * math.pi * knobs[FREQUENCY, k] / SAMPLE_RATE
        cos, beta = math.cos(omega), math.sin(omega) / (2 * knobs[QUALITY, k])
        if 0 < k < count - 1 or not shelves:
            a0, rest = 1 + beta / a, (1 + beta * a, -2 * cos, 1 - beta * a, -2 * cos, 1 - beta / a)
        else:
            side = 1 if k == 0 else -1
            cos, edge = side * cos, 2 * math.sqrt(a) * beta
            top, bottom = (a + 1) - (a - 1) * cos, (a + 1) + (a - 1) * cos
            b1, a1 = 2 * side * a * ((a - 1) - (a + 1) * cos), -2 * side * ((a - 1) + (a + 1) * cos)
            a0, rest = bottom + edge, (a * (top + edge), b1, a * (top - edge), a1, bottom - edge)
        for i in range(5):
            coefficients[i, k] = rest[i] / a0


@compiled
def _peak(x: np.ndarray) -> float:
    """Chapter 5 showed that this cascade can be driven unstable. If a frame comes out far louder than anything
    recent in the input, we clear the filters and let that frame pass as it came. Linked channels are cleared
    together.
    """
    even = odd = 0.0  # two, so that neither waits for the other
    for t in range(len(x) // 2):
        even, odd = max(even, abs(x[2 * t])), max(odd, abs(x[2 * t + 1]))
    return max(even, odd)


@compiled
def _run(
    x: np.ndarray,
    alpha: float,
    limit_db: float | None,
    trace: np.ndarray,
    fixed: PaperConstants,
    state: PaperState,
) -> np.ndarray:
    y, last, heard = np.empty(x.shape), state.last[0], state.heard
    for start in range(0, x.shape[1], FRAME):
        last.peak, loudest = max(PEAK_DECAY * last.peak, 1e-9), 0.0
        for c in range(len(x)):
            frame = x[c][start:]
            for t in range(FRAME):
                heard[c, t] = frame[t]
            last.peak = max(last.peak, _peak(heard[c]))
        knobs = trace[start // FRAME] if len(trace) else state.knobs
        _steer(power_spectrum(heard, fixed.tables), fixed, state.memory, knobs)
        design(knobs, state.coefficients, True)
        for c in range(len(x)):
            run_biquads(heard[c], y[c][start : start + FRAME], state.coefficients, state.cascades[c])
            loudest = max(loudest, _peak(y[c][start : start + FRAME]))
        ran_away, wet = loudest > RUNAWAY * last.peak, alpha
        if limit_db is not None:
            wet *= hold_blend(state.coefficients, SECTIONS, limit_db)
        before, last.wet = wet if last.wet < 0 else last.wet, wet
        if ran_away:
            state.cascades.fill(0.0)
        for c in range(len(x) if ran_away or min(before, wet) < 1 else 0):
            out = y[c][start : start + FRAME]
            mixed = heard[c] if ran_away else blend(heard[c], out, before, wet)
            for t in range(FRAME):
                out[t] = mixed[t]
    return y


def _kernel(weights: Weights, name: str, inputs: int) -> np.ndarray:
    """A row for each output of a convolution: its taps, and then its bias."""
    taps = tensor(weights, f"{name}.weight", 2 * inputs, inputs, 5).reshape(2 * inputs, -1)
    return np.column_stack([taps, tensor(weights, f"{name}.bias", 2 * inputs)])


class PaperEngine:
    """The constants of one set of weights. It holds no state, so streams can share it."""

    sections, block, blends = SECTIONS, FRAME, True
    kinds = ["low_shelf", *["peaking"] * (SECTIONS - 2), "high_shelf"]

    ahead, passes = 0, 1

    def __init__(self, weights: Weights) -> None:
        self.architecture, width = weights.architecture, weights.architecture.width
        self.kernels = _kernel(weights, "front.first", 1), _kernel(weights, "front.second", 2)
        first, first_decay = fwp_layers(weights, "controller.0", CONV_FEATURES)
        second, second_decay = fwp_layers(weights, "controller.1", width)
        self.layers = [*first, *second, linear(weights, "head.{}", len(KNOBS) * SECTIONS, width)]
        self.decay = np.stack([first_decay, second_decay])
        self.constants = PaperConstants(fft_tables(FRAME), *self.kernels, packed(self.layers), self.decay)

    def new_state(self, channels: int = 1) -> PaperState:
        """The state of linked channels that have heard nothing."""
        last, coefficients = np.zeros(1, LAST_FRAME), np.zeros((len(BIQUAD_ROWS), BIQUAD_LANES))
        last["wet"], coefficients[B0] = -1, 1  # the spare lanes pass their input on
        return PaperState(
            last=last,
            memory=np.zeros_like(self.decay),
            heard=np.zeros((channels, FRAME)),
            knobs=np.zeros((len(KNOBS), SECTIONS)),
            coefficients=coefficients,
            cascades=np.zeros((channels, len(BIQUAD_STATE_ROWS), BIQUAD_LANES)),
        )

    def new_trace(self, frames: int) -> np.ndarray:
        """Room for the knobs of every frame."""
        return np.empty((frames, len(KNOBS), SECTIONS))

    def run(
        self, x: np.ndarray, state: PaperState, alpha: float, limit_db: float | None, trace: np.ndarray
    ) -> np.ndarray:
        """Denoise float64 (channels, samples). Only the last call may end partway through a `block`."""
        if missing := -x.shape[1] % FRAME:
            return self.run(np.pad(x, ((0, 0), (0, missing))), state, alpha, limit_db, trace)[:, :-missing]
        x = np.ascontiguousarray(x, np.float64)
        return call_as(limit_db is None, _run, x, float(alpha), limit_db, trace, self.constants, state)
