"""pyclarity's ear model, compiled, with its 32 channels side by side.

pyclarity filters one channel at a time; here they are the lanes of one vector. What is computed once per signal
is still pyclarity's own function.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from clarity.evaluator.haspi import eb
from scipy.signal import butter

from tvf.kernels.compiling import compiled
from tvf.kernels.simd import divide, fill, half_power, load, log2, maximum, sqrt, store, transpose

RATE = 24_000.0
CHANNELS = 32
LEVEL_DB = 65.0  # SPL, of a signal with an RMS of 1
CEILING_DB = 100  # SPL, above which the outer hair cells stop compressing
SMALL = 1e-30
CENTRES_HZ = eb.center_frequency(CHANNELS)
RADII = np.exp(-2 * np.pi * 1.019 * (24.7 + CENTRES_HZ / 9.26449) / RATE)  # of healthy poles, one ERB wide
WIDEST = eb.loss_parameters(np.full(6, 100), CENTRES_HZ)[1]
SMOOTHING = float(butter(1, 800, fs=RATE)[0][0])  # each tap of the low-pass filter on the compressor's gain
DOUBLING_DB = 20 * np.log10(2)
NOISE_DB = -10  # of the inner hair cells, in dB SPL
TILE = 256  # samples that pass through every stage while they are in the processor's cache
HUM = 1e-15  # keeps the filters out of the slow, subnormal numbers during digital silence


class Bank(NamedTuple):
    """32 gammatone filters, and what they remember."""

    pole: np.ndarray  # (real and imaginary, 32)
    taps: np.ndarray  # (3, real and imaginary, 32)
    state: np.ndarray  # (4, real and imaginary, 32)


def _bank(bandwidth: np.ndarray) -> Bank:
    """Filters at rest, each `bandwidth` times as wide as a healthy one.

    pyclarity shifts each band down to 0 Hz, filters it there, and shifts it back. That equals one complex
    filter, g (1 + 2p/z)^2 / (1 - p/z)^4, whose pole p lies at the band's centre. The real part of its output
    is the motion of the basilar membrane, and the magnitude is the envelope.
    """
    radius = RADII**bandwidth
    pole = radius * np.exp(2j * np.pi * CENTRES_HZ / RATE)
    gain = 2 * (1 - radius) ** 4 / (1 + 2 * radius) ** 2
    parts = pole, gain * np.array([pole**0, 4 * pole, 4 * pole**2]), np.zeros((4, CHANNELS))
    return Bank(*(np.stack([part.real, part.imag], axis=-2).astype(np.float32) for part in parts))


@compiled
def _ring(bank: Bank, signal: np.ndarray, motion: np.ndarray, power: np.ndarray) -> None:
    """Filter a signal that starts with two samples of its past, into (samples, 32) motion and squared envelope."""
    pole, taps, state = bank
    cosine, sine = load(pole, (0,), CHANNELS), load(pole, (1,), CHANNELS)
    for t in range(len(signal) - 2):
        real = imaginary = fill(cosine, HUM)
        for k in range(3):
            sample = fill(cosine, signal[t + 2 - k])
            real += load(taps, (k, 0), CHANNELS) * sample
            imaginary += load(taps, (k, 1), CHANNELS) * sample
        for k in range(4):
            old_real, old_imaginary = load(state, (k, 0), CHANNELS), load(state, (k, 1), CHANNELS)
            real = real + cosine * old_real - sine * old_imaginary
            imaginary = imaginary + cosine * old_imaginary + sine * old_real
            store(state, (k, 0), real)
            store(state, (k, 1), imaginary)
        store(motion, (t,), real)
        store(power, (t,), real * real + imaginary * imaginary)


@compiled
def _total(rows: np.ndarray) -> np.ndarray:
    """The sum of each channel of (samples, 32)."""
    sums = np.zeros((1, CHANNELS), np.float32)
    total = load(sums, (0,), CHANNELS)
    for t in range(len(rows)):
        total += load(rows, (t,), CHANNELS)
    store(sums, (0,), total)
    return sums[0]


@compiled
def _rms(bank: Bank, signal: np.ndarray) -> np.ndarray:
    """The RMS of each channel's envelope."""
    tiles = np.empty((2, TILE, CHANNELS), np.float32)
    energy = np.zeros(CHANNELS)
    samples = len(signal) - 2
    for start in range(0, samples, TILE):
        _ring(bank, signal[start : start + TILE + 2], tiles[0], tiles[1])
        energy += _total(tiles[1, : samples - start])
    return np.sqrt(energy / samples)


