"""pyclarity's ear model, compiled, with its 32 channels side by side.

HASPI and HASQI spend nearly all their time in the ear. pyclarity filters one channel at a time; here the 32
channels are the lanes of one vector. What is computed once per signal is still pyclarity's own function. Each
fast stage reads its constants off pyclarity's response to an impulse or a step, and is compared with
pyclarity at the end of this notebook.
"""

from dataclasses import dataclass
from functools import cache
from inspect import signature
from typing import NamedTuple

import numpy as np
from clarity.evaluator.haspi import eb

from tvf.kernels.compiling import compiled
from tvf.kernels.simd import divide, fill, half_power, load, log2, maximum, sqrt, store, transpose

RATE, CHANNELS, LEVEL_DB = 24_000.0, 32, 65.0
CENTRES_HZ = eb.center_frequency(CHANNELS)
WIDEST = eb.loss_parameters(np.full(6, 100), CENTRES_HZ)[1]
CEILING_DB, SMALL = (
    signature(eb.env_compress_basilar_membrane).parameters[name].default
    for name in ("threshold_high", "small")
)
DOUBLING_DB = 20 * np.log10(2)
NOISE_DB = -10  # of the inner hair cells, in dB SPL
TILE = 256  # samples that pass through every stage while they are in the processor's cache
HUM = 1e-15  # keeps the filters out of the slow, subnormal numbers during digital silence


def _radius(centre_hz: float) -> float:
    """The radius of a healthy channel's pole.

    pyclarity shifts each band down to 0 Hz, filters it there, and shifts it back. That equals one complex
    filter, $g\\,(1 + 2pz^{-1})^2 / (1 - pz^{-1})^4$, whose pole $p$ lies at the band's centre. The real part
    of its output is the motion of the basilar membrane, and the magnitude is the envelope. The impulse
    response begins $g, 8gp$, which gives away the pole's radius.
    """
    impulse = np.array([1.0, 0.0])
    envelope = eb.gammatone_basilar_membrane(impulse, 1.0, impulse, 1.0, RATE, centre_hz)[0]
    return envelope[1] / envelope[0] / 8


@cache
def _radii() -> np.ndarray:
    return np.array([_radius(centre) for centre in CENTRES_HZ])


class Bank(NamedTuple):
    """32 gammatone filters, and what they remember."""

    pole: np.ndarray  # (real and imaginary, 32)
    taps: np.ndarray  # (3, real and imaginary, 32)
    state: np.ndarray  # (4, real and imaginary, 32)


def _bank(bandwidth: np.ndarray) -> Bank:
    """Filters at rest, each `bandwidth` times as wide as a healthy one."""
    radius = _radii() ** bandwidth
    pole, gain = (
        radius * np.exp(2j * np.pi * CENTRES_HZ / RATE),
        2 * (1 - radius) ** 4 / (1 + 2 * radius) ** 2,
    )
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
def _total(rows: np.ndarray, into: np.ndarray) -> None:
    """Add each channel's sum to `into`, which keeps double precision over a long signal."""
    total, sums = fill(load(rows, (0,), CHANNELS), 0.0), np.empty((1, CHANNELS), np.float32)
    for t in range(len(rows)):
        total += load(rows, (t,), CHANNELS)
    store(sums, (0,), total)
    into += sums[0]


@compiled
def _rms(bank: Bank, signal: np.ndarray) -> np.ndarray:
    """The RMS of each channel's envelope."""
    tiles, energy, samples = np.empty((2, TILE, CHANNELS), np.float32), np.zeros(CHANNELS), len(signal) - 2
    for start in range(0, samples, TILE):
        _ring(bank, signal[start : start + TILE + 2], tiles[0], tiles[1])
        _total(tiles[1, : samples - start], energy)
    return np.sqrt(energy / samples)


class Compressor(NamedTuple):
    """The outer hair cells of each channel.

    A second bank, of the widest filters, measures the level in each channel. Above a knee, that level turns
    the channel's gain down. A first-order low-pass filter smooths the gain.
    """

    attenuation_db: np.ndarray  # (1, 32), as are the next two
    knee_db: np.ndarray
    slope: np.ndarray  # dB of gain lost for each dB above the knee
    feed: float  # the smoothing filter's two equal taps
    pole: float
    state: np.ndarray


@cache
def _smoothing() -> tuple[float, float]:
    """The tap and the pole of the gain's low-pass filter."""
    step = np.ones(1)
    feed = eb.env_compress_basilar_membrane(step, step, step, 0.0, 0, 1, RATE, LEVEL_DB)[0][0]
    return feed, 1 - 2 * feed


