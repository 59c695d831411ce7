"""The paper's model as compiled code. This is chapter 9 again, one frame at a time."""

import math
from typing import NamedTuple

import numpy as np

from tvf.filters.bands import FRAME, MAX_GAIN_DB, Q_RANGE, SAMPLE_RATE, SECTIONS, band_edges_hz
from tvf.kernels import biquad
from tvf.kernels.compiling import call_as, compiled, inlined
from tvf.models.architecture import CONV_FEATURES, LOG_OFFSET, LOG_SCALE, POWER_FLOOR, analysis_window
from tvf.models.weights import Weights
from tvf.runtime import controller as nn
from tvf.runtime.alpha import blend
from tvf.runtime.engine import FREQUENCY, GAIN, KNOBS, QUALITY, Engine, Limit

EDGES_HZ = band_edges_hz()
RUNAWAY = 30.0  # an output this many times the recent input's peak means that the cascade has gone unstable
PEAK_DECAY = 0.99
ANGLES = 2 * np.pi * np.r_[0, np.geomspace(10, SAMPLE_RATE / 2, 191)] / SAMPLE_RATE  # where a limit is held
COSINES, SINES = np.cos(ANGLES), np.sin(ANGLES)
# The input's fading peak, and the cascade's share of the output, which is negative before the first frame.
LAST_FRAME = np.dtype([("peak", float), ("wet", float)])


class Constants(NamedTuple):
    tables: np.ndarray  # of the FFT
    kernels: tuple[np.ndarray, ...]  # of the two convolutions
    rows: np.ndarray  # the packed layers
    decay: np.ndarray  # (layers, width)


class State(NamedTuple):
    last: np.ndarray  # one LAST_FRAME
    memory: np.ndarray  # (layers, width)
    knobs: np.ndarray  # (KNOBS, SECTIONS)
    coefficients: np.ndarray  # (COEFFICIENT_ROWS, lanes)
    cascades: np.ndarray  # (channels, STATE_ROWS, lanes)


@compiled
def _convolve(x: np.ndarray, kernel: np.ndarray, margin: int) -> np.ndarray:
    """Five taps, stride 2, then ReLU. x has two zeros at each end of a row, and the result has `margin`."""
    length = (x.shape[1] - 3) // 2
    y = np.zeros((len(kernel), length + 2 * margin), np.float32)
    for o in range(len(kernel)):
        out = y[o][margin:]
        for c in range(len(x)):
            taps, row = kernel[o][5 * c :], x[c]
            for i in range(length):
                total = out[i]
                for tap in range(5):
                    total += taps[tap] * row[2 * i + tap]
                out[i] = total
        bias = kernel[o, -1]
        for i in range(length):
            out[i] = max(out[i] + bias, np.float32(0))
    return y


@inlined
def _steer(power: np.ndarray, fixed: Constants, memory: np.ndarray, knobs: np.ndarray) -> None:
    """Run the controller on one frame's spectrum, and set the knobs."""
    spectrum = np.zeros((1, len(power) + 4), np.float32)
    for i in range(len(power)):
        spectrum[0, i + 2] = LOG_SCALE * (math.log(np.float32(power[i] + POWER_FLOOR)) + LOG_OFFSET)
    x = _convolve(spectrum, fixed.kernels[0], np.intp(2))
    x = _convolve(x, fixed.kernels[1], np.intp(0)).reshape(1, CONV_FEATURES)
    x, row = nn.fwp_step(fixed.rows, np.intp(0), x, x.size, fixed.decay[0], memory[0])
    x, row = nn.fwp_step(fixed.rows, row, x, memory.shape[1], fixed.decay[1], memory[1])
    logits, row = nn.dense(fixed.rows, row, x, memory.shape[1], knobs.size)
    for i in range(logits.shape[1]):
        logits[0, i] = nn.sigmoid(logits[0, i])
    for k in range(SECTIONS):
        knobs[GAIN, k] = MAX_GAIN_DB * (2 * logits[0, k] - 1)
        knobs[FREQUENCY, k] = EDGES_HZ[k] + logits[0, SECTIONS + k] * (EDGES_HZ[k + 1] - EDGES_HZ[k])
        knobs[QUALITY, k] = Q_RANGE[0] + logits[0, 2 * SECTIONS + k] * (Q_RANGE[1] - Q_RANGE[0])


@compiled
def design(knobs: np.ndarray, coefficients: np.ndarray, shelves: bool) -> None:
    """Chapter 1's formulae, from (KNOBS, sections) to columns of b0, b1, b2, a1, a2. The ends may be shelves."""
    count = knobs.shape[1]
    for k in range(count):
        a = math.exp(knobs[GAIN, k] * (math.log(10) / 40))
        omega = 2 * math.pi * knobs[FREQUENCY, k] / SAMPLE_RATE
        cos = math.cos(omega)
        beta = math.sin(omega) / (2 * knobs[QUALITY, k])
        if 0 < k < count - 1 or not shelves:
            row = (1 + beta * a, -2 * cos, 1 - beta * a, -2 * cos, 1 - beta / a, 1 + beta / a)
        else:
            side = 1 if k == 0 else -1
            cos *= side
            edge = 2 * math.sqrt(a) * beta
            top, bottom = (a + 1) - (a - 1) * cos, (a + 1) + (a - 1) * cos
            b1, a1 = 2 * side * a * ((a - 1) - (a + 1) * cos), -2 * side * ((a - 1) + (a + 1) * cos)
            row = (a * (top + edge), b1, a * (top - edge), a1, bottom - edge, bottom + edge)
        for i in range(5):
            coefficients[i, k] = row[i] / row[-1]  # which is a0