@compiled
def _gains(cells: np.ndarray, control: np.ndarray) -> None:
    """Replace the squared envelope (samples, 32) of the widest filters by the gain of the outer hair cells.

    The rows of `cells` are the attenuation and the knee in dB, the slope above the knee, and the smoother's state.
    """
    attenuation = load(cells, (0,), CHANNELS)
    knee = load(cells, (1,), CHANNELS)
    slope = load(cells, (2,), CHANNELS)
    state = load(cells, (3,), CHANNELS)
    zero = fill(knee, 0.0)
    ceiling = fill(knee, CEILING_DB)
    for t in range(len(control)):
        level = log2(load(control, (t,), CHANNELS)) * fill(knee, DOUBLING_DB / 2) + fill(knee, LEVEL_DB)
        excess = maximum(ceiling - knee - maximum(ceiling - level, zero), zero)
        store(control, (t,), (attenuation + excess * slope) * fill(knee, 1 / DOUBLING_DB))
    for t in range(len(control)):
        fed = half_power(load(control, (t,), CHANNELS)) * fill(knee, SMOOTHING)
        gain = state + fed
        state = fed + gain * fill(knee, 1 - 2 * SMOOTHING)
        store(control, (t,), gain)
    store(cells, (3,), state)


@compiled
def _compressed(
    bank: Bank, control: Bank, cells: np.ndarray, signal: np.ndarray, envelope: np.ndarray, motion: np.ndarray
) -> np.ndarray:
    """Fill in envelope and motion (32, samples). Returns the RMS of each envelope before compression."""
    tiles = np.ones((3, TILE, CHANNELS), np.float32)
    wave, power, gains = tiles[0], tiles[1], tiles[2]
    energy = np.zeros(CHANNELS)
    samples = len(signal) - 2
    for start in range(0, samples, TILE):
        _ring(control, signal[start : start + TILE + 2], wave, gains)
        _gains(cells, gains)
        _ring(bank, signal[start : start + TILE + 2], wave, power)
        energy += _total(power[: samples - start])
        for t in range(TILE):
            gain = load(gains, (t,), CHANNELS)
            store(wave, (t,), gain * load(wave, (t,), CHANNELS))
            store(power, (t,), gain * sqrt(load(power, (t,), CHANNELS)))
        transpose(power, envelope[:, start:])
        transpose(wave, motion[:, start:])
    return np.sqrt(energy / samples)


class Response(NamedTuple):
    """What one signal does in the 32 channels of the cochlea."""

    envelope: np.ndarray  # (32, samples)
    motion: np.ndarray  # of the basilar membrane, (32, samples)
    bandwidth: np.ndarray  # (32,)
    level_db: np.ndarray  # the long-term spectrum above threshold, (32,)
    inner_loss_db: np.ndarray  # (32,)


def cochlea(signal: np.ndarray, loss: np.ndarray) -> Response:
    """The response to a 24 kHz signal of an ear with this loss, in dB at six frequencies."""
    outer_db, narrowest, knee_db, ratio, inner_db = eb.loss_parameters(loss, CENTRES_HZ)
    signal = np.pad(eb.middle_ear(signal, RATE).astype(np.float32), (2, 0))
    control = _rms(_bank(WIDEST), signal)  # a first pass, since loud sound widens the filters
    bandwidth = np.array([eb.bandwidth_adjust(*each, LEVEL_DB) for each in zip(control, narrowest, WIDEST)])
    cells = np.array([outer_db, knee_db, 1 - 1 / ratio, np.zeros(CHANNELS)], np.float32)
    envelope, motion = (np.empty((CHANNELS, len(signal) - 2), np.float32) for _ in range(2))
    rms = _compressed(_bank(bandwidth), _bank(WIDEST), cells, signal, envelope, motion)
    level_db = eb.convert_rms_to_sl(rms, control, outer_db, knee_db, ratio, inner_db, LEVEL_DB)
    return Response(envelope, motion, bandwidth, level_db, inner_db)


def group_delays(reference: Response) -> np.ndarray:
    """The samples by which each channel is delayed, so that at their centres all answer at the same time."""
    radius = RADII**reference.bandwidth
    delay = np.rint(4 * radius / (1 - radius) + 4 * radius / (1 + 2 * radius)).astype(int)
    return delay.max() - delay


Adaptation = tuple[float, float, float, float]  # a fast and a slow rate, and their weights


@cache
def _adaptation() -> Adaptation:
    """The inner hair cells overshoot at an onset, and settle as two running means catch up with the level.

    So pyclarity's step response is 1 + w1 p1^(n+1) + w2 p2^(n+1), which we solve for the poles and weights.
    """
    step = np.ones(500)
    overshoot = 2
    uncompiled = getattr(eb.inner_hair_cell_adaptation, "py_func", eb.inner_hair_cell_adaptation)
    excess = uncompiled(step, step, overshoot, RATE)[0] - 1
    recursion = np.linalg.lstsq(np.column_stack([excess[1:-1], excess[:-2]]), excess[2:], rcond=None)[0]
    poles = np.sort(np.roots([1, *-recursion]))
    weights = np.linalg.solve([poles, poles**2], excess[:2])
    return 1 - poles[0], 1 - poles[1], weights[0], weights[1]