@compiled
def _gains(cells: Compressor, control: np.ndarray) -> None:
    """Replace the control bank's squared envelope (samples, 32) by the gain that it causes."""
    attenuation, knee = load(cells.attenuation_db, (0,), CHANNELS), load(cells.knee_db, (0,), CHANNELS)
    slope, state = load(cells.slope, (0,), CHANNELS), load(cells.state, (0,), CHANNELS)
    zero, span = fill(knee, 0.0), fill(knee, CEILING_DB) - knee
    for t in range(len(control)):
        level = log2(load(control, (t,), CHANNELS)) * fill(knee, DOUBLING_DB / 2) + fill(knee, LEVEL_DB)
        excess = maximum(span - maximum(fill(knee, CEILING_DB) - level, zero), zero)
        store(control, (t,), (attenuation + excess * slope) * fill(knee, 1 / DOUBLING_DB))
    for t in range(len(control)):
        fed = half_power(load(control, (t,), CHANNELS)) * fill(knee, cells.feed)
        gain = state + fed
        state = fed + gain * fill(knee, cells.pole)
        store(control, (t,), gain)
    store(cells.state, (0,), state)


@compiled
def _compressed(
    bank: Bank, control: Bank, cells: Compressor, signal: np.ndarray, envelope: np.ndarray, motion: np.ndarray
) -> np.ndarray:
    """Fill in envelope and motion (32, samples). Returns the RMS of each envelope before compression."""
    tiles, energy, samples = np.ones((3, TILE, CHANNELS), np.float32), np.zeros(CHANNELS), len(signal) - 2
    wave, power, gains = tiles[0], tiles[1], tiles[2]
    for start in range(0, samples, TILE):
        _ring(control, signal[start : start + TILE + 2], wave, gains)
        _gains(cells, gains)
        _ring(bank, signal[start : start + TILE + 2], wave, power)
        _total(power[: samples - start], energy)
        for t in range(TILE):
            gain = load(gains, (t,), CHANNELS)
            store(wave, (t,), gain * load(wave, (t,), CHANNELS))
            store(power, (t,), gain * sqrt(load(power, (t,), CHANNELS)))
        transpose(power, envelope[:, start:])
        transpose(wave, motion[:, start:])
    return np.sqrt(energy / samples)


@dataclass
class Response:
    """What one signal does in the 32 channels of the cochlea.

    Loud sound widens the filters, so a first pass measures the level, and a second does the filtering.
    """

    envelope: np.ndarray  # (32, samples)
    motion: np.ndarray  # of the basilar membrane, (32, samples)
    bandwidth: np.ndarray  # (32,)
    level_db: np.ndarray  # the long-term spectrum above threshold, (32,)
    inner_loss_db: np.ndarray  # (32,)


def cochlea(signal: np.ndarray, loss: np.ndarray) -> Response:
    """The response to a 24 kHz signal of an ear with this loss, in dB at six frequencies."""
    outer_db, narrowest, knee_db, ratio, inner_db = eb.loss_parameters(loss, CENTRES_HZ)
    signal = np.pad(eb.middle_ear(signal, RATE).astype(np.float32), (2, 0))
    control = _rms(_bank(WIDEST), signal)
    bandwidth = np.array(
        [eb.bandwidth_adjust(*channel, LEVEL_DB) for channel in zip(control, narrowest, WIDEST)]
    )
    curve = np.array([outer_db, knee_db, 1 - 1 / ratio], np.float32)[:, None]
    cells = Compressor(curve[0], curve[1], curve[2], *_smoothing(), np.zeros_like(curve[0]))
    envelope, motion = (np.empty((CHANNELS, len(signal) - 2), np.float32) for _ in range(2))
    rms = _compressed(_bank(bandwidth), _bank(WIDEST), cells, signal, envelope, motion)
    level_db = eb.convert_rms_to_sl(rms, control, outer_db, knee_db, ratio, inner_db, LEVEL_DB)
    return Response(envelope, motion, bandwidth, level_db, inner_db)


def group_delays(reference: Response) -> np.ndarray:
    """The samples by which pyclarity delays each channel to line them all up.

    Low channels answer later than high ones. At its centre, the filter above delays by $4r/(1-r) + 4r/(1+2r)$
    samples, where $r = |p|$.
    """
    radius = _radii() ** reference.bandwidth
    delay = np.rint(4 * radius / (1 - radius) + 4 * radius / (1 + 2 * radius)).astype(int)
    return delay.max() - delay


class Adaptation(NamedTuple):
    """Each of two running means follows the level at its rate. What it has yet to follow is added, by its weight.

    They turn the envelope into decibels above the threshold, and they adapt: an onset overshoots, then
    settles at two rates. So their step response is $1 + w_1 p_1^{n+1} + w_2 p_2^{n+1}$, and the two poles and
    weights can be solved for.
    """

    fast_rate: float
    slow_rate: float
    fast_weight: float
    slow_weight: float