@compiled
def hold_blend(coefficients: np.ndarray, sections: int, limit_db: float) -> float:
    """The largest share w of a cascade H such that no blend up to it, 1 + w(H - 1), cuts past the limit.

    A fixed share of the input would not do, since the cascade may cancel it. As w grows, the blend moves on
    a line from 1 to H. It first meets the circle of the deepest cut at the smaller root of a quadratic.
    """
    re, im = np.zeros(len(ANGLES)), np.zeros(len(ANGLES))  # of H - 1
    for k in range(sections):
        b0, b1, b2, a1, a2 = coefficients[:, k]
        for i in range(len(ANGLES)):
            top_re, top_im = b1 + (b0 + b2) * COSINES[i], (b0 - b2) * SINES[i]
            low_re, low_im = a1 + (1 + a2) * COSINES[i], (1 - a2) * SINES[i]
            size = 1 / (low_re * low_re + low_im * low_im)
            x, y = (top_re * low_re + top_im * low_im) * size, (top_im * low_re - top_re * low_im) * size
            re[i], im[i] = (re[i] + 1) * x - im[i] * y - 1, (re[i] + 1) * y + im[i] * x
    share = 1.0
    room = 1 - math.exp(-limit_db * (math.log(10) / 10))
    for i in range(len(ANGLES)):
        reach = re[i] * re[i] * (1 - room) - im[i] * im[i] * room
        if re[i] < 0 and reach >= 0:
            share = min(share, room / (math.sqrt(reach) - re[i]))
    return share if room else 0.0


@compiled
def _peak(x: np.ndarray, start: int) -> float:
    even = odd = 0.0  # two, so that neither waits for the other
    for channel in range(len(x)):
        frame = x[channel][start:]
        for t in range(FRAME // 2):
            even, odd = max(even, abs(frame[2 * t])), max(odd, abs(frame[2 * t + 1]))
    return max(even, odd)


@compiled
def _run(
    x: np.ndarray, alpha: float, limit: Limit, trace: np.ndarray, fixed: Constants, state: State
) -> np.ndarray:
    y = np.empty(x.shape)
    last = state.last[0]
    for start in range(0, x.shape[1], FRAME):
        stop = start + FRAME
        knobs = trace[start // FRAME] if len(trace) else state.knobs
        _steer(nn.power_spectrum(x, start, fixed.tables), fixed, state.memory, knobs)
        design(knobs, state.coefficients, True)
        for c in range(len(x)):
            biquad.run_skewed(x[c][start:stop], y[c][start:stop], state.coefficients, state.cascades[c])
        wet = alpha if limit is None else alpha * hold_blend(state.coefficients, SECTIONS, limit)
        before = wet if last.wet < 0 else last.wet
        last.wet = wet
        last.peak = max(PEAK_DECAY * last.peak, 1e-9, _peak(x, start))
        ran_away = _peak(y, start) > RUNAWAY * last.peak  # as chapter 5 shows that it can
        if ran_away:  # the filters start afresh, and the frame passes as it came
            state.cascades.fill(0.0)
        for c in range(len(x) if ran_away or min(before, wet) < 1 else 0):
            out = y[c][start:stop]
            mixed = x[c][start:stop] if ran_away else blend(x[c][start:stop], out, before, wet)
            for t in range(FRAME):
                out[t] = mixed[t]
    return y


def _kernel(weights: Weights, name: str, inputs: int) -> np.ndarray:
    """A row for each output of a convolution: its taps, and then its bias."""
    taps = nn.tensor(weights, f"{name}.weight", 2 * inputs, inputs, 5).reshape(2 * inputs, -1)
    return np.column_stack([taps, nn.tensor(weights, f"{name}.bias", 2 * inputs)])


class PaperEngine(Engine):
    """The engine of `paper`. Its network reads the bins of one FFT, so it stays at 48 kHz whatever the `rate`."""

    blends = True
    kinds = ["low_shelf", *["peaking"] * (SECTIONS - 2), "high_shelf"]
    knobs = np.zeros((len(KNOBS), SECTIONS))

    def __init__(self, weights: Weights, rate: float = SAMPLE_RATE) -> None:
        self.architecture = weights.architecture
        width = weights.architecture.width
        self.kernels = _kernel(weights, "front.first", 1), _kernel(weights, "front.second", 2)
        first, first_decay = nn.fwp_layers(weights, "controller.0", CONV_FEATURES, width)
        second, second_decay = nn.fwp_layers(weights, "controller.1", width, width)
        self.layers = [*first, *second, nn.linear(weights, "head", self.knobs.size, width)]
        self.decay = np.stack([first_decay, second_decay])
        tables = nn.fft_tables(analysis_window(FRAME))
        self.constants = Constants(tables, self.kernels, nn.packed(self.layers), self.decay)

    def new_state(self, channels: int) -> State:
        last = np.array([(0, -1)], LAST_FRAME)
        coefficients = np.zeros((len(biquad.COEFFICIENT_ROWS), biquad.SKEWED_LANES))
        coefficients[biquad.B0] = 1  # the spare lanes pass their input on
        cascades = np.zeros((channels, len(biquad.STATE_ROWS), biquad.SKEWED_LANES))
        return State(last, np.zeros_like(self.decay), self.knobs.copy(), coefficients, cascades)

    def run(self, x: np.ndarray, state: State, alpha: float, limit: Limit, trace: np.ndarray) -> np.ndarray:
        if missing := -x.shape[1] % FRAME:
            return self.run(np.pad(x, ((0, 0), (0, missing))), state, alpha, limit, trace)[:, :-missing]
        x = np.ascontiguousarray(x, np.float64)
        return call_as(limit is None, _run, x, float(alpha), limit, trace, self.constants, state)