@compiled
def _adapt(rates: Adaptation, cells: np.ndarray, envelope: np.ndarray, level: np.ndarray) -> None:
    """Fill in the adapted `level` in dB, and replace `envelope` by the gain that this gives the motion.

    The rows of `cells` are the fast and the slow mean, and the level above threshold of an envelope of 1.
    """
    fast_rate, slow_rate, fast_weight, slow_weight = rates
    fast = load(cells, (0,), CHANNELS)
    slow = load(cells, (1,), CHANNELS)
    offset = load(cells, (2,), CHANNELS)
    zero = fill(fast, 0.0)
    small = fill(fast, SMALL)
    for t in range(len(level)):
        decibels = log2(load(envelope, (t,), CHANNELS) + small) * fill(fast, DOUBLING_DB) + offset
        store(level, (t,), maximum(decibels, zero))
    for t in range(len(level)):
        decibels = load(level, (t,), CHANNELS)
        fast += (decibels + fill(fast, HUM) - fast) * fill(fast, fast_rate)
        slow += (decibels + fill(fast, HUM) - slow) * fill(fast, slow_rate)
        overshoot = (decibels - fast) * fill(fast, fast_weight) + (decibels - slow) * fill(fast, slow_weight)
        adapted = maximum(decibels + overshoot, zero)
        store(level, (t,), adapted)
        store(envelope, (t,), divide(adapted + small, load(envelope, (t,), CHANNELS) + small))
    store(cells, (0,), fast)
    store(cells, (1,), slow)


@compiled
def _read(channels: np.ndarray, start: int, lags: np.ndarray, line_up: np.ndarray, tile: np.ndarray) -> None:
    """Fill a tile (32, samples) from the moved channels, with zeros where they have nothing.

    pyclarity moves each channel earlier by its lag before the hair cells, and later by its group delay after
    them. The cells do not care what time it is, so both moves are made here.
    """
    for n in range(CHANNELS):
        move = lags[n] - line_up[n]
        first = max(start, line_up[n] + max(-lags[n], 0))
        source = channels[n, first + move : max(start + TILE + move, 0)]
        if len(source) < TILE:
            tile[n] = 0
        into = tile[n, first - start :]
        for t in range(len(source)):
            into[t] = source[t]


class Nerve(NamedTuple):
    """What the auditory nerve is given."""

    level_db: np.ndarray  # (samples, 32)
    motion: np.ndarray  # (32, samples), or no rows


@compiled
def _fire(rates: Adaptation, response: Response, lags: np.ndarray, line_up: np.ndarray, nerve: Nerve) -> None:
    """Fill in the nerve's level, and add to its motion."""
    tile = np.empty((TILE, CHANNELS), np.float32)
    rows = np.empty((CHANNELS, TILE), np.float32)
    gains = np.empty((CHANNELS, TILE), np.float32)
    cells = np.zeros((3, CHANNELS), np.float32)
    cells[2] = LEVEL_DB - response.inner_loss_db
    for start in range(0, len(nerve.level_db), TILE):
        _read(response.envelope, start, lags[0], line_up, rows)
        transpose(rows, tile)
        _adapt(rates, cells, tile, nerve.level_db[start : start + TILE])
        if len(nerve.motion):
            transpose(tile, gains)
            _read(response.motion, start, lags[1], line_up, rows)
        for n in range(len(nerve.motion)):
            into = nerve.motion[n, start : start + TILE]
            for t in range(len(into)):
                into[t] += gains[n, t] * rows[n, t]


def hair_cells(response: Response, lags: np.ndarray, line_up: np.ndarray, noise: np.ndarray | None) -> Nerve:
    """`lags` (2, 32) come off envelope and motion first. With no unit `noise` (32, samples), no motion is computed."""
    samples = response.envelope.shape[1]
    motion = np.empty((0 if noise is None else CHANNELS, samples), np.float32)
    if noise is not None:
        for row, source, delay in zip(motion, noise, line_up):
            row[:delay] = 0
            np.multiply(source[: samples - delay], 10 ** ((NOISE_DB - LEVEL_DB) / 20), out=row[delay:])
    nerve = Nerve(np.empty((samples, CHANNELS), np.float32), motion)
    _fire(_adaptation(), response, lags, line_up, nerve)
    return nerve