@cache
def _adaptation() -> Adaptation:
    step, overshoot = np.ones(500), 2
    uncompiled = getattr(eb.inner_hair_cell_adaptation, "py_func", eb.inner_hair_cell_adaptation)
    excess = uncompiled(step, step, overshoot, RATE)[0] - 1
    recursion = np.linalg.lstsq(np.column_stack([excess[1:-1], excess[:-2]]), excess[2:], rcond=None)[0]
    poles = np.sort(np.roots([1, *-recursion]))
    weights = np.linalg.solve([poles, poles**2], excess[:2])
    return Adaptation(*(1 - poles), *weights)


@compiled
def _adapt(
    cells: Adaptation, means: np.ndarray, offset_db: np.ndarray, envelope: np.ndarray, level: np.ndarray
) -> None:
    """Fill in the adapted `level` in dB, and replace `envelope` by the gain that this gives the motion."""
    fast, slow, offset = (
        load(means, (0,), CHANNELS),
        load(means, (1,), CHANNELS),
        load(offset_db, (0,), CHANNELS),
    )
    zero, small = fill(fast, 0.0), fill(fast, SMALL)
    for t in range(len(level)):
        decibels = log2(load(envelope, (t,), CHANNELS) + small) * fill(fast, DOUBLING_DB) + offset
        store(level, (t,), maximum(decibels, zero))
    for t in range(len(level)):
        decibels = load(level, (t,), CHANNELS)
        fast += (decibels + fill(fast, HUM) - fast) * fill(fast, cells.fast_rate)
        slow += (decibels + fill(fast, HUM) - slow) * fill(fast, cells.slow_rate)
        overshoot = (decibels - fast) * fill(fast, cells.fast_weight) + (decibels - slow) * fill(
            fast, cells.slow_weight
        )
        adapted = maximum(decibels + overshoot, zero)
        store(level, (t,), adapted)
        store(envelope, (t,), divide(adapted + small, load(envelope, (t,), CHANNELS) + small))
    store(means, (0,), fast)
    store(means, (1,), slow)


@compiled
def _read(channels: np.ndarray, start: int, lags: np.ndarray, line_up: np.ndarray, tile: np.ndarray) -> None:
    """Fill a tile (32, samples) from the moved channels, with zeros where they have nothing.

    pyclarity moves each channel twice: earlier by its lag behind the reference before the hair cells, and
    later by its group delay after them. The cells do not care what time it is, so both moves are made as the
    samples are read.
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


@compiled
def _fire(
    cells: Adaptation,
    offset_db: np.ndarray,
    envelope: np.ndarray,
    motion: np.ndarray,
    lags: np.ndarray,
    line_up: np.ndarray,
    level: np.ndarray,
    vibration: np.ndarray,
) -> None:
    """Fill in `level` (samples, 32), and add the motion to each row of `vibration`, which may have none."""
    tile, means = np.empty((TILE, CHANNELS), np.float32), np.zeros((2, CHANNELS), np.float32)
    rows, gains = np.empty((CHANNELS, TILE), np.float32), np.empty((CHANNELS, TILE), np.float32)
    for start in range(0, len(level), TILE):
        _read(envelope, start, lags[0], line_up, rows)
        transpose(rows, tile)
        _adapt(cells, means, offset_db, tile, level[start : start + TILE])
        if len(vibration):
            transpose(tile, gains)
            _read(motion, start, lags[1], line_up, rows)
        for n in range(len(vibration)):
            into = vibration[n, start : start + TILE]
            for t in range(len(into)):
                into[t] += gains[n, t] * rows[n, t]


class Nerve(NamedTuple):
    """What the auditory nerve is given."""

    level_db: np.ndarray  # (samples, 32)
    motion: np.ndarray  # (32, samples)


def hair_cells(response: Response, lags: np.ndarray, line_up: np.ndarray, noise: np.ndarray | None) -> Nerve:
    """`lags` (2, 32) come off envelope and motion first. With no unit `noise` (32, samples), no motion is computed."""
    samples = response.envelope.shape[1]
    level, motion = np.empty((samples, CHANNELS), np.float32), np.empty((0, samples), np.float32)
    if noise is not None:
        motion = np.empty_like(response.motion)
        for row, source, delay in zip(motion, noise, line_up):
            row[:delay] = 0
            np.multiply(source[: samples - delay], 10 ** ((NOISE_DB - LEVEL_DB) / 20), out=row[delay:])
    offset_db = (LEVEL_DB - response.inner_loss_db[None]).astype(np.float32)
    _fire(_adaptation(), offset_db, response.envelope, response.motion, lags, line_up, level, motion)
    return Nerve(level, motion)
